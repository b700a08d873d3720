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
        self._active: dict[Subscription, _Station] = {}  # those that are behind, or have runs waiting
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
        ready, until = self._ready, time.monotonic() + _LONGEST_POLL
        shared = self._turn_size(max(_LEAST_SHARED, min(_MOST_SHARED, _USUAL_SHARE * len(self.subscriptions))))
        # A store may give more than it is asked for. That is taken if there is room, since only whole runs are shared.
        room = self._turn_size(2 * _MOST_SHARED) // (len(self.subscriptions) or 1)
        self._total_lag += sum([_lag(each) for each in ready if each not in self._active])
        while ready and time.monotonic() < until:
            subscription, _ = ready.popitem(last=False)
            if (station := self._stations.get(subscription)) is None:
                station = self._stations[subscription] = _Station(self._framer_for(subscription.queue.id.name))
            self._active[subscription] = station
            if len(station.runs) < 2 and not subscription.ended:
                share = shared * _lag(subscription) // max(self._total_lag, len(self._active))
                subscription.read_size = share = max(_SMALLEST_SHARE, min(RUN_SIZE, share))
                run = subscription.take(min(LARGEST_RUN, max(2 * share, room)))
                source, subscription.taken_from = subscription.taken_from, None
                if isinstance(run, Run) and run.count:
                    self._add(subscription.queue.id.name, station, run)
                    station.runs.append((station.stamp, source))
        return []

    def _add(self, queue: str, station: _Station, run: Run) -> None:
        # Mostly the previous stamp makes no difference, and then clients with different pasts can share the run.
        previous = station.stamp if station.stamp >= first_stamp(min(run.messages[0].arrival, now_ms())) else 0
        framer = station.framer
        packets, station.stamp = run.shared((framer, previous), partial(_stamped, queue, framer, previous))
        self._waiting += packets
        self._packet_size = max(self._packet_size, run.size // run.count)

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
        active, (slowest, stamp) = self._active, self._slowest
        if slowest and _lag(slowest) and not slowest.ended and self._stations[slowest].stamp == stamp:
            return
        self._slowest = (None, 0)
        behind = {each: lag for each in active if (lag := _lag(each)) and not each.ended}
        self._total_lag = sum(behind.values())
        slowest = min(behind, key=lambda each: active[each].stamp, default=None)
        bound = self._timeline.horizon
        if slowest and active[slowest].stamp <= bound:
            bound = active[slowest].stamp
            self._slowest = slowest, active[slowest].stamp
        if not bound:  # a station has yet to give its first run
            return
        self._waiting.sort(key=_stamp_of)
        self._released = bisect_right(self._waiting, bound, key=_stamp_of)
        for subscription, station in list(self._active.items()):
            runs = station.runs
            if runs and runs[0][0] <= bound:
                if len(runs) == 2:
                    self.wake(subscription)
                del runs[: 2 if station.stamp <= bound else 1]
            if not runs and subscription not in behind:
                del self._active[subscription]


def _lag(subscription: Subscription) -> int:
    """About how many messages it has yet to take. It is 0 only at the head."""
    queue = subscription.queue
    return max(0, min(queue.head - subscription.cursor, queue.summary.count + 1))
