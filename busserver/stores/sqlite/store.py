"""The Store protocol on SQLite: one thread writes, and others read beside it.

A read puts together what is compacted and what is not. It takes the uncompacted part from memory first, so
that compaction, which may happen while the file is being read, cannot hide a message from both.
"""

import asyncio
import sqlite3
from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Mapping
from copy import copy
from pathlib import Path
from typing import IO

from busserver.core.clock import Clock
from busserver.core.errors import CannotStart, Refusal
from busserver.core.messages.message import Message
from busserver.core.names import QueueId
from busserver.core.storage.store import (
    UNBOUNDED,
    WHOLE_REQUEST,
    Amendment,
    AppendRequest,
    Change,
    Listener,
    Outlines,
    Page,
    Read,
    Restored,
    Sharing,
    StoredParts,
    Times,
)
from busserver.core.storage.summary import Outline
from busserver.core.tasks import detached, slices

from . import journal, reads, restoring, schema, upgrade
from .checkpoints import Checkpointer
from .disk import Disk, free_ballast_if_needed
from .journal import Log
from .packing import CompactedPage, unpack_page, unpack_run
from .pipeline import WRITE_ALL_TABLES
from .threads import Threads
from .writer import Writer

_READERS = 2
_LISTED_AT_ONCE = 500


