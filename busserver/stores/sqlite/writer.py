"""Every write to the file: commits, amendments, compaction, and deleting what retention has hidden.

Each of the first three is planned under one lock, and submitted to the `Pipeline`. Plain commits and compaction give
the lock up then, so that the next is planned while they are written. Whatever must look at what is committed, or
plans in a thread, first waits for the pipeline to empty.
"""

import asyncio
from collections import OrderedDict, deque
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import NamedTuple
from weakref import WeakValueDictionary

from busserver.core.clock import Clock
from busserver.core.errors import Refusal, Unavailable
from busserver.core.limits import KB, MB
from busserver.core.messages.message import Draft
from busserver.core.names import QueueId
from busserver.core.storage.store import Amendment, AppendRequest, Change, Listener, Page, Read, Restored, takes_long
from busserver.core.storage.summary import NEVER_WRITTEN
from busserver.core.tasks import detached
from busserver.core.threads import in_thread
from busserver.stores.repeats import Lookups, Repeats

from . import reads, sweeping
from .checkpoints import Checkpointer
from .compaction import RUN_SIZE
from .disk import Disk
from .journal import Log, size_of
from .packing import unpack_run
from .pipeline import Pipeline, Write
from .planning import NOTHING_KNOWN, Known, Plan, QueueWrite
from .threads import Threads

# For a request with fewer queues, planning takes less time than handing the thread one more transaction.
_WORTH_OVERLAPPING = 32
# What is uncompacted may take this much memory. The more there is for each queue, the less compaction costs.
_UNCOMPACTED_PER_QUEUE, _LEAST_UNCOMPACTED, _MOST_UNCOMPACTED = 6 * KB, 32 * MB, 128 * MB
# So that what has expired or been dropped does not stay in a quiet server's journal.
_LONGEST_UNCOMPACTED = 600.0
_STEP_WEIGHT, _STEP_QUEUES = 1 * MB, 500


class _JournalRow(NamedTuple):
    """A row that has not been deleted yet."""

    id: int
    size: int
    written: float  # by the `Clock`


