"""A running server: starting it, reloading it and stopping it."""

import asyncio
import socket
import ssl
import time
from collections.abc import Callable
from typing import TYPE_CHECKING

from tornado.netutil import bind_sockets
from tornado.web import Application

from busserver.core.errors import CannotStart
from busserver.core.hub import Hub
from busserver.core.storage.store import Store
from busserver.interfaces.hmb.sessions import Sessions
from busserver.interfaces.operations.handlers import Metrics
from busserver.interfaces.topics.records import Records
from busserver.site.settings import Settings
from busserver.site.site import Site
from busserver.web.listener import Listener
from busserver.web.upload import NoSuchRoute

from .routes import Route, routes

if TYPE_CHECKING:
    from busserver.interfaces.nmos.service import Nmos

_SWEEP_INTERVAL = 0.25
_SHUTDOWN_PATIENCE = 1.0
# A stream without heartbeats would never learn that its client's machine is gone.
_KEEPALIVE = {"TCP_KEEPIDLE": 60, "TCP_KEEPINTVL": 15, "TCP_KEEPCNT": 4}


def _tls(settings: Settings) -> ssl.SSLContext | None:
    if settings.tls_cert is None:
        return None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(settings.tls_cert, settings.tls_key, password=lambda: b"")
    except OSError as error:
        reason = (
            "they are not a PEM certificate and its unencrypted key"
            if isinstance(error, ssl.SSLError)
            else error.strerror
        )
        raise CannotStart(f"cannot load {settings.tls_cert} and its key: {reason}") from None
    return context


def _bind(settings: Settings) -> list[socket.socket]:
    try:
        sockets = bind_sockets(settings.port, settings.bind, backlog=4096)
    except OSError as error:
        raise CannotStart(f"cannot listen on {settings.bind}, port {settings.port}: {error.strerror}") from None
    for listening in sockets:  # connections inherit these
        listening.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for name, value in _KEEPALIVE.items():
            if hasattr(socket, name):
                listening.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
    return sockets


def _url(listening: socket.socket, settings: Settings) -> str:
    host, port = listening.getsockname()[:2]
    host = socket.gethostname() if host in ("0.0.0.0", "::") else f"[{host}]" if ":" in host else host
    return f"{'https' if settings.tls_cert else 'http'}://{host}:{port}{settings.prefix}"


async def _briefly_until(done: Callable[[], bool]) -> None:
    deadline = time.monotonic() + _SHUTDOWN_PATIENCE
    while not done() and time.monotonic() < deadline:
        await asyncio.sleep(0.01)


class Server:
    def __init__(self, settings: Settings, store: Store) -> None:
        self.site = site = Site(settings, Hub(store, settings.limits()))
        self._sessions = Sessions(settings)
        self._records = Records(site)
        self._nmos: Nmos | None = None
        optional: list[Route] = []
        if settings.nmos:
            from busserver.interfaces.nmos import routes as nmos_routes
            from busserver.interfaces.nmos import service

            self._nmos = service.Nmos(site, settings.nmos)
            optional = nmos_routes.routes(self._nmos)
        metrics = Metrics(site, self._sessions, lambda: self.listener.connections)
        self.routes = routes(site, self._sessions, self._records, metrics, optional)
        application = Application(
            self.routes,
            default_handler_class=NoSuchRoute,
            default_handler_args={"site": site},
            log_function=lambda handler: None,
        )
        self.listener = Listener(application, site, _tls(settings))

    async def start(self) -> None:
        site, settings = self.site, self.site.settings
        await site.hub.open()
        try:
            self.sockets = _bind(settings)
            site.url = _url(self.sockets[0], settings)
            if self._nmos:
                await self._nmos.start()
        except CannotStart:
            await site.hub.close()
            raise
        self.listener.add_sockets(self.sockets)
        self._chores = [asyncio.ensure_future(chore) for chore in (self._sweep(), self._records.run())]

    async def _sweep(self) -> None:
        while True:
            await asyncio.sleep(_SWEEP_INTERVAL)
            self._sessions.expire()
            self.listener.sweep()

    def reload(self, settings: Settings) -> None:
        """Take the users and the certificate from these settings, or raise `CannotStart` and change nothing."""
        site = self.site
        if not site.access.is_open and not settings.restricted:
            raise CannotStart("the settings have no users any more; restart to open the server to everyone")
        if self.listener.ssl_options:
            self.listener.ssl_options = _tls(settings) or self.listener.ssl_options
        site.access.load(settings)
        self._sessions.check_access()
        self._records.sweep_soon()
        for follower in list(site.followers):
            follower.check_access()

    async def stop(self) -> None:
        """Stop accepting, end the streams, commit what is waiting, and let its publishers hear of it."""
        self.listener.stop()
        for chore in self._chores:
            chore.cancel()
        if self._nmos:
            self._nmos.stop()
        for follower in list(self.site.followers):
            follower.shut_down()
        await _briefly_until(lambda: not self._records.connected)
        await self.site.hub.committer.close()
        await _briefly_until(lambda: not self.listener.answering and not self.site.sockets)
        await self.listener.close_all_connections()
        await self.site.hub.close()
