"""The stretches of time that the bus has lived through twice, because a server's clock was set back.

An arrival in such a stretch does not say which time round it was. So a client that has got that far goes on from the
stretch's start. The stretches are stored, since the client may return after a restart, or to another server.
"""

from busserver.core.buses import OwnBus
from busserver.core.messages.message import server_draft
from busserver.core.names import INTERNAL
from busserver.core.selection.selector import EVERYTHING
from busserver.core.times import DAY_MS, now_ms, steps_back

_QUEUE = INTERNAL + "setbacks"


class Setbacks:
    """Each is a range of arrivals, from the time to which the clock was set up to the latest that it had shown."""

    def __init__(self, bus: OwnBus) -> None:
        self._bus = bus
        self._queue = bus.queue(_QUEUE)
        self._head = 0  # up to which it has been read
        self._stored: set[range] = set()
        self._at_start: set[range] = set()

    async def start(self, arrivals: list[int]) -> None:
        """With each station's latest. One that lies ahead shows that the clock was set back while no server ran."""
        now = now_ms()
        # If only some lie far ahead, it was their clock that was wrong, and not this one.
        likely = [each for each in arrivals if each <= now + DAY_MS]
        if (latest := max(likely or arrivals or [0])) > now:
            self._at_start.add(range(now, latest + 1))
        await self.load()

    async def load(self) -> None:
        if (head := self._queue.head) != self._head:
            async for states in self._bus.states(_QUEUE, EVERYTHING, as_bson=True):
                self._stored.update(range(*each.document()["data"]) for each in states)
            self._head = head

    async def save(self) -> None:
        if new := self._all() - self._stored:
            pairs = [(each.start, each.stop) for each in new]
            await self._bus.publish([server_draft(_QUEUE, "SETBACK", "{}-{}".format(*pair), pair) for pair in pairs])
            self._stored |= new

    def _all(self) -> set[range]:
        return {*self._stored, *self._at_start, *steps_back()}

    def __contains__(self, arrival: int) -> bool:
        return any(arrival in each for each in self._all())

    def earliest_after(self, arrival: int) -> int:
        """The earliest arrival that a record can have which was stored after one with this arrival."""
        now = now_ms()
        for each in sorted(self._all(), key=lambda each: -each.stop):
            # After a clock that was years ahead, every client would go back to the correction for years.
            is_by_present_clock = arrival <= now < each.stop - DAY_MS
            if arrival in each and not is_by_present_clock:
                arrival = each.start
        return min(arrival, now)
