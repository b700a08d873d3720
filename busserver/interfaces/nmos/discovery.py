"""Announcing the Registration and Query APIs by multicast DNS, so that nodes and controllers find them."""

import asyncio
import logging
import re
import socket
from contextlib import suppress
from ipaddress import ip_address

import ifaddr
from zeroconf import Error as ZeroconfError
from zeroconf import IPVersion, ServiceInfo
from zeroconf.asyncio import AsyncZeroconf

from busserver.core.errors import CannotStart
from busserver.core.names import QueueId
from busserver.core.tasks import cancelled
from busserver.interfaces.nmos.model.versions import VERSIONS
from busserver.site.site import Site

log = logging.getLogger(__name__)

_QUERY = "_nmos-query._tcp.local."
# Nodes of v1.2 may know only the second, whose name is longer than DNS-SD allows.
_SERVICES = ("_nmos-register._tcp.local.", "_nmos-registration._tcp.local.", _QUERY)


def _own_addresses() -> dict[str, str]:
    """This machine's, each with the name of its interface."""
    adapters = ifaddr.get_adapters()
    return {each.ip if isinstance(each.ip, str) else each.ip[0]: one.name for one in adapters for each in one.ips}


def _addresses(bound: str) -> list[str]:
    """Those at which a socket that is bound to this one can be reached. Loopback counts only if there is no other."""
    if not ip_address(bound).is_unspecified:
        return [bound]
    own = [each for each in _own_addresses() if ip_address(each).version == ip_address(bound).version]
    return [each for each in own if not ip_address(each).is_loopback] or own


class Discovery:
    """The interface owns it, if `--nmos-advertise` is given."""

    def __init__(self, site: Site, bus: str) -> None:
        self._site = site
        self._bus = bus
        self._addresses = [address for bound, _ in site.listening for address in _addresses(bound)]
        # IPv4 carries the records for both families, where there is any.
        interfaces = [each for each in self._addresses if ip_address(each).version == 4]
        family = IPVersion.V4Only if interfaces else IPVersion.V6Only
        try:
            self._zeroconf = AsyncZeroconf(interfaces or self._addresses, ip_version=family)
        except (OSError, RuntimeError) as error:
            raise CannotStart(f"--nmos-advertise: cannot use multicast on {site.settings.bind}: {error}") from None
        self._announced: dict[str, ServiceInfo] = {}
        self._outdated = asyncio.Event()
        self._task = asyncio.ensure_future(self._keep_announcing())

    def update(self) -> None:
        """Whether credentials are needed may have changed."""
        self._outdated.set()

    def _record(self, service: str) -> ServiceInfo:
        settings, grants, nodes = self._site.settings, self._site.access.anonymous.grants, QueueId(self._bus, "nodes")
        is_open = grants.may_read(nodes) if service == _QUERY else grants.may_write(nodes)
        port = self._site.listening[0][1]
        host = "busserver-" + re.sub(r"\W", "-", self._addresses[0].partition("%")[0]) + f"-{port}"
        properties = {
            "api_proto": "https" if settings.tls_cert else "http",
            "api_ver": ",".join(VERSIONS),
            "api_auth": "false" if is_open else "true",
            "pri": str(settings.nmos_priority),
        }
        name = self._announced[service].name if service in self._announced else f"{host}.{service}"
        return ServiceInfo(
            service,
            name,
            port,
            priority=settings.nmos_priority,
            properties=properties,
            server=f"{host}.local.",
            parsed_addresses=self._addresses,
        )

    async def _announce(self, service: str) -> None:
        record = self._record(service)
        if service not in self._announced:
            await (await self._zeroconf.async_register_service(record, allow_name_change=True, strict=False))
        elif record.text != self._announced[service].text:
            await (await self._zeroconf.async_update_service(record))
        self._announced[service] = record

    async def _keep_to_one_interface(self) -> None:
        """zeroconf sends only where it is told to, but it would answer a question that came in anywhere."""
        await self._zeroconf.zeroconf.async_wait_for_start()
        interfaces = {_own_addresses().get(bound) for bound, _ in self._site.listening}
        if len(interfaces) == 1 and (name := interfaces.pop()) and hasattr(socket, "SO_BINDTODEVICE"):
            for reader in self._zeroconf.zeroconf.engine.readers:
                with suppress(PermissionError):  # Linux before 5.7, or it is bound already
                    reader.sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, name.partition(":")[0].encode())

    async def _keep_announcing(self) -> None:
        while True:
            self._outdated.clear()
            try:
                await self._keep_to_one_interface()
                await asyncio.gather(*map(self._announce, _SERVICES))
                log.info("NMOS: announced by multicast DNS at %s", ", ".join(self._addresses))
            except (ZeroconfError, OSError) as error:
                log.error("NMOS: cannot announce by multicast DNS: %r", error)
            await self._outdated.wait()

    async def stop(self) -> None:
        """It withdraws the records."""
        await cancelled([self._task])
        await self._zeroconf.async_close()
