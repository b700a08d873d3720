"""Every write to the file, one transaction at a time: commits, compaction, and deleting what retention has hidden."""

import asyncio
import sqlite3
from collections import OrderedDict, deque
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import NamedTuple

from busserver.core.clock import Clock
from busserver.core.errors import Refusal, Unavailable
from busserver.core.limits import KB, MB
from busserver.core.names import QueueId
from busserver.core.reading.run import seq_of
from busserver.core.storage.store import Amendment, AppendRequest, Change, Listener, takes_long
from busserver.core.tasks import detached
from busserver.core.threads import in_thread

from . import reads, sweeping
from .compaction import COMPACTION, RUN_SIZE, Compaction
from .disk import Disk
from .journal import JournalEntry, Log
from .packing import unpack_run
from .planning import Known, Plan, QueueWrite
from .rows import Procedure, Rows
from .threads import Threads

# A batch this large is compacted in its own commit, and so is written only once.
_FULL_BATCH = 16 * KB
# What is uncompacted may take this much memory. The more there is for each queue, the less compaction costs.
_UNCOMPACTED_PER_QUEUE, _LEAST_UNCOMPACTED, _MOST_UNCOMPACTED = 6 * KB, 32 * MB, 128 * MB
# So that what has expired or been dropped does not stay in a quiet server's journal.
_LONGEST_UNCOMPACTED = 600.0
_STEP_WEIGHT, _STEP_QUEUES = 1 * MB, 500
_JOURNAL = "INSERT INTO journal SELECT $0, BLOB(1) FROM ROWS"
_ONLY_JOURNAL, _COMPACTION_AND_JOURNAL = (
    Procedure("journal_only", [_JOURNAL]),
    Procedure("compaction", [*COMPACTION, _JOURNAL]),
)


def define_procedures(db: sqlite3.Connection) -> None:
    """On the writer's connection, before it is used."""
    _ONLY_JOURNAL.define(db)
    _COMPACTION_AND_JOURNAL.define(db)


class _JournalRow(NamedTuple):
    """A row that has not been deleted yet."""

    id: int
    size: int
    written: float  # by the `Clock`


def _rows_of(steps: list[QueueWrite], row: int) -> tuple[Rows, Compaction, list[Log]]:
    """A commit's row of the journal, its compaction, and the queues that this compacts."""
    journal, compaction, entries, compacted = Rows(), Compaction(row), [], []
    for step in steps:
        log, before, after = step.log, step.log.summary, step.summary
        if after.size - before.size >= _FULL_BATCH or after.fills != before.fills:
            messages = sorted(log.uncompacted + step.entry.messages, key=seq_of)
            compaction.add(log, after, messages, log.records + (step.entry.records or []))
            compacted.append(log)
        else:
            entries.append(step.entry)
            if not before.head:
                compaction.add_new_queue(log)
    if entries:
        journal.values.append((row, *journal.packed(entries)))
    return journal, compaction, compacted


