"""Runs the SQL off the event loop: one thread writes, and others read beside it."""

import asyncio
import os
import sqlite3
from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from queue import SimpleQueue
from typing import IO, Concatenate, ParamSpec, TypeVar

from ...core.errors import CannotStart, Refusal, Unavailable
from ...core.message import Message
from ...core.names import QueueId
from ...core.retention import Retention
from ...core.store import Batch, Bounds, Change, Description, Extent, Page
from . import reads, schema, trimming, writes

T = TypeVar("T")
P = ParamSpec("P")

_READERS = 2


class _Threads:
    """Threads that each have a connection while they work."""

    def __init__(self, connections: list[sqlite3.Connection], snapshot: bool) -> None:
        self._connections = connections
        self._snapshot = snapshot
        self._pool = ThreadPoolExecutor(len(connections), "sqlite")
        self._idle: SimpleQueue[sqlite3.Connection] = SimpleQueue()
        for connection in connections:
            self._idle.put(connection)

    def run(
        self, work: Callable[Concatenate[sqlite3.Connection, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> asyncio.Future[T]:
        def call() -> T:
            db = self._idle.get()
            try:
                if not self._snapshot:
                    return work(db, *args, **kwargs)
                with schema.transaction(db, "DEFERRED"):
                    return work(db, *args, **kwargs)
            except (sqlite3.DatabaseError, OSError) as error:
                raise Unavailable(f"SQLite: {error}") from error
            finally:
                self._idle.put(db)

        return asyncio.get_running_loop().run_in_executor(self._pool, call)

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
        for connection in self._connections:
            connection.close()


class SqliteStore:
    shared = False

    def __init__(self, path: Path | None, fsync: bool) -> None:
        self._path = path.resolve() if path else None
        self._fsync = fsync
        self._lock: IO[bytes] | None = None
        self.name = f"SQLite, {self._path}" if path else "memory (nothing is kept after a stop)"

    async def open(self, listener: Callable[[Change], None]) -> None:
        self._listener = listener
        try:
            self._lock = schema.lock(self._path) if self._path else None
            self._writer = self._readers = _Threads([schema.open_writer(self._path, self._fsync)], snapshot=False)
            if self._path:
                self._readers = _Threads([schema.connect(self._path) for _ in range(_READERS)], snapshot=True)
        except (sqlite3.Error, OSError) as error:
            raise CannotStart(f"cannot open {self._path}: {getattr(error, 'strerror', None) or error}") from None

    async def close(self) -> None:
        await asyncio.to_thread(self._readers.close)
        await asyncio.to_thread(self._writer.close)
        if self._lock:
            self._lock.close()

    async def check_name(self, queue: QueueId) -> None:
        """The whole file is ours."""

    async def append(self, batches: list[Batch]) -> list[int | Refusal]:
        numbers, changes = await self._writer.run(writes.append, batches)
        for change in changes:
            self._listener(change)
        return [*numbers]

    async def read(self, queue: QueueId, start: int, stop: int, size: int, bounds: Bounds) -> Page:
        return await self._readers.run(reads.read, queue, start, stop, size, bounds)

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

    async def describe(self, bus: str, topics: bool) -> list[Description]:
        return await self._readers.run(reads.describe, bus, topics)

    async def size(self) -> int:
        return await self._readers.run(reads.size)

    async def trim(self, retention: Retention) -> None:
        queues = await self._readers.run(trimming.due, retention)
        while queues:
            changes, queues = await self._writer.run(trimming.trim, queues, retention)
            for change in changes:
                self._listener(change)
        await self._writer.run(writes.expire_receipts)
        await self._writer.run(self._bound_wal)

    def _bound_wal(self, db: sqlite3.Connection) -> None:
        """Snapshots that overlap without a pause keep SQLite from starting its log again. This waits for them."""
        if self._path and os.path.getsize(f"{self._path}-wal") > schema.WAL_LIMIT:
            db.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchall()

    async def drop(self, queue: QueueId) -> None:
        async def drop() -> None:
            self._listener(await self._writer.run(trimming.drop, queue))

        await asyncio.shield(drop())  # the core hears of it even if the caller gives up

    async def probe(self, size: int) -> None:
        await self._writer.run(writes.probe, size)
