"""The operator's routes."""

from busserver.web.interface import BUS, QUEUE, Interface, Route

from .handlers import Buses, DropBus, DropQueue, Health, MetricsPage
from .metrics import Metrics


class Operations(Interface):
    """Its `Metrics` reads the site's counters when it is asked."""

    def routes(self) -> list[Route]:
        return [
            Route(f"{BUS}queues{QUEUE}/?", DropQueue),
            Route(f"{BUS}queues/?", DropBus),
            Route("/buses/?", Buses),
            Route("/healthz/?", Health),
            Route("/metrics/?", MetricsPage, {"metrics": Metrics(self.site)}),
        ]
