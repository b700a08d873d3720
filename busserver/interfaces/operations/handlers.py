"""What an operator asks for: health, metrics, the list of buses, and dropping a queue or a bus."""

import asyncio
from collections import Counter
from collections.abc import Callable, Iterator

from prometheus_client import CollectorRegistry, Histogram, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from busserver.core.errors import Invalid, Unavailable
from busserver.core.names import check_queue
from busserver.interfaces.hmb.sessions import Sessions
from busserver.site.site import Site
from busserver.web.handler import Handler, Need

_COMMIT_BUCKETS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10)
_INTERFACES = ("hmb", "sub", "socket", "nmos")


class Metrics:
    """No label holds a name that a user chose, so the number of series is fixed."""

    def __init__(self, site: Site, sessions: Sessions, connections: Callable[[], int]) -> None:
        self._site = site
        self._sessions = sessions
        self._connections = connections
        self._registry = CollectorRegistry(auto_describe=False)
        self._registry.register(self)
        ProcessCollector(registry=self._registry)
        commits = Histogram(
            "busserver_commit_seconds", "Time of a group commit", buckets=_COMMIT_BUCKETS, registry=self._registry
        )
        site.hub.committer.on_commit = commits.observe

    def render(self) -> bytes:
        return generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        site, hub = self._site, self._site.hub
        for name, text, total in (
            ("published_messages", "Messages acknowledged", hub.published),
            ("published_bytes", "Bytes of messages acknowledged", hub.published_bytes),
            ("delivered_messages", "Messages sent to readers", site.delivered),
            ("renumbered_messages", "Messages that asked for a number already used", hub.renumbered),
        ):
            yield CounterMetricFamily(f"busserver_{name}", text, total)
        refusals = CounterMetricFamily("busserver_refusals", "Requests answered with an error", labels=["status"])
        for status, count in sorted(({400: 0, 503: 0} | site.refusals).items()):
            refusals.add_metric([str(status)], count)
        yield refusals
        readers = GaugeMetricFamily("busserver_readers", "Open streams, long polls and sockets", labels=["interface"])
        counts = Counter(follower.interface for follower in site.followers)
        for interface in _INTERFACES:
            readers.add_metric([interface], counts[interface])
        yield readers
        lags = (each.lag for follower in site.followers for each in follower.reader.subscriptions.values())
        for name, text, value in (
            ("reader_lag_messages", "How far the slowest connected reader is behind", max(lags, default=0)),
            ("sessions", "HMB sessions", len(self._sessions.all)),
            ("connections", "Open connections", self._connections()),
            ("pending_bytes", "Bytes waiting for a commit", hub.committer.budget.used),
            ("stored_bytes", "Bytes of retained messages", hub.stored_bytes),
            ("tasks", "Tasks on the event loop", len(asyncio.all_tasks())),
        ):
            yield GaugeMetricFamily(f"busserver_{name}", text, value)


class MetricsPage(Handler):
    def initialize(self, site: Site, metrics: Metrics) -> None:  # type: ignore[override]
        self.site = site
        self._metrics = metrics

    def get(self) -> None:
        self.set_header("Content-Type", "text/plain; version=0.0.4; charset=utf-8")
        self.finish(self._metrics.render())


class Health(Handler):
    needs = Need.NOTHING

    async def get(self) -> None:
        try:
            await self.site.hub.committer.check_health()
        except Unavailable:
            if self.site.access.is_open:
                raise
            raise Unavailable("the store cannot commit") from None  # the cause may name hosts
        self.set_header("Content-Type", "text/plain; charset=utf-8")
        self.set_header("Cache-Control", "no-store")
        self.finish("ok\n")

    head = get


class Buses(Handler):
    needs = Need.ANY_GRANT

    async def get(self) -> None:
        names = await self.site.hub.buses()
        self.send_json({"buses": [name for name in names if self.caller.grants.reads_in(name)]})


class DropQueue(Handler):
    async def delete(self, queue: str) -> None:
        await self.bus.drop(check_queue(queue))
        self.set_status(204)


class DropBus(Handler):
    async def delete(self) -> None:
        if self.request.path.endswith("/"):  # as a script sends it, when the variable for the queue's name is empty
            raise Invalid("name the queue to drop; to drop the whole bus, leave out the final /")
        self.parameters()
        await self.bus.drop_all()
        self.set_status(204)
