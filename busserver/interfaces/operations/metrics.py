"""The figures of `/metrics`."""

import asyncio
import time
from collections import Counter
from collections.abc import Iterator

from prometheus_client import CollectorRegistry, Histogram, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from busserver.core.tasks import paced
from busserver.site.site import Site

_BUCKETS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10)
_LAG_INTERVAL = 0.05
# These are listed even when they have no reader.
_INTERFACES = ("hmb", "sub", "work", "socket", "nmos", "seedlink", "datalink", "backup")


class Metrics:
    """No label holds a name that a caller chose, so only the settings decide the number of series."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self._lag = 0  # of the slowest reader, for the page that is being made
        self._registry = CollectorRegistry(auto_describe=False)
        self._registry.register(self)
        ProcessCollector(registry=self._registry)
        commits = Histogram(
            "busserver_commit_seconds", "Time of a group commit", buckets=_BUCKETS, registry=self._registry
        )
        site.buses.counters.on_commit = commits.observe
        self._lags = Histogram(
            "busserver_loop_lag_seconds",
            "How late the event loop ran a timer",
            buckets=_BUCKETS,
            registry=self._registry,
        )

    async def watch_the_loop(self) -> None:
        """Runs until it is cancelled. Whatever holds the event loop holds up every client, and this timer too."""
        while True:
            due = time.monotonic() + _LAG_INTERVAL
            await asyncio.sleep(_LAG_INTERVAL)
            self._lags.observe(max(0, time.monotonic() - due))

    async def render(self) -> bytes:
        lag = 0
        async for follower in paced(list(self._site.followers)):
            lag = max([lag, *[each.lag for each in follower.reader.subscriptions.values()]])
        self._lag = lag
        return generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        site, counters = self._site, self._site.buses.counters
        for name, text, total in (
            ("published_messages", "Messages acknowledged", counters.published),
            ("published_bytes", "Bytes of messages acknowledged", counters.published_bytes),
            ("delivered_messages", "Messages sent to readers", site.delivered),
            ("repeated_records", "miniSEED records that the bus had already, and left out", counters.repeated),
            ("renumbered_messages", "Messages that asked for a number already used", counters.renumbered.total),
            ("transcoded_messages", "Messages whose text was read as Latin-1", counters.transcoded.total),
            ("escaped_messages", "miniSEED messages whose queue or topic was escaped", counters.escaped.total),
        ):
            yield CounterMetricFamily(f"busserver_{name}", text, total)
        refusals = CounterMetricFamily("busserver_refusals", "Requests answered with an error", labels=["status"])
        for status, count in sorted(({400: 0, 503: 0} | site.refusals).items()):
            refusals.add_metric([str(status)], count)
        yield refusals
        readers = GaugeMetricFamily(
            "busserver_readers", "Open streams, long polls, sockets and feeds", labels=["interface"]
        )
        counts = Counter(follower.interface for follower in site.followers)
        for interface in dict.fromkeys([*_INTERFACES, *counts]):
            readers.add_metric([interface], counts[interface])
        yield readers
        for name, text, value in (
            ("reader_lag_messages", "How far the slowest connected reader is behind", self._lag),
            *((name, text, measure()) for name, (text, measure) in site.gauges.items()),
            *site.buses.gauges(),
            ("tasks", "Tasks on the event loop", len(asyncio.all_tasks())),
        ):
            yield GaugeMetricFamily(f"busserver_{name}", text, value)
        for collect in site.collectors:
            yield from collect()
