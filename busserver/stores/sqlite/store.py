"""The Store protocol on SQLite: one thread writes, and others read beside it."""

import asyncio
import os
import sqlite3
from collections.abc import Callable, Collection
from pathlib import Path
from typing import IO

from ...core.errors import CannotStart, Refusal
from ...core.message import Message
from ...core.names import ANNOUNCEMENT, QueueId
from ...core.retention import Retention
from ...core.store import Batch, Bounds, Change, Description, Extent, Page
from . import reads, schema, trimming, writes
from .packing import unpack_page
from .threads import Threads

_READERS = 2


class SqliteStore:
    shared = False

    def __init__(self, path: Path | None, fsync: bool) -> None:
        self._path = path.resolve() if path else None
        self._fsync = fsync
        self._lock: IO[bytes] | None = None
        # Held from reading a queue's numbers to writing what follows from them.
        self._writing = asyncio.Lock()
        self._rows: dict[QueueId, reads.QueueRow] = {}
        self._ids: dict[QueueId, int] = {}
        self.name = f"SQLite, {self._path}" if path else "memory (nothing is kept after a stop)"

    async def open(self, listener: Callable[[Change], None]) -> None:
        self._listener = listener
        try:
            self._lock = schema.lock(self._path) if self._path else None
            self._writer = self._readers = Threads([schema.open_writer(self._path, self._fsync)])
            if self._path:
                self._readers = Threads([schema.connect(self._path) for _ in range(_READERS)])
        except (sqlite3.Error, OSError) as error:
            raise CannotStart(f"cannot open {self._path}: {getattr(error, 'strerror', None) or error}") from None

    async def close(self) -> None:
        await self._readers.close()
        await self._writer.close()
        if self._lock:
            self._lock.close()

    async def check_name(self, queue: QueueId) -> None:
        """The whole file is ours."""

    async def append(self, batches: list[Batch]) -> list[int | Refusal]:
        async with self._writing:
            queues = {batch.queue for batch in batches}
            queues |= {QueueId(queue.bus, ANNOUNCEMENT) for queue in queues}
            rows = {queue: self._rows[queue] for queue in queues if queue in self._rows}
            if len(rows) < len(queues):
                rows |= await self._writer.run(writes.queue_rows, queues - rows.keys())
            commit, found = writes.Commit(batches, rows), writes.Found({}, {})
            if commit.keys or commit.wanted:
                found = await self._writer.run(writes.look_up, commit.keys, commit.wanted)
            numbers = commit.plan(found)
            try:
                await self._writer.run(commit.write)
            except BaseException:
                self._rows.clear()  # a commit that reports an error may still have happened
                raise
            self._rows |= {queue: row for queue, row in rows.items() if row.head}
            self._changed(commit.changes)
        return [*numbers]

    def _changed(self, changes: list[Change]) -> None:
        for change in changes:
            if row := self._rows.get(change.queue):
                self._rows[change.queue] = reads.QueueRow(row.id, change.head, change.floor, change.dropped)
            self._listener(change)

    async def read(self, queue: QueueId, start: int, stop: int, size: int, bounds: Bounds) -> Page:
        if queue not in self._ids and (row := await self._readers.run(reads.queue_row, queue)):
            self._ids[queue] = row.id
        count, runs, end, floor = await self._readers.run(reads.read, self._ids[queue], start, stop, size, bounds)
        return Page(unpack_page(count, runs, start, end, lazily=bounds == Bounds()), end, floor)

    async def starts_after(self, queue: QueueId, time: str) -> bool:
        return await self._readers.run(reads.starts_after, queue, time)

    async def state(self, queue: QueueId, topic: str) -> Message | None:
        return await self._readers.run(reads.state, queue, topic)

    async def states(self, queue: QueueId, start: int, stop: int, size: int) -> Page:
        return await self._readers.run(reads.states, queue, start, stop, size)

    async def count_topics(self, queue: QueueId, adding: Collection[str]) -> int:
        return await self._readers.run(reads.count_topics, queue, adding)

    async def extent(self, queue: QueueId) -> Extent:
        return await self._readers.run(reads.extent, queue)

    async def buses(self) -> list[str]:
        return await self._readers.run(reads.buses)

    async def queues(self, bus: str) -> list[str]:
        return await self._readers.run(reads.queues, bus)

    async def describe(self, bus: str, topics: bool, only: str | None = None) -> list[Description]:
        return await self._readers.run(reads.describe, bus, topics, only)

    async def size(self) -> int:
        return await self._readers.run(reads.size)

    async def trim(self, retention: Retention) -> None:
        queues = await self._readers.run(trimming.due, retention)
        while queues:
            async with self._writing:
                changes, queues = await self._writer.run(trimming.trim, queues, retention)
                self._changed(changes)
        await self._writer.run(writes.expire_receipts)
        await self._writer.run(self._bound_wal)

    def _bound_wal(self, db: sqlite3.Connection) -> None:
        """Snapshots that overlap without a pause keep SQLite from starting its log again. This waits for them."""
        if self._path and os.path.getsize(f"{self._path}-wal") > schema.WAL_LIMIT:
            # Ours are short. Commits must not wait for another program's, such as a backup's.
            db.execute("PRAGMA busy_timeout = 50")
            try:
                db.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchall()
            finally:
                db.execute("PRAGMA busy_timeout = 5000")

    async def drop(self, queue: QueueId) -> None:
        async def drop() -> None:
            async with self._writing:
                self._changed([await self._writer.run(trimming.drop, queue)])

        await asyncio.shield(drop())  # the core hears of it even if the caller gives up

    async def probe(self, size: int) -> None:
        await self._writer.run(writes.probe, size)
