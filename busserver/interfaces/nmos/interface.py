"""The routes under /x-nmos. Each answers with and without a final slash."""

from busserver.site.site import Site
from busserver.web.handler import Handler
from busserver.web.interface import Interface, Route

from .base import Index, Unknown
from .events import EventsSocket, Sources
from .node import SENDER_PARTS, Bulk, OwnResources, Senders
from .query import Grains, OneSubscription, Resources, Subscriptions
from .registration import NodeHealth, Register, Registered
from .service import Nmos
from .shapes import RESOURCES

_ID = "/(?P<id>[^/]+)"
_QUEUE = f"/(?P<queue>{'|'.join(RESOURCES)})"
_APIS = {"connection": "v1.1", "events": "v1.0", "node": "v1.3", "query": "v1.3", "registration": "v1.3"}
_CONNECTION, _EVENTS, _NODE, _QUERY, _REGISTRATION = (f"/{name}/{version}" for name, version in _APIS.items())
_INDEXES = {
    "": tuple(_APIS),
    **{f"/{name}": (version,) for name, version in _APIS.items()},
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

    def routes(self) -> list[Route]:
        table = [Route(path, handler) for path, handler in _HANDLERS.items()]
        table += [Route(path, Index, {"listing": listing}) for path, listing in _INDEXES.items()]
        table.append(Route("/(?P<rest>.*)", Unknown))
        return [
            Route("/x-nmos" + path.replace("v1.", r"v1\.") + "/?", handler, {"nmos": self._nmos, **arguments})
            for path, handler, arguments in table
        ]

    async def start(self) -> None:
        await self._nmos.start()

    async def stop(self) -> None:
        self._nmos.stop()
