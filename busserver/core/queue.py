"""A queue as this server knows it: its numbers, its recent messages and who is watching.

What always holds:
- Everything below `head` is committed, so a reader never sees what a crash could take back.
- `_recent` is every stored message from `_recent_from` up to `head`.
- Readers at the same position get the same `Run`, so they share its matching and its bytes.
"""

import asyncio
from bisect import bisect_left
from typing import Protocol
from weakref import WeakValueDictionary

from .limits import KB, MB
from .message import Message
from .names import ANNOUNCEMENT, QueueId
from .run import Run, seq_of
from .store import Bounds, Change, Store

RUN_SIZE = 256 * KB
# A store may give more than it is asked for. Up to this size, a run is taken and written whole.
LARGEST_RUN = 4 * RUN_SIZE
_RECENT_SIZE = 8 * MB


class Watcher(Protocol):
    def notice(self, filled: int | None) -> None:
        """The queue has changed. `filled` is as in `Change`."""


class Queue:
    def __init__(self, id: QueueId, store: Store, buffer: int) -> None:
        self.id = id
        self.head = self.floor = self.dropped = 0
        self.first: int | None = None  # the oldest stored message, while that is known
        self.watchers: set[Watcher] = set()
        self.topic_room = 0  # how many more topics can surely have state
        self._store = store
        self._buffer = buffer
        self._recent: list[Message] = []
        self._recent_from = 0
        self._recent_size = 0
        self._runs: WeakValueDictionary[int | tuple[int, Bounds], Run] = WeakValueDictionary()
        self._reads: dict[tuple[int, Bounds], asyncio.Future[Run]] = {}
        self._newest_run: Run | None = None  # keeps it in `_runs` between one reader's turn and the next's
        self._no_start_after: str | None = None

    @property
    def exists(self) -> bool:
        return self.head > self.dropped or self.id.name == ANNOUNCEMENT

    async def refresh(self) -> int:
        """Catch up with the store, which may be ahead if other servers write to it. Returns `Extent.first`."""
        runs = self._runs
        extent = await self._store.extent(self.id)
        self.apply(Change(self.id, extent.head, extent.floor, extent.dropped))
        if self._runs is runs and extent.floor == self.floor and extent.first < extent.head:
            self.first = extent.first
        return extent.first

    def apply(self, change: Change) -> None:
        before = (self.head, self.floor, self.dropped)
        if change.filled is not None:
            self._runs, self._reads, self._no_start_after = WeakValueDictionary(), {}, None
            self._forget_recent(self.head)
        if change.filled is not None or change.floor > self.floor:
            self.first = None
        if change.head > self.head:
            self._advance(change)
        self.floor = max(self.floor, change.floor)
        self.dropped = max(self.dropped, change.dropped)
        if change.filled is not None or (self.head, self.floor, self.dropped) != before:
            for watcher in self.watchers:
                watcher.notice(change.filled)

    def _advance(self, change: Change) -> None:
        follows = bool(change.messages) and change.base == self.head
        if self._no_start_after is not None:
            self._no_start_after = max(self._no_start_after, *(m.start for m in change.messages)) if follows else None
        if self.watchers and follows:
            # The whole commit stays for a moment, so that waiting readers get it from memory.
            self.shed(spare=len(change.messages))
            self._recent += change.messages
            self._recent_size += sum([len(message.body) for message in change.messages])
        else:
            self._forget_recent(change.head)
        self.head = change.head

    def _forget_recent(self, head: int) -> None:
        self._recent, self._recent_from, self._recent_size, self._newest_run = [], head, 0, None

    def shed(self, spare: int = 0) -> None:
        """Bring the recent messages within their limits of count and size."""
        if not self.watchers:
            self._forget_recent(self.head)
            return
        excess = max(0, len(self._recent) - max(self._buffer, spare))
        self._recent_size -= sum([len(message.body) for message in self._recent[:excess]])
        while self._recent_size > _RECENT_SIZE:
            self._recent_size -= len(self._recent[excess].body)
            excess += 1
        if excess:
            self._recent_from = self._recent[excess - 1].seq + 1
            del self._recent[:excess]
        self._newest_run = None

    def in_memory(self, start: int) -> bool:
        return start >= self._recent_from

    def recent(self, start: int) -> Run:
        """The run at `start`, which is in memory and below the head."""
        run = self._runs.get(start)
        if run is None:
            first = bisect_left(self._recent, start, key=seq_of)
            messages = self._recent[first : first + 2048]
            end = self.head if first + len(messages) == len(self._recent) else messages[-1].seq + 1
            run = self._newest_run = self._runs[start] = Run(messages, start, end).part(start, end, RUN_SIZE)
        return run

    async def stored(self, start: int, bounds: Bounds) -> Run:
        """The run at `start`, which is below the head. Readers that ask together share one read."""
        key = (start, bounds)
        if (run := self._runs.get(key)) is not None:
            return run
        if (read := self._reads.get(key)) is None:
            reads = self._reads
            read = reads[key] = asyncio.ensure_future(self._read(start, bounds))
            read.add_done_callback(lambda done: (reads.pop(key), done.cancelled() or done.exception()))
        return await asyncio.shield(read)

    async def _read(self, start: int, bounds: Bounds) -> Run:
        runs = self._runs  # if a hole is filled meanwhile, this run must not be offered to later readers
        page = await self._store.read(self.id, start, self.head, RUN_SIZE, bounds)
        self.apply(Change(self.id, self.head, page.floor))
        run = runs[start, bounds] = Run(page.messages, start, page.end)
        return run

    async def states(self, start: int, stop: int) -> Run:
        page = await self._store.states(self.id, start, stop, RUN_SIZE)
        return Run(page.messages, start, page.end)

    def may_start_after(self, time: str) -> bool:
        return self._no_start_after is None or time < self._no_start_after

    async def starts_after(self, time: str) -> bool:
        before = (self.head, self._runs)
        found = await self._store.starts_after(self.id, time)
        if not found and self.head == before[0] and self._runs is before[1]:
            self._no_start_after = time
        return found
