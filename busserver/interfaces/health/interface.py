"""The route, and the work between requests."""

import asyncio

from busserver.core.names import QueueId
from busserver.site.site import Site
from busserver.web.interface import Interface, Route, declared

from .alerts import Alerts
from .handlers import BusHealth
from .monitor import Monitor


class QueueHealth(Interface):
    """It owns the monitor, and the alerts of each bus that `--alerts` names."""

    title = "Health"

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self._monitor = Monitor(site.buses, site.clock)
        site.buses.observe(self._monitor.observe)

    def routes(self) -> list[Route]:
        return declared(BusHealth, monitor=self._monitor)

    async def run(self) -> None:
        alerts = [Alerts(self.site, self._monitor, QueueId(*each.split("/"))) for each in self.site.settings.alerts]
        for each in alerts:
            each.rounds.ask()
        await asyncio.gather(self._monitor.noting.run(), *[each.rounds.run() for each in alerts])
