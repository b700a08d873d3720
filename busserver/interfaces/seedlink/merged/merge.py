"""A reader whose packets go out in the order of their stamps, across all its stations.

What always holds:
- A packet waits until no station can still have an earlier one. A station can while its cursor is below its head.
- A station has at most two runs waiting, and a run's size is the station's share of a few MB. So a client that is far
  behind never holds its backlog.
"""

import time
from bisect import bisect_right
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import partial
from operator import itemgetter
from typing import NamedTuple, Protocol

from busserver.core.limits import KB, MB
from busserver.core.messages.message import Message
from busserver.core.reading.queue import LARGEST_RUN, RUN_SIZE
from busserver.core.reading.reader import Delivery, Reader
from busserver.core.reading.run import Run
from busserver.core.reading.subscription import Subscription
from busserver.core.times import now_ms

from ..packets import Piece
from .stamps import first_stamp, stamps_of
from .timeline import Timeline

_LEAST_SHARED, _MOST_SHARED = 4 * MB, 16 * MB
_USUAL_SHARE, _SMALLEST_SHARE = 8 * KB, 1 * KB
_LONGEST_POLL = 0.005  # seconds

Outgoing = tuple[int, Piece, str]  # a packet's stamp, the packet, and its queue
_stamp_of = itemgetter(0)


class Framer(Hashable, Protocol):
    """How one client gets one station's records. Clients whose framers are equal share the work."""

    def __call__(self, queue: str, messages: list[Message], stamps: list[int]) -> list[Piece | None]:
        """For each message its packet, or None if the client does not get it."""


class _Stamped(NamedTuple):
    """A run, as one framer has it."""

    packets: list[Outgoing]
    last_stamp: int


def _stamped(queue: str, framer: Framer, previous: int, run: Run) -> _Stamped:
    stamps = stamps_of(run.messages, previous, now_ms())
    pieces = framer(queue, run.messages, stamps)
    return _Stamped([(stamp, piece, queue) for stamp, piece in zip(stamps, pieces, strict=True) if piece], stamps[-1])


@dataclass(slots=True)
class _Station:
    """How far one subscription has been read."""

    framer: Framer
    stamp: int = 0  # of the last message taken; all that follow have higher ones
    # The runs whose packets wait, each after its last stamp. While a run is held, other clients can share it.
    runs: list[tuple[int, Run | None]] = field(default_factory=list)


