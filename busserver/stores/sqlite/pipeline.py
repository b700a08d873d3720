"""Writing one transaction while the event loop plans the next.

A write is planned on top of those before it, which may not be committed yet. What always holds:
- The thread has one transaction at a time. The writes that are submitted meanwhile make up the next.
- Writes commit in the order of submission, and each is taken into memory, in that order, only once it has.
- If a transaction fails, so does every write behind it, without reaching the file: their numbers were planned on top
  of it. Every `Log.planned` is then its committed summary again.
- So whoever reads `Log.planned` must submit without an `await` in between, or first wait until the pipeline is empty.
"""

import asyncio
import sqlite3
from collections.abc import Callable

from busserver.core.limits import KB
from busserver.core.messages.message import Message
from busserver.core.reading.run import seq_of
from busserver.core.storage.summary import Summary

from . import reads
from .checkpoints import Checkpointer
from .compaction import COMPACTION, Compaction
from .disk import Disk
from .journal import IdempotencyRecord, JournalEntry, Log
from .planning import QueueWrite
from .rows import KEPT_SIZE, Procedure, Rows, insertion
from .threads import Threads, resolve

# A batch this large is compacted in its own commit, and so is written only once.
_FULL_BATCH = 16 * KB
WRITE_ALL_TABLES = Procedure("all_tables", [*COMPACTION, "INSERT INTO journal SELECT $0, BLOB(1) FROM ROWS"])


class Write:
    """A commit, some amendments, or a step of compaction. It has the id of a journal row, even if it adds none."""

    __slots__ = ("adds_data", "compacted", "compaction", "done", "journal", "queues", "row")

    def __init__(self, row: int, queues: dict[Log, QueueWrite], adds_data: bool) -> None:
        self.row = row
        self.queues = queues
        self.adds_data = adds_data  # if so, it is refused unless there will still be room to compact and to delete
        self.journal = Rows()
        self.compaction: Compaction | None = None
        self.compacted: dict[Log, None] = {}  # an ordered set
        self.done: asyncio.Future[None]  # once it is submitted

    @property
    def tables(self) -> list[Rows]:
        return [*(self.compaction or Compaction(self.row)).tables, self.journal]


class _Transaction:
    """Some writes as one statement. It is made on the event loop, which stands still while the thread runs Python."""

    __slots__ = ("_added", "_compacted", "_is_journal_only", "_journaled", "_parameters", "_row", "size")

    def __init__(self, writes: list[Write]) -> None:
        self._row = writes[-1].row
        self._added = self._journaled = self._compacted = 0  # bytes
        self._is_journal_only = True
        for write in writes:
            if write.adds_data:
                self._added += sum([rows.size for rows in write.tables]) if write.compaction else write.journal.size
            elif write.compaction:
                self._compacted += write.compaction.size_of_runs
            self._journaled += len(write.journal.blobs)
            if write.compaction or self._journaled > KEPT_SIZE:
                self._is_journal_only = False
        self.size = self._added + self._compacted
        self._parameters: list[object]
        if self._is_journal_only:
            self._parameters = [each for write in writes for each in (write.row, write.journal.blobs)]
        else:
            self._parameters = [each for write in writes for rows in write.tables for each in rows.parameters]

    def run(self, db: sqlite3.Connection, disk: Disk) -> None:
        """On the writer thread."""
        if self._compacted:
            disk.reserve_for_compaction(db, self._compacted)
        if self._added:
            disk.reserve(db, self._added, self._journaled)
        try:
            with disk.watching(db):
                if self._is_journal_only:
                    db.execute(insertion("journal", 2, len(self._parameters)), self._parameters)
                else:
                    WRITE_ALL_TABLES.call(db, self._parameters)
        except sqlite3.Error:
            if not reads.has_committed(db, self._row):  # a commit that reports an error may still have happened
                raise


class Pipeline:
    """The writes that are planned and not committed. The writer owns it, and is given each that commits."""

    def __init__(
        self, thread: Threads, disk: Disk, checkpointer: Checkpointer | None, take_in: Callable[[Write], None]
    ) -> None:
        self.writes: list[Write] = []  # the transaction that the thread has, and then the next
        self._thread = thread
        self._disk = disk
        self._checkpointer = checkpointer
        self._take_in = take_in
        self._being_written = 0  # how many of `writes`

    def pack(self, write: Write) -> None:
        """Put its queues into the journal, or compact those that should not wait there."""
        entries = []
        for log, change in write.queues.items():
            before, after = log.planned, change.summary
            if after.size - before.size >= _FULL_BATCH or after.fills != before.fills:
                self.compact(write, log, after)
                continue
            entries.append(JournalEntry(log.id, change.added, change.records, change.amended))
            if not before.head:
                write.compaction = write.compaction or Compaction(write.row)
                write.compaction.add_new_queue(log)
        if entries:
            write.journal.values.append((write.row, *write.journal.packed(entries)))

    def compact(self, write: Write, log: Log, summary: Summary) -> None:
        """Make it compact all that the queue has in the journal by then, and its own messages."""
        messages: list[Message] = log.uncompacted
        records: list[IdempotencyRecord] = log.records
        for each in (*self.writes, write):
            if log in each.compacted:
                messages, records = [], []
            elif change := each.queues.get(log):
                messages, records = messages + change.added, records + (change.records or [])
        if summary.fills != log.planned.fills:
            messages = sorted(messages, key=seq_of)
        write.compaction = write.compaction or Compaction(write.row)
        write.compaction.add(log, summary, messages, records)
        write.compacted[log] = None

    def submit(self, write: Write) -> asyncio.Future[None]:
        write.done = self._thread.loop.create_future()
        for log, change in write.queues.items():
            log.planned = change.summary
        self.writes.append(write)
        if not self._being_written:
            self._begin()
        return write.done

    async def emptied(self) -> None:
        """Whether the writes commit or fail. The caller sees to it that no more are submitted."""
        while self.writes:
            await self._thread.run(lambda db: None)

    def _begin(self) -> None:
        self._being_written = len(self.writes)
        if not self.writes:
            return
        try:
            transaction = _Transaction(self.writes)
        except MemoryError as error:
            self._thread.loop.call_soon(self._end, error)
            return
        self._thread.submit(self._end, transaction.run, self._disk)
        if self._checkpointer:
            self._checkpointer.note(transaction.size)

    def _end(self, error: Exception | None) -> None:
        count = len(self.writes) if error else self._being_written
        ended, self.writes = self.writes[:count], self.writes[count:]
        self._begin()
        for write in ended:
            if error:
                for log in write.queues:
                    log.planned = log.summary
            resolve(write.done, error or self._fault_in_taking_in(write))

    def _fault_in_taking_in(self, write: Write) -> Exception | None:
        """A fault in the listener must not keep the next write out of memory."""
        try:
            self._take_in(write)
        except Exception as fault:
            return fault
        return None
