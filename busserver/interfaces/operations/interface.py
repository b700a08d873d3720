"""The operator's routes."""

from functools import partial

from busserver.site.site import Site
from busserver.web.interface import Interface, Route, declared

from .backups import Backup, last_backup
from .handlers import BusList, DropBus, DropQueue, Health, MetricsPage, WhoAmI
from .metrics import Metrics


class Operations(Interface):
    """Its `Metrics` reads the site's counters when it is asked."""

    title = "Operations"

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self._metrics = Metrics(site)
        site.gauges["last_backup_timestamp_seconds"] = (
            "When the last backup was complete",
            partial(last_backup, site.buses),
        )

    async def run(self) -> None:
        await self._metrics.watch_the_loop()

    def routes(self) -> list[Route]:
        return declared(DropQueue, DropBus, BusList, WhoAmI, Health, MetricsPage, Backup, metrics=self._metrics)
