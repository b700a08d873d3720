"""For an interface that works something out from every message of many queues, and keeps that in memory.

`Buses.observe` shows it most messages as they are committed, which costs next to nothing. It misses those from before
the start, and many that another server has stored. `runs_to_head` reads those. `Notes` keeps what it has worked out in
an internal queue, so that the next start has little to read.
"""

import asyncio
import logging
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Mapping
from contextlib import closing
from typing import Any, Generic, TypeVar

import msgspec

from busserver.core.buses import OwnBus
from busserver.core.clock import Clock
from busserver.core.errors import Refusal
from busserver.core.limits import KB, MB
from busserver.core.messages.message import TOMBSTONE, Draft, server_draft
from busserver.core.reading.following import Turns
from busserver.core.reading.options import Options
from busserver.core.reading.reader import Reader
from busserver.core.reading.run import Run
from busserver.core.selection.selector import EVERYTHING, Selector
from busserver.core.tasks import paced

log = logging.getLogger(__name__)

T = TypeVar("T")

_TURN_SIZE = 256 * KB
_WRITTEN_AT_ONCE, _LARGEST_NOTE = 256 * KB, 4 * MB


async def runs_to_head(
    bus: OwnBus, starts: Mapping[str, int], selectors: Mapping[str, Selector] | None = None
) -> AsyncGenerator[tuple[str, Run], None]:
    """Each queue's messages from its number on, read in bulk. Its last run, which may be empty, stops at its head.

    A caller that takes that run in without waiting can go on with what it observes. Raises `Unavailable`.
    """
    with closing(Reader(bus.clock)) as reader:
        async for name, start_seq in paced(starts.items()):
            selector = selectors[name] if selectors else EVERYTHING
            reader.add(bus.subscribe_to_new(name, Options(seq=start_seq, selector=selector, keep=False, wait=True)))
        turns = Turns(reader, _TURN_SIZE)
        turns.is_patient = False
        async for deliveries in turns:
            for subscription, _, content in deliveries:
                if isinstance(content, Run):
                    yield subscription.queue.id.name, content
                    if content.stop_seq == subscription.queue.head:
                        reader.remove(subscription.queue.id.name)
                        reader.interrupt()
        for name, subscription in reader.subscriptions.items():  # it has found nothing just below the head
            yield name, Run([], subscription.cursor, subscription.cursor)


class Notes(Generic[T]):
    """A note on each of a bus's queues. It is the state of the topic that has the queue's name, in an internal queue.

    Any server may write one at any time, so a note may be old, and must never be wrong. One on a queue that has been
    dropped since is not read.
    """

    def __init__(self, bus: OwnBus, name: str, kind: type[T]) -> None:
        self._bus = bus
        self._name = name
        self._kind = kind
        self._read_until = 0
        self._noted: set[str] = set()

    async def read(self) -> AsyncIterator[tuple[str, T]]:
        """Those that have been written since the last call, here or on another server."""
        if (head := self._bus.queue(self._name).head) <= self._read_until:
            return
        async for page in self._bus.states_between(self._name, self._read_until, head):
            async for message in paced(page.messages):
                self._noted.add(message.topic)
                stored = msgspec.json.decode(message.json(), type=_Stored).data
                if stored.dropped == self._bus.queue(message.topic).dropped:
                    yield message.topic, msgspec.json.decode(stored.note, type=self._kind)
        self._read_until = head

    async def write(self, queues: list[str], note_on: Callable[[str], T]) -> None:
        """It also clears away the notes on queues that are gone, so that they do not keep their bus alive."""
        drafts: list[Draft] = []
        size = 0
        async for name in paced([*queues, *[each for each in self._noted if not self._bus.queue(each).exists]]):
            if (queue := self._bus.queue(name)).exists:
                draft = server_draft(self._name, "NOTE", name, {"dropped": queue.dropped, "note": note_on(name)})
            elif name in self._noted:
                draft = server_draft(self._name, TOMBSTONE, name)
            else:
                continue
            if len(draft.body) <= _LARGEST_NOTE:
                drafts.append(draft)
                size += len(draft.body)
            if size >= _WRITTEN_AT_ONCE:
                await self._publish(drafts)
                drafts, size = [], 0
        await self._publish(drafts)

    async def _publish(self, drafts: list[Draft]) -> None:
        if not drafts or not self._bus.exists:
            return
        if (first_seq := await self._bus.publish(drafts)) == self._read_until:
            self._read_until = first_seq + len(drafts)
        self._noted |= {draft.topic for draft in drafts}
        self._noted -= {draft.topic for draft in drafts if draft.tombstone}
        if not self._noted:
            await self._bus.drop_if_unchanged(self._name, self._read_until)


class _Note(msgspec.Struct):
    """Part of the storage format."""

    dropped: int  # as in the queue's summary
    note: msgspec.Raw


class _Stored(msgspec.Struct):
    """A note's message, as far as it is read back."""

    data: _Note


class Chore:
    """Work that is done `delay` seconds after it was asked for. While nobody asks, it has no timer."""

    def __init__(self, clock: Clock, delay: float, name: str, work: Callable[[], Awaitable[Any]]) -> None:
        self._clock = clock
        self._delay = delay
        self._name = name
        self._work = work
        self._is_wanted = asyncio.Event()
        self.ask = self._is_wanted.set

    async def run(self) -> None:
        """Until it is cancelled. Work that has failed is done again. Of a series of failures, the first is logged."""
        is_failing = False
        while True:
            await self._is_wanted.wait()
            await self._clock.sleep(self._delay)
            self._is_wanted.clear()
            try:
                await self._work()
                is_failing = False
            except Exception as error:
                if not is_failing:
                    log.warning("cannot %s: %s", self._name, error, exc_info=not isinstance(error, Refusal))
                is_failing = True
                self.ask()
