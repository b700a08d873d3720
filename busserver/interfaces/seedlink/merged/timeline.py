"""The order of arrival across a bus: how far this server can vouch for it, and where each station is at a point of it.

One server commits in the order of arrival. In a cluster, a record may become known here after one that arrived later.
So there, nothing goes out that arrived more than `_LEAD_MS` after this server last caught up with the store. All that
it has missed then arrived less than `_OVERLAP_MS` before what it has sent, however late the other servers' news is.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from busserver.core.buses import OwnBus
from busserver.core.errors import Refusal, Unavailable
from busserver.core.messages.message import Message
from busserver.core.storage.summary import SMALL_SETBACK_MS, Summary
from busserver.core.times import now_ms
from busserver.miniseed.records import WAVE

from .seeking import first_since
from .setbacks import Setbacks
from .stamps import first_stamp

_CATCHING_UP_INTERVAL = 1.0  # seconds
_LEAD_MS = 2000
_OVERLAP_MS = _LEAD_MS + 3000  # the rest is for a commit's duration, and for clocks that differ


class Place(NamedTuple):
    """How far a client has got: it has all that arrived before `arrival`."""

    arrival: int
    queue: str | None = None  # the station of its last packet, if that is sure
    seq: int = 0  # with which that station goes on

    @classmethod
    def after(cls, queue: str, message: Message) -> "Place":
        return cls(message.arrival, queue, message.seq + 1)


OLDEST = Place(0)


class Timeline:
    """The interface owns it. It reads in the server's name, so it is asked only about what the client may see."""

    def __init__(self, bus: OwnBus) -> None:
        self.bus = bus
        self.watchers: set[Callable[[], None]] = set()  # they are told when `horizon` has moved
        self._caught_up = 0
        self.setbacks = Setbacks(bus)

    async def start(self) -> None:
        summaries = self.summaries(self._stations()).values()
        await self.setbacks.start([each.last_arrival + each.setback for each in summaries])

    def _stations(self) -> list[str]:
        return [queue for queue in self.bus.known_queues() if queue.startswith(WAVE)]

    def summaries(self, queues: list[str]) -> dict[str, Summary]:
        """All of one moment."""
        return {queue: self.bus.queue(queue).summary for queue in queues}

    async def dropped_stations(self) -> dict[str, Summary]:
        """A client's last packet may have been of one of them."""
        stored = {queue: self.bus.stored_summary(queue) for queue in await self.bus.all_queues()}
        return {queue: each for queue, each in stored.items() if queue.startswith(WAVE) and not each.exists}

    @property
    def horizon(self) -> float:
        """The highest stamp that may go out."""
        return first_stamp(self._caught_up + _LEAD_MS) if self.bus.is_shared else math.inf

    async def run(self) -> None:
        while True:
            with suppress(Refusal):  # such as if this server may only read
                await self.setbacks.save()
            await self.bus.clock.sleep(_CATCHING_UP_INTERVAL)
            if self.watchers:
                with suppress(Unavailable):  # the store reports its outages itself
                    await self.catch_up()

    async def catch_up(self) -> None:
        """With all that the other servers have committed by now."""
        if self.bus.is_shared:
            began = now_ms()
            await self.bus.queues()
            await self.bus.refresh(self._stations())
            await self.setbacks.load()
            self._caught_up = began
            for watcher in self.watchers:
                watcher()

    def is_credible(self, arrival: int) -> bool:
        return arrival <= now_ms() + SMALL_SETBACK_MS or arrival in self.setbacks

    async def starts(self, summaries: dict[str, Summary], place: Place) -> dict[str, int]:
        """By queue, the number with which a client at that place goes on."""
        if place == OLDEST or not self.is_credible(place.arrival):
            return {queue: summary.first_seq for queue, summary in summaries.items()}
        since = self.setbacks.earliest_after(place.arrival)
        others = {queue: summary for queue, summary in summaries.items() if queue != place.queue}
        starts = await first_since(self.bus, others, since - _OVERLAP_MS * self.bus.is_shared)
        return {queue: starts.get(queue, place.seq) for queue in summaries}
