"""From a finished handshake to a reader's subscriptions."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

from busserver.core.bus import Bus
from busserver.core.limits import MAX_SEQ
from busserver.core.patterns import Patterns
from busserver.core.reading.options import Options
from busserver.core.reading.reader import Reader
from busserver.core.reading.subscription import Subscription
from busserver.core.selection.selector import EVERYTHING, Selector
from busserver.core.storage.store import Bounds
from busserver.core.tasks import paced
from busserver.core.times import now_ms, to_ms
from busserver.core.wildcards import follow_new_queues, matching_queues
from busserver.miniseed.records import WAVE

from .handshake import SEQ_RANGE_3, StationRequest
from .resuming import resuming_point
from .streams import Selection, selection

# A window ends when its station has a record that starts after it. Failing that, it ends this long after its end.
_LATEST_RECORD_MS = 10 * 60 * 1000


@lru_cache(1024)
def station_pattern(pattern: str) -> Patterns:
    """For the stations' queues."""
    return Patterns([WAVE + pattern])


class Transfer:
    """What one connection follows, and how. `may_see` says whether a queue exists for its client."""

    def __init__(self, version: int, requests: list[StationRequest], may_see: Callable[[str], bool]) -> None:
        self._version = version
        self._requests = requests
        self._may_see = may_see
        # Each with its place among the requests.
        self._named = {WAVE + each.stations: place for place, each in enumerate(requests) if not each.is_wildcard}
        self._wildcards = [
            (place, station_pattern(each.stations)) for place, each in enumerate(requests) if each.is_wildcard
        ]
        self._selections: dict[str, Selection] = {}  # by queue
        self._began = now_ms()

    def request_for(self, queue: str) -> StationRequest | None:
        """The first that matches it."""
        first = self._named.get(queue, len(self._requests))
        first = next((place for place, patterns in self._wildcards if place < first and patterns.match(queue)), first)
        return self._requests[first] if first < len(self._requests) else None

    def selection_for(self, queue: str) -> Selection:
        if queue not in self._selections:
            request = self.request_for(queue)
            self._selections[queue] = selection(self._version, tuple(request.selectors if request else ()))
        return self._selections[queue]

    def _is_wanted(self, queue: str) -> bool:
        return self.request_for(queue) is not None and self._may_see(queue)

    async def subscribe(self, bus: Bus, reader: Reader) -> None:
        queues = await matching_queues(bus, self._is_wanted)
        existing = set(queues)
        # A request waits for a station that is not there yet, unless it ends with what is stored or lies in the past.
        waiting = [
            each
            for each in self._requests
            if not each.is_dial_up
            and WAVE + each.stations not in existing
            and (each.end_time is None or to_ms(each.end_time) > self._began)
        ]
        if waiting:
            ends = [to_ms(each.end_time) for each in waiting if each.end_time]
            longest = Options(selector=Selector(until=max(ends))) if len(ends) == len(waiting) else Options()
            follow_new_queues(bus, reader, self._is_wanted, longest, options_for=self._options_for_new)
        async for queue in paced(queues):
            if (request := self.request_for(queue)) and queue not in reader.subscriptions:
                subscription = await self._subscription(bus, queue, request)
                if queue not in reader.subscriptions:
                    reader.add(subscription)

    def _options_for_new(self, queue: str) -> Options:
        request = self.request_for(queue)
        assert request is not None
        return self._options(request)

    def _options(self, request: StationRequest) -> Options:
        until, keep = None, not request.is_dial_up
        if request.end_time is not None:
            latest = to_ms(request.end_time) + _LATEST_RECORD_MS
            until, keep = (latest, keep) if latest > self._began else (None, False)
        bounds = Bounds(request.start_time, request.end_time)
        return Options(
            seq=request.seq and min(request.seq, MAX_SEQ + 1),
            from_oldest=request.from_oldest,
            selector=Selector(bounds=bounds, until=until) if any(bounds) else EVERYTHING,
            keep=keep,
            seedlink=self._version == 3,
            wait=True,
            closes_window=selection(self._version, tuple(request.selectors)).has_topic if request.selectors else None,
        )

    async def _subscription(self, bus: Bus, queue: str, request: StationRequest) -> Subscription:
        options = self._options(request)
        subscription = bus.subscribe_refreshed(queue, options)
        if request.seq is None or not request.start_time or request.end_time:
            return subscription
        # Clients resume with their last packet's time too. It would hide a late record, so it is used only as a check.
        summary, cursor = subscription.queue.summary, subscription.cursor
        is_exact_in_3 = self._version == 3 and request.seq == cursor % SEQ_RANGE_3
        is_skipped = summary.past_skip(cursor) != cursor
        if self._version == 3 and summary.skips:
            cursor = await resuming_point(bus, queue, summary, request.seq, request.start_time)
        elif not (is_exact_in_3 or is_skipped):
            return subscription
        return bus.subscribe_refreshed(queue, replace(options, seq=cursor, seedlink=False, selector=EVERYTHING))
