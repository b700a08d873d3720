"""From a finished handshake to a reader's subscriptions."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

from busserver.core.bus import Bus
from busserver.core.patterns import Patterns
from busserver.core.reading.options import Options
from busserver.core.reading.reader import Reader
from busserver.core.selection.selector import EVERYTHING, Selector
from busserver.core.storage.store import Bounds
from busserver.core.storage.summary import Summary
from busserver.core.tasks import paced
from busserver.core.times import now_ms, to_ms
from busserver.core.wildcards import follow_new_queues, matching_queues
from busserver.miniseed.records import WAVE

from .handshake import StationRequest
from .merged.timeline import Place, Timeline
from .resuming import resume
from .streams import Selection, selection

# A window ends when its station has a record that starts after it. Failing that, it ends this long after its end.
_LATEST_RECORD_MS = 10 * 60 * 1000


@lru_cache(1024)
def station_pattern(pattern: str) -> Patterns:
    """For the stations' queues."""
    return Patterns([WAVE + pattern])


class Transfer:
    """What one connection follows, and from where. `may_see` says whether a queue exists for its client."""

    def __init__(
        self, version: int, requests: list[StationRequest], may_see: Callable[[str], bool], timeline: Timeline
    ) -> None:
        self.unknown: list[StationRequest] = []  # those whose number was not found, so that they begin further back
        self._timeline = timeline
        self._version = version
        self._requests = requests
        self._may_see = may_see
        # Each with its place among the requests.
        self._named = {WAVE + each.stations: place for place, each in enumerate(requests) if not each.is_wildcard}
        self._wildcards = [
            (place, station_pattern(each.stations)) for place, each in enumerate(requests) if each.is_wildcard
        ]
        self._matched: dict[str, int] = {}  # by queue
        self._selections: dict[str, Selection] = {}  # by queue
        self._began = now_ms()

    def request_for(self, queue: str) -> StationRequest | None:
        """The first that matches it."""
        first = min(self._named.get(queue, len(self._requests)), self._first_wildcard(queue))
        return self._requests[first] if first < len(self._requests) else None

    def _first_wildcard(self, queue: str) -> int:
        """The place of the first that matches it, or else one beyond the last request."""
        if (first := self._matched.get(queue)) is None:
            first = next((place for place, patterns in self._wildcards if patterns.match(queue)), len(self._requests))
            if first < len(self._requests):
                self._matched[queue] = first
        return first

    @property
    def has_wildcard(self) -> bool:
        return bool(self._wildcards)

    def is_under_wildcard(self, queue: str) -> bool:
        """Even if it is named too. A client keeps each packet's number for every pattern that matches its station."""
        return self._first_wildcard(queue) < len(self._requests)

    def selection_for(self, queue: str) -> Selection:
        if queue not in self._selections:
            request = self.request_for(queue)
            self._selections[queue] = selection(self._version, tuple(request.selectors if request else ()))
        return self._selections[queue]

    def _is_wanted(self, queue: str) -> bool:
        return self.request_for(queue) is not None and self._may_see(queue)

    async def subscribe(self, bus: Bus, reader: Reader, place: Place | None = None) -> None:
        """With a `place`, every station begins there, whatever its request says."""
        if self.has_wildcard:
            await self._timeline.catch_up()
        queues = await matching_queues(bus, self._is_wanted)
        summaries = self._timeline.summaries(queues)
        # A request waits for a station that is not there yet, unless it ends with what is stored or lies in the past.
        waiting = [
            each
            for each in self._requests
            if not each.is_dial_up
            and WAVE + each.stations not in summaries
            and (each.end_time is None or to_ms(each.end_time) > self._began)
        ]
        if waiting:
            ends = [to_ms(each.end_time) for each in waiting if each.end_time]
            longest = Options(selector=Selector(until=max(ends))) if len(ends) == len(waiting) else Options()
            follow_new_queues(bus, reader, self._is_wanted, longest, options_for=self._options_for)
        starts = await (self._timeline.starts(summaries, place) if place else self._starts(summaries))
        async for queue, summary in paced(summaries.items()):
            options = replace(self._options_for(queue, summary), seq=starts[queue])
            if self.has_wildcard and not options.keep:  # all end at one moment, or the last packet would be no bound
                options = replace(options, endseq=summary.head - 1)
            if queue not in reader.subscriptions:
                reader.add(bus.subscribe_refreshed(queue, options))

    async def add_revealed(self, bus: Bus, reader: Reader, since: int) -> None:
        """The stations that the client has been allowed to see at that time, with what has arrived from then on."""
        queues = [
            queue
            async for queue in paced(bus.known_queues())
            if queue not in reader.subscriptions and self._is_wanted(queue) and self._options_for(queue).keep
        ]
        starts = await self._timeline.starts(self._timeline.summaries(queues), Place(since))
        async for queue, seq in paced(starts.items()):
            if queue not in reader.subscriptions and self._may_see(queue):
                reader.add(bus.subscribe_to_new(queue, replace(self._options_for(queue), seq=seq)))

    def _options_for(self, queue: str, summary: Summary | None = None) -> Options:
        """All but where it starts."""
        request = self.request_for(queue)
        assert request is not None
        until, keep = None, not request.is_dial_up
        if request.end_time is not None:
            latest = to_ms(request.end_time) + _LATEST_RECORD_MS
            until, keep = (latest, keep) if latest > self._began else (None, False)
        # Clients resume with their last packet's time too. It would hide a late record, so it is used only as a check.
        is_check = request.seq is not None and not request.end_time
        is_check &= self._version == 3 or bool(summary and summary.past_skip(request.seq or 0) != request.seq)
        bounds = Bounds() if is_check else Bounds(request.start_time, request.end_time)
        return Options(
            selector=Selector(bounds=bounds, until=until) if any(bounds) else EVERYTHING,
            keep=keep,
            wait=True,
            closes_window=self.selection_for(queue).has_topic if request.selectors else None,
        )

    async def _starts(self, summaries: dict[str, Summary]) -> dict[str, int]:
        """By queue. The first request that matches a station has the last word."""
        starts: dict[str, int] = {}
        resumes_wildcard = any(each.is_wildcard and each.seq is not None for each in self._requests)
        all_dropped = await self._timeline.dropped_stations() if resumes_wildcard else {}
        async for request in paced(self._requests):
            dropped = []
            if request.is_wildcard:
                matches = station_pattern(request.stations).match
                covered = {queue: summary async for queue, summary in paced(summaries.items()) if matches(queue)}
                dropped = [each async for queue, each in paced(all_dropped.items()) if matches(queue)]
            else:
                covered = {queue: summaries[queue] for queue in [WAVE + request.stations] if queue in summaries}
            if any(queue not in starts for queue in covered):
                if request.seq is None:
                    own = {
                        queue: each.first_seq if request.from_oldest else each.head for queue, each in covered.items()
                    }
                else:
                    own, is_found = await resume(self._timeline, self._version, request, covered, dropped)
                    if not is_found and request.seq:  # with 0, clients ask for all that there is
                        self.unknown.append(request)
                for queue, seq in own.items():
                    starts.setdefault(queue, seq)
        return starts