class SqliteStore:
    """It owns the file, its threads and the `Writer`. Without a path, the database is in memory."""

    sharing: Sharing | None = None

    def __init__(self, path: Path | None, fsync: bool, show_progress: Callable[[str], None]) -> None:
        self._path = path.resolve() if path else None
        self._fsync = fsync
        self._show_progress = show_progress
        self._lock_file: IO[bytes] | None = None
        self._checkpointer: Checkpointer | None = None
        self.name = f"SQLite, {self._path}" if path else "memory (nothing is kept after a stop)"

    async def open(self, listener: Listener, clock: Clock) -> None:
        try:
            if self._path:
                self._lock_file = schema.lock(self._path)
                free_ballast_if_needed(self._path, self._lock_file)
            db = schema.open_writer(self._path, self._fsync)
            if self._path and schema.format_of(db) < schema.FORMAT:
                upgrade.convert(db, self._path, self._show_progress)
            WRITE_ALL_TABLES.define(db)
            logs, rows = journal.read_back(db)
            disk = Disk(self._path, self._lock_file)
            self._writer_thread = self._readers = Threads([db])
            if self._path:
                self._readers = Threads([schema.connect(self._path) for _ in range(_READERS)])
                self._checkpointer = Checkpointer(self._path, self._readers, disk)
        except (sqlite3.Error, OSError) as error:
            raise CannotStart(f"cannot open {self._path}: {getattr(error, 'strerror', None) or error}") from None
        self._writer = Writer(self._writer_thread, disk, self._checkpointer, listener, clock, logs, rows, self.read)
        listener([Change(log.queue, log.summary) for log in logs])

    async def close(self) -> None:
        await self._writer.close()
        await self._readers.close()
        await self._writer_thread.close()
        if self._checkpointer:
            self._checkpointer.close()
        if self._lock_file:
            self._lock_file.close()

    def may_overlap(self, request: AppendRequest) -> bool:
        return self._writer.may_overlap(request)

    def append(self, requests: list[AppendRequest]) -> Awaitable[list[int | Refusal]]:
        return self._writer.append(requests)

    async def amend(self, bus: str, amendments: Mapping[str, Amendment]) -> None:
        # It must keep the writer's lock, even if the caller gives up.
        await asyncio.shield(detached(self._writer.amend(bus, amendments)))

    def _log(self, bus: str, name: str) -> Log:
        """For a queue that was never written to, one that no row refers to."""
        return self._writer.logs.get(bus, {}).get(name) or Log(0, QueueId(bus, name))

    async def read(self, bus: str, reads: list[Read]) -> list[Page]:
        return await self._pages(bus, reads, lazily=True)

    async def outlines(self, bus: str, reads: list[Read]) -> list[Outlines]:
        found = []
        for messages, stop_seq in await self._pages(bus, reads, lazily=False):
            assert isinstance(messages, list)
            found.append(Outlines([Outline(m.seq, len(m.body), m.arrival, m.start_time) for m in messages], stop_seq))
        return found

    async def _pages(self, bus: str, wanted: list[Read], lazily: bool) -> list[Page]:
        logs = [self._log(bus, read.queue) for read in wanted]
        tails = [log.uncompacted_between(read.start_seq, read.stop_seq) for log, read in zip(logs, wanted, strict=True)]
        compacted_stops = [min(read.stop_seq, log.compacted_head) for log, read in zip(logs, wanted, strict=True)]
        in_file = {
            index: (logs[index].id, read._replace(stop_seq=compacted_stops[index]))
            for index, read in enumerate(wanted)
            if read.start_seq < compacted_stops[index]
        }
        found = await self._readers.run(reads.pages, in_file) if in_file else {}
        pages = []
        for index, read in enumerate(wanted):
            compacted = found.get(index) or CompactedPage([], compacted_stops[index])
            tail, stop_seq = (
                (tails[index], read.stop_seq)
                if compacted.stop_seq == compacted_stops[index]
                else ([], compacted.stop_seq)
            )
            pages.append(
                Page(unpack_page(compacted, tail, read.start_seq, lazily and read.bounds == UNBOUNDED), stop_seq)
            )
        return pages

    async def starts_after(self, queue: QueueId, time: str) -> bool:
        log = self._log(*queue)
        floor = log.summary.floor
        if any(message.start_time > time for message in log.uncompacted_between(floor, log.summary.head)):
            return True
        runs = await self._readers.run(reads.runs_starting_after, log.id, floor, time)
        return any(message.start_time > time and message.seq >= floor for run in runs for message in unpack_run(run))

    async def state(self, queue: QueueId, topic: str) -> Message | None:
        log = self._log(*queue)
        for message in reversed(log.uncompacted):
            if message.topic == topic:
                return None if message.tombstone else copy(message)
        return await self._readers.run(reads.state, log.id, log.summary.dropped, topic)

    async def states(self, queue: QueueId, start_seq: int, stop_seq: int, size: int) -> Page:
        log = self._log(*queue)
        digest, start_seq = log.digest(), max(start_seq, log.summary.dropped)
        compacted = await self._readers.run(reads.states, log.id, start_seq, stop_seq, size)
        return digest.states(compacted, start_seq, size)

    async def with_new_topics(self, bus: str, asked: Mapping[str, Collection[str]]) -> set[str]:
        found, questions = set(), {}
        for name, own in asked.items():
            log = self._log(bus, name)
            is_cleared = {message.topic: message.tombstone for message in log.uncompacted if message.topic in own}
            if any(is_cleared.values()):
                found.add(name)
            elif others := [topic for topic in own if topic not in is_cleared]:
                questions[name] = (log.id, log.summary.dropped, others)
        return found | await self._readers.run(reads.with_new_topics, questions) if questions else found

    async def count_topics(self, bus: str, adding: Mapping[str, Collection[str]]) -> dict[str, int]:
        counts, questions = {}, {}
        for name, topics in adding.items():
            log = self._log(bus, name)
            digest = log.digest()
            counts[name] = len(digest.topics_with_state(topics))
            questions[name] = (log.id, log.summary.dropped, list({*digest.latest, *topics}))
        others = await self._readers.run(reads.count_other_topics, questions)
        return {name: count + others[name] for name, count in counts.items()}

    async def most_topics(self, bus: str, queues: Collection[str]) -> dict[str, int]:
        logs = [self._log(bus, name) for name in queues]
        counts = await self._readers.run(reads.count_states, [log.id for log in logs])
        return {log.queue.name: count + len(log.uncompacted) for log, count in zip(logs, counts, strict=True)}

    async def topics(self, bus: str, queues: Collection[str]) -> dict[str, dict[str, Times]]:
        listed = {}
        for names in slices(queues, _LISTED_AT_ONCE):
            logs = [self._log(bus, name) for name in names]
            digests = [log.digest() for log in logs]
            ids = [(log.id, log.summary.dropped) for log in logs]
            compacted, cleared = [await self._readers.run(reads.topics, ids, cleared) for cleared in (False, True)]
            for log, digest in zip(logs, digests, strict=True):
                listed[log.queue.name] = digest.listed_topics(
                    dict(compacted[log.id]), dict(cleared[log.id]), log.summary
                )
        return listed

    async def recent_keys(self, bus: str) -> AsyncIterator[list[tuple[bytes, StoredParts]]]:
        def whole(key: bytes, queue: str, seq: int, arrival: int) -> tuple[bytes, StoredParts]:
            return key, StoredParts(queue, 0, WHOLE_REQUEST, seq, arrival)

        logs = self._writer.logs.get(bus, {})
        yield [whole(each.key, name, each.seq, each.arrival) for name, log in logs.items() for each in log.records]
        last_row = 0
        while rows := await self._readers.run(restoring.recent_records, bus, last_row):
            last_row = rows[-1][0]
            yield [whole(key, queue, seq, arrival) for _, key, queue, seq, arrival in rows]

    async def check_alone(self) -> None:
        """Opening it has taken the lock."""

    async def load(self, bus: str, queues: Mapping[str, Restored]) -> None:
        await self._writer.load(bus, queues)
        logs = {name: self._log(bus, name) for name in queues}
        if topics := [
            (log.id, log.summary, topic, times)
            for name, log in logs.items()
            for topic, times in queues[name].times.items()
        ]:
            await self._writer_thread.run(restoring.set_times, topics)

    async def erase(self, bus: str) -> None:
        await self._writer_thread.run(restoring.erase, bus)

    async def maintain(self) -> bool:
        await self._writer.maintain()
        return False

    async def probe(self, size: int) -> None:
        await self._writer.probe(size)
