"""The two routes, and the relays of the settings."""

from collections.abc import Iterator

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from busserver.relay.status import STATES
from busserver.site.settings import Settings
from busserver.site.site import Site
from busserver.web.interface import Interface, Route, declared

from .handlers import RelayList, RelayRequest
from .running import RunningRelays

_LABELS = ("from", "to", "select")


class Relays(Interface):
    """A reload starts the relays that are new, restarts those that have changed, and leaves the others alone."""

    title = "Relays"

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self._running = RunningRelays(site)
        self._wanted = self._running.prepare(site.settings.relay)
        site.collectors.append(self._metrics)

    def routes(self) -> list[Route]:
        return declared(RelayRequest, RelayList, running=self._running)

    async def run(self) -> None:
        self._running.change_to(self._wanted)

    def prepare_reload(self, settings: Settings) -> None:
        self._wanted = self._running.prepare(settings.relay)

    def check_access(self) -> None:
        self._running.change_to(self._wanted)

    async def stop(self) -> None:
        await self._running.stop()

    def _metrics(self) -> Iterator[Metric]:
        """Their labels come from the settings, so the operator chooses how many series there are."""
        relays = [([each["from"], each["to"], ",".join(each["select"])], each) for each in self._running.describe()]
        states = GaugeMetricFamily("busserver_relay_state", "1 for a relay's state", labels=(*_LABELS, "state"))
        errors = GaugeMetricFamily("busserver_relay_last_error", "1, with its cause", labels=(*_LABELS, "cause"))
        for labels, relay in relays:
            for state in STATES:
                states.add_metric([*labels, state], state == relay["state"])
            if relay["error"]:
                errors.add_metric([*labels, relay["error"]["cause"]], 1)
        yield from (states, errors)
        for kind, name, text, key in (
            (GaugeMetricFamily, "lag_seconds", "How far the copy is behind its source", "lag"),
            (GaugeMetricFamily, "behind_messages", "What an HMB source has that is not copied yet", "behind"),
            (GaugeMetricFamily, "stopped_queues", "Queues that are not copied further", "stopped"),
            (CounterMetricFamily, "copied_messages", "Messages that it has stored", "copied"),
            (CounterMetricFamily, "gaps", "Times that the source no longer had what came next", "gap_count"),
        ):
            family = kind(f"busserver_relay_{name}", text, labels=_LABELS)
            for labels, relay in relays:
                if (value := relay[key]) is not None:
                    family.add_metric(labels, len(value) if key == "stopped" else value)
            yield family