class Writer:
    """Holds every queue's `Log`, and makes every write. The store owns it.

    Its methods plan on the event loop, unless a commit is large, and hand the writer thread only SQL and bytes.
    """

    def __init__(
        self,
        thread: Threads,
        disk: Disk,
        checkpointer: Checkpointer | None,
        listener: Listener,
        clock: Clock,
        logs: list[Log],
        journal: list[tuple[int, int]],
        read: Callable[[str, list[Read]], Awaitable[list[Page]]],
    ) -> None:
        self.logs: dict[str, dict[str, Log]] = {}  # by bus and name
        self._thread = thread
        self._disk = disk
        self._listener = listener
        self._clock = clock
        self._read = read
        self._repeats: dict[str, Repeats] = {}  # by bus
        self._lock = asyncio.Lock()  # held from reading a log to submitting its write
        self._pipeline = Pipeline(thread, disk, checkpointer, self._take_in)
        self._journal = deque(_JournalRow(id, size, self._clock.now()) for id, size in journal)
        self._journal_size = sum(size for _, size in journal)
        self._last_row = max([0, *(id for id, _ in journal), *(log.compacted for log in logs)])
        self._last_id = max([0, *(log.id for log in logs)])
        self._created: WeakValueDictionary[QueueId, Log] = WeakValueDictionary()  # by commits under way
        # These three are ordered sets. The first is in order of the journal row that each queue still needs.
        self._uncompacted = OrderedDict.fromkeys(
            sorted((log for log in logs if log.uncompacted_since), key=lambda log: log.uncompacted_since)
        )
        self._ripe: dict[Log, None] = {}  # with a whole run uncompacted
        self._unswept = OrderedDict.fromkeys(log for log in logs if log.summary.floor)
        disk.uncompacted_size = sum(log.weight for log in logs)
        self._answers = {(record.key, log): record.seq for log in logs for record in log.records}  # if uncompacted
        self._compactor: asyncio.Task[None] | None = None
        for log in logs:
            self.logs.setdefault(log.queue.bus, {})[log.queue.name] = log

    def may_overlap(self, request: AppendRequest) -> bool:
        return len(request.batches) >= _WORTH_OVERLAPPING and request.key is None and not self._disk.is_tight

    async def append(self, requests: list[AppendRequest]) -> list[int | Refusal]:
        async with self._lock:
            while self._disk.uncompacted_size > self._uncompacted_limit() * 5 // 4:  # compaction has fallen behind
                await self._pipeline.emptied()
                await self._delete_compacted_rows()
                await self._compact_some()
            plan, is_large = Plan(requests, self._log_to_write), takes_long(requests)
            known, doubts = NOTHING_KNOWN, self._records_in_doubt(requests)
            if is_large or doubts or self._disk.is_tight or plan.needs_what_is_committed():
                await self._pipeline.emptied()
                known = await self._look_up(plan)
                for bus, own in doubts.items():
                    await self._look_up_records(bus, [each for each in requests if each.bus == bus], own, known)
            answers, write = await in_thread(partial(self._plan, plan, known)) if is_large else self._plan(plan, known)
            if not write.queues:
                return answers
            done = self._pipeline.submit(write)
        await done
        if self._compactor is None and self._compaction_is_due():
            self._compactor = detached(self._compact_in_background())
        return answers

    def _plan(self, plan: Plan, known: Known) -> tuple[list[int | Refusal], Write]:
        answers, queues = plan.number(known)
        return answers, self._new_write(queues, adds_data=True)

    def _new_write(self, queues: dict[Log, QueueWrite], adds_data: bool) -> Write:
        self._last_row += 1
        write = Write(self._last_row, queues, adds_data)
        self._pipeline.pack(write)
        return write

    def _log_to_write(self, bus: str, name: str) -> Log:
        try:
            return self.logs[bus][name]
        except KeyError:
            queue = QueueId(bus, name)
            if (log := self._created.get(queue)) is None:
                self._last_id += 1
                log = self._created[queue] = Log(self._last_id, queue)
            return log

    async def _look_up(self, plan: Plan) -> Known:
        keys, wanted = plan.keys(), plan.wanted_numbers()
        known = Known({each: self._answers[each] for each in keys if each in self._answers}, {}, {})
        if keys:
            seqs = await self._thread.run(reads.answers, [(key, log.id) for key, log in keys])
            known.answers.update((each, seq) for each, seq in zip(keys, seqs, strict=True) if seq is not None)
        if wanted:
            runs = await self._thread.run(reads.runs_holding, {log.id: numbers for log, numbers in wanted.items()})
            for log in wanted:
                known.taken[log] = [message for run in runs[log.id] for message in unpack_run(run)] + log.uncompacted
        return known

    def _records_in_doubt(self, requests: list[AppendRequest]) -> dict[str, dict[str, list[Draft]]]:
        """By bus and queue."""
        doubts: dict[str, dict[str, list[Draft]]] = {}
        for request in requests:
            if request.once and request.bus not in self._repeats:
                self._repeats[request.bus] = Repeats()
            if repeats := self._repeats.get(request.bus):
                repeats.watch(request, doubts.setdefault(request.bus, {}))
        return doubts and {bus: own for bus, own in doubts.items() if own}

    async def _look_up_records(
        self, bus: str, requests: list[AppendRequest], doubts: dict[str, list[Draft]], known: Known
    ) -> None:
        logs = self.logs.get(bus, {})
        lookups = Lookups(lambda name: logs[name].summary if name in logs else NEVER_WRITTEN, partial(self._read, bus))
        for name, same in (await self._repeats[bus].look_up(requests, doubts, lookups)).items():
            known.same[self._log_to_write(bus, name)] = same

    async def amend(self, bus: str, amendments: Mapping[str, Amendment]) -> None:
        """It keeps the lock until the end, so that nothing is planned on top of a drop."""
        async with self._lock:
            await self._pipeline.emptied()
            queues = {}
            for name, amendment in amendments.items():
                log = self._log_to_write(bus, name)
                if summary := amendment(log.summary):
                    queues[log] = QueueWrite(summary, [], amended=summary)
            if not queues:
                return
            try:
                await self._pipeline.submit(self._new_write(queues, adds_data=False))
            except Unavailable:  # if the disk has just been filled, this failure has freed the ballast
                await self._pipeline.submit(self._new_write(queues, adds_data=False))
            self._unswept.update(dict.fromkeys(queues))

    async def load(self, bus: str, queues: Mapping[str, Restored]) -> None:
        """It compacts them at once, so that the journal and the memory stay small."""
        async with self._lock:
            write = self._new_write({}, adds_data=True)
            for name, (messages, amendment, _) in queues.items():
                log = self._log_to_write(bus, name)
                summary = log.summary.adding(messages, size_of(messages)) if messages else log.summary
                summary = (amendment and amendment(summary)) or summary
                write.queues[log] = QueueWrite(summary, messages)
                self._pipeline.compact(write, log, summary)
            await self._pipeline.submit(write)

    def _take_in(self, write: Write) -> None:
        """It has committed, so memory follows the file, and the core is told."""
        row, weight, changes = write.row, 0, []
        if size := len(write.journal.blobs):
            self._journal.append(_JournalRow(row, size, self._clock.now()))
            self._journal_size += size
        for log, change in write.queues.items():
            if not log.summary.head:
                self.logs.setdefault(log.queue.bus, {})[log.queue.name] = log
                self._created.pop(log.queue, None)
            if not log.uncompacted_since:
                self._uncompacted[log] = None
            weight += log.take_in(row, change.added, change.records, change.summary)
            if log.weight > 2 * RUN_SIZE:
                self._ripe[log] = None
            if change.records:
                self._answers.update(((record.key, log), record.seq) for record in change.records)
            changes.append(Change(log.queue, change.summary, change.added, change.renumbered))
        self._disk.uncompacted_size += weight
        for log in write.compacted:
            self._mark_compacted(row, log)
        if changes:
            self._listener(changes)

    def _mark_compacted(self, row: int, log: Log) -> None:
        if log.compacted_head < log.summary.floor:  # a tombstone may have been compacted that is no longer needed
            self._unswept[log] = None
        for record in log.records:
            self._answers.pop((record.key, log), None)
        self._disk.uncompacted_size -= log.weight
        self._uncompacted.pop(log, None)
        self._ripe.pop(log, None)
        log.mark_compacted(row)

    def _uncompacted_limit(self) -> int:
        return max(_LEAST_UNCOMPACTED, min(_MOST_UNCOMPACTED, len(self._uncompacted) * _UNCOMPACTED_PER_QUEUE))

    def _compaction_is_due(self) -> bool:
        return bool(self._ripe) or self._journal_is_too_long()

    def _journal_is_too_long(self) -> bool:
        if not self._journal:
            return False
        limit, age = self._uncompacted_limit(), self._clock.now() - self._journal[0].written
        return (
            self._disk.uncompacted_size > limit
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
            await self._delete_compacted_rows()
            async with self._lock:
                if self._disk.is_tight:  # it may be refused, and must not take a commit with it
                    await self._pipeline.emptied()
                done = self._compact_some()
            await done

    def _compact_some(self) -> Awaitable[None]:
        """One short step, so that commits do not wait long."""
        write, weight = self._new_write({}, adds_data=False), 0
        most_queues, most_weight = self._disk.step(_STEP_QUEUES), self._disk.step(_STEP_WEIGHT)
        for log in islice(self._uncompacted if self._journal_is_too_long() else self._ripe, most_queues):
            self._pipeline.compact(write, log, log.planned)
            if (weight := weight + log.weight) >= most_weight:
                break
        return self._pipeline.submit(write) if write.compacted else asyncio.sleep(0)

    async def _delete_compacted_rows(self) -> None:
        needed = next(iter(self._uncompacted)).uncompacted_since if self._uncompacted else self._last_row + 1
        last_row = size = 0
        for row in self._journal:
            if row.id >= needed or size >= self._disk.step(8 * _STEP_WEIGHT):
                break
            last_row, size = row.id, size + row.size
        if last_row:
            await self._thread.run(sweeping.delete_journal, self._disk, last_row)
            while self._journal and self._journal[0].id <= last_row:
                self._journal_size -= self._journal.popleft().size

    async def maintain(self) -> None:
        """Deleting comes first, because on a full disk it makes the room for compaction."""
        for _ in range(0, len(self._unswept), _STEP_QUEUES):
            await self._sweep(
                [self._unswept.popitem(last=False)[0] for _ in range(min(len(self._unswept), _STEP_QUEUES))]
            )
        await self._thread.run(sweeping.expire_idempotency_records, self._disk)
        await self._thread.run(self._disk.tend)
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
        await self._thread.run(sweeping.probe, self._disk, size)

    async def close(self) -> None:
        if self._compactor is not None:
            self._compactor.cancel()
        await self._pipeline.emptied()