class Merge(Reader):
    """Its `Turns` are empty. At each, its owner asks it for `next_packets`."""

    def __init__(
        self, timeline: Timeline, framer_for: Callable[[str], Framer], turn_size: Callable[[int], int]
    ) -> None:
        """`turn_size` lowers a size while the server holds too much for its clients."""
        super().__init__(timeline.bus.clock)
        self._timeline = timeline
        self._framer_for = framer_for
        self._turn_size = turn_size
        self._total_lag = 0  # about; a station's share goes by its part of this
        self._stations: dict[Subscription, _Station] = {}
        self._behind: dict[Subscription, _Station] = {}  # it is exact whenever no subscription is ready
        self._with_runs: dict[Subscription, _Station] = {}
        # The station that held the others up at the last release, and its stamp then. Nothing moves until it has.
        self._slowest: tuple[Subscription | None, int] = (None, 0)
        self._waiting: list[Outgoing] = []
        self._released = 0  # so many at the front of `_waiting` are in order, and may go
        self._packet_size = 1  # about the largest among those that wait
        timeline.watchers.add(self.interrupt)
        self.on_close(partial(timeline.watchers.discard, self.interrupt))

    @property
    def ended(self) -> bool:
        return super().ended and not self._waiting

    @property
    def fetched_size(self) -> int:
        return super().fetched_size + 2 * len(self._waiting) * self._packet_size  # with their messages

    def poll(self, size_left: int = LARGEST_RUN, whole_runs: bool = False) -> list[Delivery]:
        """Take what the stations have, as far as they have room."""
        ready, until, now = self._ready, time.monotonic() + _LONGEST_POLL, now_ms()
        shared = 0  # among the stations that read from the store, once one does
        # A store may give more than it is asked for. That is taken if there is room, since only whole runs are shared.
        room = min(LARGEST_RUN, self._turn_size(2 * _MOST_SHARED) // (len(self.subscriptions) or 1) + _SMALLEST_SHARE)
        while ready and time.monotonic() < until:
            subscription, _ = ready.popitem(last=False)
            queue = subscription.queue
            if (station := self._stations.get(subscription)) is None:
                station = self._stations[subscription] = _Station(self._framer_for(queue.id.name))
            if len(station.runs) < 2 and not subscription.ended:
                share = _SMALLEST_SHARE
                if not queue.in_memory(subscription.cursor):
                    shared = shared or self._count_lag()
                    lag = _lag(subscription)
                    share = max(share, min(RUN_SIZE, shared * lag // (self._total_lag + lag)))
                subscription.read_size = share
                run = subscription.take(max(2 * share, room))
                if isinstance(run, Run) and run.count:
                    self._add(subscription, station, run, now)
                subscription.taken_from = None
            if subscription.cursor < queue.head and not subscription.ended:
                self._behind[subscription] = station
            else:
                self._behind.pop(subscription, None)
        return []

    def _count_lag(self) -> int:
        """Add that of the stations which have just fallen behind. Returns how many bytes they all share."""
        self._total_lag += sum([_lag(each) for each in self._ready if each not in self._behind])
        return self._turn_size(max(_LEAST_SHARED, min(_MOST_SHARED, _USUAL_SHARE * len(self.subscriptions))))

    def _add(self, subscription: Subscription, station: _Station, run: Run, now: int) -> None:
        # Mostly the previous stamp makes no difference, and then clients with different pasts can share the run.
        previous = station.stamp if station.stamp >= first_stamp(min(run.messages[0].arrival, now)) else 0
        framer, queue = station.framer, subscription.queue.id.name
        packets, station.stamp = run.shared((framer, previous), partial(_stamped, queue, framer, previous))
        station.runs.append((station.stamp, subscription.taken_from))
        self._with_runs[subscription] = station
        self._waiting += packets
        if run.size > self._packet_size * run.count:
            self._packet_size = run.size // run.count

    def next_packets(self, size: int) -> list[Outgoing]:
        """About so many bytes of those that may go now. It must follow `poll` with no wait between."""
        if not self._released and not self._ready:
            self._release()
        count = min(self._released, size // self._packet_size + 1)
        packets = self._waiting[:count]
        del self._waiting[:count]
        self._released -= count
        if not self._waiting:
            self._packet_size = 1
        elif count:
            self.interrupt()  # there may be more
        return packets

    def _release(self) -> None:
        behind, (slowest, stamp) = self._behind, self._slowest
        if slowest in behind and behind[slowest].stamp == stamp:
            return
        self._total_lag = sum(map(_lag, behind))
        bound, self._slowest = self._timeline.horizon, (None, 0)
        slowest = min(behind, key=lambda each: behind[each].stamp, default=None)
        if slowest and (stamp := behind[slowest].stamp) <= bound:
            bound, self._slowest = stamp, (slowest, stamp)
        self._waiting.sort(key=_stamp_of)
        self._released = bisect_right(self._waiting, bound, key=_stamp_of)
        with_runs, self._with_runs = self._with_runs, {}
        for subscription, station in with_runs.items():
            runs = station.runs
            if runs[0][0] <= bound:
                if len(runs) == 2:
                    self.wake(subscription)
                del runs[: 2 if station.stamp <= bound else 1]
            if runs:
                self._with_runs[subscription] = station


def _lag(subscription: Subscription) -> int:
    """About how many messages it has yet to take, and at least one. Holes and skips would count for too much."""
    queue = subscription.queue
    return 1 + max(0, min(queue.head - subscription.cursor, queue.summary.count))
