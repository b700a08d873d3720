"""The routes under `/fdsnws`, and the index that they share."""

from busserver.core.tallies import Tally
from busserver.core.threads import FairQueue
from busserver.site.site import Site
from busserver.web.interface import Interface, Route, declared

from .base import Selecting
from .handlers import About, Extents, Records, Spans
from .index import Index

_SERVICES: dict[str, list[type[Selecting]]] = {"dataselect": [Records], "availability": [Spans, Extents]}


class FdsnServices(Interface):
    """The daemon makes it only for `--seedlink`. No route of a bus has such paths, so a bus may be called `fdsnws`."""

    def __init__(self, site: Site, bus_name: str) -> None:
        super().__init__(site)
        self._index = Index(site.buses.own(bus_name))
        self._working = FairQueue(1)
        self._left_out = Tally("could not be written in the version of miniSEED that was asked for, and were left out")
        site.buses.observe(self._index.observe)

    def routes(self) -> list[Route]:
        routes, shared = [], {"index": self._index, "working": self._working, "left_out": self._left_out}
        for service, handlers in _SERVICES.items():
            methods = {each.method_name + end: each.operations["GET"] for each in handlers for end in ("", "auth")}
            routes += declared(*handlers, service=service, **shared)
            routes.append(
                Route(f"/fdsnws/{service}/1/?(?P<name>(?<=/).*|)", About, {"service": service, "methods": methods})
            )
        return routes

    async def run(self) -> None:
        await self._index.run()

    def tick(self) -> None:
        self._left_out.log_if_due()
