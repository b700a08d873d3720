"""Making a backup of a server that goes on working. It holds nothing up, and keeps no more than a page in memory.

What always holds of a backup:

- Each queue is as it was at one moment after the backup began: its messages up to a head, and each topic's state as
  of that head.
- A bus's keys are copied first, then its internal queues, and then the others. So no key, work group or
  subscription is ahead of the queue that it refers to.
"""

from collections.abc import AsyncIterator

from msgspec.structs import replace

from busserver._version import __version__
from busserver.core.buses import Buses, OwnBus
from busserver.core.limits import MAX_SEQ
from busserver.core.messages.message import Message
from busserver.core.names import ANNOUNCEMENT, FIRST_SEQ_OF_ALL, FIRST_SEQ_OF_BUS, INTERNAL, RESTORING
from busserver.core.times import now_ms

from . import records
from .records import OF_THE_SUMMARY, Record

# What these say is in other records, or is of no use elsewhere.
_LEFT_OUT = (FIRST_SEQ_OF_BUS, FIRST_SEQ_OF_ALL, RESTORING)


async def backup_of(buses: Buses, names: list[str], is_whole_server: bool) -> AsyncIterator[Record]:
    yield records.Start(now_ms(), f"busserver {__version__}", buses.first_seq if is_whole_server else None)
    for name in names:
        bus = buses.own(name)
        yield records.BusStart(name, bus.first_seq)
        async for keys in bus.recent_keys():
            yield records.Keys(keys)
        async for queue in _queues_in_order(bus):
            async for record in _QueueCopy(bus, queue).all_records():
                yield record
    yield records.End()


async def _queues_in_order(bus: OwnBus) -> AsyncIterator[str]:
    """They are listed again after the internal ones, which may refer to a queue that is new."""
    for are_internal in (True, False):
        names = [name for name in await bus.all_queues() if name.startswith(INTERNAL) == are_internal]
        await bus.refresh(names)
        for name in sorted(names):
            if name not in (*_LEFT_OUT, ANNOUNCEMENT):
                yield name
    await bus.refresh([ANNOUNCEMENT])
    if ANNOUNCEMENT in await bus.all_queues():
        yield ANNOUNCEMENT


def _as_stored(messages: list[Message]) -> list[Message]:
    return [replace(each, converted=None) if each.converted else each for each in messages]


class _QueueCopy:
    """The messages come first, then the states below the floor, and then the messages that have come meanwhile.

    A state that is replaced before it is read is thus among the last of those.
    """

    def __init__(self, bus: OwnBus, name: str) -> None:
        self._bus, self._name = bus, name
        self._queue = bus.queue(name)
        self._summary = self._queue.summary  # of the moment that the copy has reached
        self._floor = self._next_seq = self._queue.floor  # the copy has every message between these

    async def all_records(self) -> AsyncIterator[Record]:
        yield records.QueueStart(self._name)
        async for record in self._messages():
            yield record
        while (floor := self._floor) > self._summary.dropped:  # which is so if retention has taken anything
            async for record in self._states(floor):
                yield record
            await self._bus.refresh([self._name])
            async for record in self._messages():
                yield record
            if self._floor == floor:
                break
            if not self._queue.id.internal:
                # Retention has overtaken the copy, and so has taken all that there was when the backup began. Going
                # round again might never end. An internal queue is of no use without its latest messages.
                self._summary = self._queue.summary
                async for record in self._states(MAX_SEQ + 1):
                    yield record
                self._floor = self._next_seq = max(self._summary.head, self._next_seq)
                break
        yield await self._end()

    async def _messages(self) -> AsyncIterator[Record]:
        """Up to the head as it is now. Where retention overtakes it, it begins anew at the floor."""
        queue = self._queue
        self._summary = queue.summary
        while self._next_seq < self._summary.head:
            if self._next_seq < queue.floor:
                self._floor = self._next_seq = queue.floor
                continue
            async for run in self._bus.runs_holding(self._name, [self._next_seq]):
                if self._next_seq >= queue.floor:
                    part = run.part(self._next_seq, min(run.stop_seq, self._summary.head), run.size)
                    self._next_seq = part.stop_seq
                    yield records.Messages(_as_stored(part.messages))

    async def _states(self, stop_seq: int) -> AsyncIterator[Record]:
        yield records.StatesStart()
        async for page in self._bus.states_between(self._name, self._queue.dropped, stop_seq):
            if page.count:
                self._next_seq = max(self._next_seq, page.messages[-1].seq + 1)
                yield records.States(_as_stored(page.messages))

    async def _end(self) -> records.QueueEnd:
        summary, times = self._summary, {}
        if self._floor > summary.dropped:
            async for group in self._bus.topics([self._name]):
                times = group[self._name]
        end = records.QueueEnd(**{name: getattr(summary, name) for name in OF_THE_SUMMARY}, times=times)
        return replace(end, head=max(summary.head, self._floor), floor=max(self._floor, summary.dropped))
