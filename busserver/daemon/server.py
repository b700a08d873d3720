"""A running server: its interfaces, and starting, reloading and stopping them."""

import asyncio
import logging
import sys

from busserver.core.clock import Clock
from busserver.core.errors import CannotStart
from busserver.core.hub import Hub
from busserver.core.storage.store import Store
from busserver.core.tasks import briefly_until
from busserver.interfaces.console.interface import Console
from busserver.interfaces.health.interface import QueueHealth
from busserver.interfaces.hmb.interface import Hmb
from busserver.interfaces.oneliners.interface import OneLiners
from busserver.interfaces.openapi.interface import OpenApi
from busserver.interfaces.operations.interface import Operations
from busserver.interfaces.relays.interface import Relays
from busserver.interfaces.topics.interface import Topics
from busserver.interfaces.waveforms.interface import Waveforms
from busserver.interfaces.work.interface import Work
from busserver.site.settings import Settings
from busserver.site.site import Site
from busserver.web.connections.listener import Listener
from busserver.web.interface import Interface
from busserver.web.router import Router

from . import ports

log = logging.getLogger(__name__)

_TICK = 0.25
# Descriptors that are kept from connections, for the store and for telling further clients that there is no room.
_SPARE_DESCRIPTORS = 256


def _interfaces(site: Site) -> list[Interface]:
    """Their routes are tried in this order."""
    interfaces = [OneLiners(site), Hmb(site), Work(site), Topics(site), Waveforms(site), Operations(site)]
    interfaces += [QueueHealth(site), Relays(site)]
    interfaces += [OpenApi(site, interfaces), Console(site)]
    # These take a while to load, so a server that does not use them does not.
    if site.settings.nmos:
        from busserver.interfaces.nmos.interface import NmosApis

        interfaces.insert(0, NmosApis(site, site.settings.nmos))
    if site.settings.seedlink:
        from busserver.interfaces.fdsn.interface import FdsnServices
        from busserver.interfaces.seedlink.interface import SeedLink

        interfaces.append(SeedLink(site, site.settings.seedlink))
        interfaces.append(FdsnServices(site, site.settings.seedlink))
    return interfaces


class Server:
    """One for the process. It owns the hub, the site, the interfaces and the listener."""

    def __init__(
        self, settings: Settings, store: Store, clock: Clock = Clock(), descriptors: int = sys.maxsize
    ) -> None:
        self.hub = Hub(store, settings, settings.retention_rules(), clock)
        self.site = site = Site(settings, self.hub)
        self.interfaces = _interfaces(site)
        self.routes = [route for interface in self.interfaces for route in interface.routes()]
        room = min(settings.max_connections, max(descriptors // 2, descriptors - _SPARE_DESCRIPTORS))
        self.listener = Listener(Router(site, self.routes).serve, site, ports.tls_context(settings), room)
        site.gauges["unsent_bytes"] = (
            "Bytes held for clients that are not reading",
            lambda: self.listener.unsent.total,
        )
        site.gauges["connections"] = ("Open connections", lambda: self.listener.connections)

    async def start(self) -> None:
        site, settings = self.site, self.site.settings
        await self.hub.open()
        try:
            self.sockets = ports.bind(settings, settings.port)
            others = [port for interface in self.interfaces for port in interface.ports()]
            self.other_ports = {port: ports.bind(settings, port.number) for port in others}
            site.listening = [each.getsockname()[:2] for each in self.sockets]
            site.url = ports.url_of(self.sockets[0], settings)
            for interface in self.interfaces:
                await interface.start()
        except CannotStart:
            await self.hub.close()
            raise
        await self.listener.start(self.sockets)
        for port, sockets in self.other_ports.items():
            await self.listener.start(sockets, port.accept, port.is_tls)
        self._tasks = [asyncio.ensure_future(run()) for run in (self._tick, *(each.run for each in self.interfaces))]

    async def _tick(self) -> None:
        while True:
            await self.site.clock.sleep(_TICK)
            for chore in (self.listener.check_clocks, *[interface.tick for interface in self.interfaces]):
                try:
                    chore()
                except Exception:  # or nothing would ever time out again
                    log.exception("a fault in %s", chore.__qualname__)

    def reload(self, settings: Settings) -> None:
        """Take the users, the relays and the certificate from these, or raise `CannotStart` and change nothing."""
        site = self.site
        if not site.access.is_open and not settings.restricted:
            raise CannotStart("the settings have no users any more; restart to open the server to everyone")
        for interface in self.interfaces:
            interface.prepare_reload(settings)
        if self.listener.tls:
            self.listener.tls = ports.tls_context(settings) or self.listener.tls
        site.access.load(settings)
        for interface in self.interfaces:
            interface.check_access()
        for follower in list(site.followers):
            follower.check_access()

    async def stop(self) -> None:
        """Stop accepting, end the streams, commit what is waiting, and let its publishers hear of it."""
        self.listener.stop_accepting()
        for task in self._tasks:
            task.cancel()
        for follower in list(self.site.followers):
            follower.shut_down()
        for interface in self.interfaces:
            await interface.stop()
        await self.hub.publisher.committer.close()
        await briefly_until(lambda: not self.listener.is_answering and not self.site.sockets)
        await self.listener.close_all()
        await self.hub.close()