class Writer:
    """Holds every queue's `Log`, and makes every write. The store owns it.

    Its methods plan on the event loop, unless a commit is large, and hand the writer thread only SQL and bytes.
    """

    def __init__(
        self,
        thread: Threads,
        disk: Disk,
        listener: Listener,
        clock: Clock,
        logs: list[Log],
        journal: list[tuple[int, int]],
    ) -> None:
        self.logs: dict[str, dict[str, Log]] = {}  # by bus and name
        self._thread = thread
        self._disk = disk
        self._listener = listener
        self._clock = clock
        self._lock = asyncio.Lock()  # held from reading a log to changing it
        self._journal = deque(_JournalRow(id, size, self._clock.now()) for id, size in journal)
        self._journal_size = sum(size for _, size in journal)
        self._last_row = max([0, *(id for id, _ in journal), *(log.compacted for log in logs)])
        self._last_id = max([0, *(log.id for log in logs)])
        self._created: dict[QueueId, Log] = {}  # by the commit under way
        # These three are ordered sets. The first is in order of the journal row that each queue still needs.
        self._uncompacted = OrderedDict.fromkeys(
            sorted((log for log in logs if log.uncompacted_since), key=lambda log: log.uncompacted_since)
        )
        self._ripe: dict[Log, None] = {}  # with a whole run uncompacted
        self._unswept = OrderedDict.fromkeys(log for log in logs if log.summary.floor)
        self._weight = sum(log.weight for log in logs)
        self._answers = {(record.key, log): record.seq for log in logs for record in log.records}  # if uncompacted
        self._compactor: asyncio.Task[None] | None = None
        for log in logs:
            self.logs.setdefault(log.queue.bus, {})[log.queue.name] = log

    async def append(self, requests: list[AppendRequest]) -> list[int | Refusal]:
        async with self._lock:
            while self._weight > self._uncompacted_limit() * 5 // 4:  # compaction has fallen behind
                await self._compact_some()
            self._created = {}
            plan = Plan(requests, self._log_to_write)
            known, is_large = await self._look_up(plan), takes_long(requests)
            answers, steps = await in_thread(partial(plan.number, known)) if is_large else plan.number(known)
            if steps:
                await self._commit(steps, adds_data=True, is_large=is_large)
        if self._compactor is None and self._compaction_is_due():
            self._compactor = detached(self._compact_in_background())
        return answers

    def _log_to_write(self, bus: str, name: str) -> Log:
        try:
            return self.logs[bus][name]
        except KeyError:
            queue = QueueId(bus, name)
            if queue not in self._created:
                self._last_id += 1
                self._created[queue] = Log(self._last_id, queue)
            return self._created[queue]

    async def _look_up(self, plan: Plan) -> Known:
        keys, wanted = plan.keys(), plan.wanted_numbers()
        known = Known({each: self._answers[each] for each in keys if each in self._answers}, {})
        if keys:
            compacted_seqs = await self._thread.run(reads.answers, [(key, log.id) for key, log in keys])
            known.answers.update((each, seq) for each, seq in zip(keys, compacted_seqs, strict=True) if seq is not None)
        if wanted:
            compacted = await self._thread.run(reads.runs_holding, {log.id: numbers for log, numbers in wanted.items()})
            for log in wanted:
                known.taken[log] = [
                    message for run in compacted[log.id] for message in unpack_run(run)
                ] + log.uncompacted
        return known

    async def amend(self, bus: str, amendments: Mapping[str, Amendment]) -> None:
        async with self._lock:
            steps = []
            for name, amendment in amendments.items():
                log = self.logs[bus][name]
                if summary := amendment(log.summary):
                    steps.append(QueueWrite(log, JournalEntry(log.id, [], amended=summary), summary))
            if not steps:
                return
            try:
                await self._commit(steps, adds_data=False)
            except Unavailable:  # if the disk has just been filled, this failure has freed the ballast
                await self._commit(steps, adds_data=False)
            self._unswept.update((step.log, None) for step in steps)

    async def _commit(self, steps: list[QueueWrite], adds_data: bool, is_large: bool = False) -> None:
        """One row of the journal, and the compaction of the queues that should not wait in it."""
        row = self._last_row = self._last_row + 1
        journal, compaction, compacted = (
            await in_thread(partial(_rows_of, steps, row)) if is_large else _rows_of(steps, row)
        )
        uncompacted_size = self._weight + len(journal.blobs) if adds_data else None
        await self._thread.run(self._write, row, [*compaction.tables, journal], uncompacted_size)

        if journal.values:
            self._journal.append(_JournalRow(row, len(journal.blobs), self._clock.now()))
            self._journal_size += len(journal.blobs)
        for step in steps:
            self._take_in(row, step)
        self._mark_compacted(row, compacted)
        self._listener([Change(step.log.queue, step.summary, step.entry.messages, step.renumbered) for step in steps])

    def _take_in(self, row: int, step: QueueWrite) -> None:
        log = step.log
        if not log.summary.head:
            self.logs.setdefault(log.queue.bus, {})[log.queue.name] = log
        weight = log.weight
        log.take_in(row, step.entry, step.summary)
        self._weight += log.weight - weight
        self._uncompacted[log] = None
        if log.weight > 2 * RUN_SIZE:
            self._ripe[log] = None
        for record in step.entry.records or ():
            self._answers[record.key, log] = record.seq

    def _mark_compacted(self, row: int, logs: list[Log]) -> None:
        for log in logs:
            if log.compacted_head < log.summary.floor:  # a tombstone may have been compacted that is no longer needed
                self._unswept[log] = None
            for record in log.records:
                self._answers.pop((record.key, log), None)
            self._weight -= log.weight
            del self._uncompacted[log]
            self._ripe.pop(log, None)
            log.mark_compacted(row)

    def _write(self, db: sqlite3.Connection, row: int, tables: list[Rows], uncompacted_size: int | None) -> None:
        """On the writer thread. With `uncompacted_size`, only if there will still be room to compact and to delete."""
        if uncompacted_size is not None:
            self._disk.reserve(db, sum([rows.size for rows in tables]), uncompacted_size)
        try:
            with self._disk.watching(db):
                if tables[0].values:
                    _COMPACTION_AND_JOURNAL.call(db, tables)
                else:  # no queue is compacted, and none is new
                    _ONLY_JOURNAL.call(db, tables[-1:])
        except sqlite3.Error:
            if not reads.has_committed(db, row):  # a commit that reports an error may still have happened
                raise

    def _write_compaction(self, db: sqlite3.Connection, row: int, compaction: Compaction) -> None:
        self._disk.reserve_for_compaction(db, compaction.size_of_runs)
        self._write(db, row, [*compaction.tables, Rows()], None)

    def _uncompacted_limit(self) -> int:
        return max(_LEAST_UNCOMPACTED, min(_MOST_UNCOMPACTED, len(self._uncompacted) * _UNCOMPACTED_PER_QUEUE))

    def _compaction_is_due(self) -> bool:
        return bool(self._ripe) or self._journal_is_too_long()

    def _journal_is_too_long(self) -> bool:
        if not self._journal:
            return False
        limit, age = self._uncompacted_limit(), self._clock.now() - self._journal[0].written
        return (
            self._weight > limit
            or self._journal_size > limit * 3 // 2
            or age > _LONGEST_UNCOMPACTED
            or self._disk.is_full
        )

    async def _compact_in_background(self) -> None:
        try:
            with suppress(Unavailable):  # `maintain` tries again, and reports it
                await self._compact()
        finally:
            self._compactor = None

    async def _compact(self) -> None:
        while self._compaction_is_due():
            async with self._lock:
                await self._compact_some()

    async def _compact_some(self) -> None:
        """One short step, so that commits do not wait long."""
        await self._delete_compacted_rows()
        logs, weight = [], 0
        for log in islice(self._uncompacted if self._journal_is_too_long() else self._ripe, _STEP_QUEUES):
            logs.append(log)
            weight += log.weight
            if weight >= self._disk.step(_STEP_WEIGHT) or len(logs) >= self._disk.step(_STEP_QUEUES):
                break
        if logs:
            row = self._last_row = self._last_row + 1
            compaction = Compaction(row)
            for log in logs:
                compaction.add(log, log.summary, log.uncompacted, log.records)
            await self._thread.run(self._write_compaction, row, compaction)
            self._mark_compacted(row, logs)

    async def _delete_compacted_rows(self) -> None:
        needed = next(iter(self._uncompacted)).uncompacted_since if self._uncompacted else self._last_row + 1
        count = size = 0
        for row in self._journal:
            if row.id >= needed or size >= self._disk.step(8 * _STEP_WEIGHT):
                break
            count, size = count + 1, size + row.size
        if count:
            await self._thread.run(sweeping.delete_journal, self._disk, self._journal[count - 1].id)
            self._journal_size -= size
            for _ in range(count):
                self._journal.popleft()

    async def maintain(self) -> None:
        """Deleting comes first, because on a full disk it makes the room for compaction."""
        for _ in range(0, len(self._unswept), _STEP_QUEUES):
            await self._sweep(
                [self._unswept.popitem(last=False)[0] for _ in range(min(len(self._unswept), _STEP_QUEUES))]
            )
        await self._thread.run(sweeping.expire_idempotency_records, self._disk)
        await self._thread.run(self._disk.tend, self._weight)
        await self._compact()

    async def _sweep(self, logs: list[Log]) -> None:
        """It needs no lock: it deletes only what the floors hide already."""
        floors = [(log.id, log.summary.floor, log.summary.dropped) for log in logs]
        try:
            while await self._thread.run(sweeping.sweep, self._disk, floors):
                pass
        except Unavailable:
            self._unswept.update(dict.fromkeys(logs))
            raise

    async def probe(self, size: int) -> None:
        await self._thread.run(sweeping.probe, self._disk, size, self._weight)

    async def close(self) -> None:
        if self._compactor is not None:
            self._compactor.cancel()
