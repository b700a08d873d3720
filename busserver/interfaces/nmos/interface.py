"""The routes under /x-nmos. Each answers with and without a final slash."""

from importlib.util import find_spec
from typing import TYPE_CHECKING

from busserver.core.errors import CannotStart, how_to_install
from busserver.interfaces.nmos.events.handlers import EventsSocket, Sources
from busserver.interfaces.nmos.model.shapes import RESOURCES
from busserver.interfaces.nmos.model.versions import NEW, VERSIONS
from busserver.interfaces.nmos.node.handlers import SENDER_PARTS, Bulk, OwnResources, Senders
from busserver.interfaces.nmos.query.grains import Grains
from busserver.interfaces.nmos.query.lists import Resources
from busserver.interfaces.nmos.query.subscribing import OneSubscription, Subscriptions
from busserver.interfaces.nmos.registry.handlers import NodeHealth, Register, Registered
from busserver.site.site import Site
from busserver.web.handler import Handler
from busserver.web.interface import Interface, Route

from .base import Index, Unknown
from .service import Nmos

if TYPE_CHECKING:
    from .discovery import Discovery

_ID = "/(?P<id>[^/]+)"
_QUEUE = f"/(?P<queue>{'|'.join(RESOURCES)})"
_APIS = {
    "connection": ("v1.1",),
    "events": ("v1.0",),
    "node": ("v1.3",),
    "query": VERSIONS,
    "registration": VERSIONS,
}
_CONNECTION, _EVENTS, _NODE = "/connection/v1.1", "/events/v1.0", "/node/v1.3"
_QUERY, _REGISTRATION = "/query/{version}", "/registration/{version}"
_INDEXES = {
    "": tuple(_APIS),
    **{f"/{name}": versions for name, versions in _APIS.items()},
    _REGISTRATION: ("resource", "health"),
    _QUERY: (*RESOURCES, "subscriptions"),
    _EVENTS: ("sources",),
    _NODE: ("self", *RESOURCES[1:]),
    _CONNECTION: ("bulk", "single"),
    f"{_CONNECTION}/bulk": ("senders", "receivers"),
    f"{_CONNECTION}/single": ("senders", "receivers"),
    f"{_CONNECTION}/single/receivers": (),
}
_HANDLERS: dict[str, type[Handler]] = {
    f"{_REGISTRATION}/health/nodes{_ID}": NodeHealth,
    f"{_REGISTRATION}/resource": Register,
    f"{_REGISTRATION}/resource{_QUEUE}{_ID}": Registered,
    f"{_QUERY}{_QUEUE}(?:{_ID})?": Resources,
    f"{_QUERY}/subscriptions": Subscriptions,
    f"{_QUERY}/subscriptions{_ID}": OneSubscription,
    f"{_QUERY}/subscriptions{_ID}/ws": Grains,
    f"{_EVENTS}/sources(?:{_ID}(?:/(?P<part>state|type))?)?": Sources,
    f"{_EVENTS}/devices{_ID}": EventsSocket,
    f"{_NODE}/(?P<queue>self)": OwnResources,
    f"{_NODE}/(?P<queue>{'|'.join(RESOURCES[1:])})(?:{_ID})?": OwnResources,
    f"{_CONNECTION}/single/senders(?:{_ID}(?:/(?P<part>{'|'.join(SENDER_PARTS)}))?)?": Senders,
    f"{_CONNECTION}/bulk/senders": Bulk,
    f"{_CONNECTION}/bulk/receivers": Bulk,
}


class NmosApis(Interface):
    """The daemon has it only with `--nmos`. It owns the `Nmos` service."""

    def __init__(self, site: Site, bus: str) -> None:
        super().__init__(site)
        self._nmos = Nmos(site, bus)
        self._discovery: Discovery | None = None
        if site.settings.nmos_advertise and not find_spec("zeroconf"):
            raise CannotStart(f"--nmos-advertise needs the extra nmos: {how_to_install('zeroconf')}")

    def routes(self) -> list[Route]:
        table = [Route(path, handler) for path, handler in _HANDLERS.items()]
        table += [Route(path, Index, {"listing": listing}) for path, listing in _INDEXES.items()]
        table.append(Route("/(?P<rest>.*)", Unknown))
        return [
            Route(
                "/x-nmos" + path.format(version=version).replace("v1.", r"v1\.") + "/?",
                handler,
                {"nmos": self._nmos, "version": version, **arguments},
            )
            for path, handler, arguments in table
            for version in (reversed(VERSIONS) if "{version}" in path else [NEW])
        ]

    async def start(self) -> None:
        await self._nmos.start()
        if self.site.settings.nmos_advertise:
            from .discovery import Discovery

            try:
                self._discovery = Discovery(self.site, self._nmos.bus)
            except CannotStart:
                self._nmos.stop()
                raise

    def check_access(self) -> None:
        if self._discovery:
            self._discovery.update()

    async def stop(self) -> None:
        self._nmos.stop()
        if self._discovery:
            await self._discovery.stop()
