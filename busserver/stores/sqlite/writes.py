"""A commit: its rows are worked out on the event loop, and written by the writer thread in one transaction."""

from collections.abc import Iterator
from functools import cache
from sqlite3 import Connection
from typing import Any, NamedTuple

from ...core.limits import KB
from ...core.message import Message
from ...core.names import QueueId
from ...core.numbering import Numbering, wanted_numbers
from ...core.store import KEY_LIFETIME_MS, SPAN, Batch, Change, announcement
from ...core.times import now_ms
from . import reads
from .packing import pack, unpack_run
from .reads import QueueRow
from .schema import NO_START, transaction

# Retention removes whole rows, and a read decodes whole rows.
_ROW_SIZE = 64 * KB
_ROWS_AT_ONCE = 20

_QUEUE = """INSERT INTO queues (id, bus, name, head, count, size, oldest) VALUES {}
    ON CONFLICT (id) DO UPDATE SET head = excluded.head, count = count + excluded.count, size = size + excluded.size,
    oldest = coalesce(oldest, excluded.oldest)"""
_RUN = "INSERT INTO runs VALUES {}"
_SPAN = """INSERT INTO spans VALUES {} ON CONFLICT (queue, seq) DO UPDATE SET
    arrival = max(arrival, excluded.arrival), earliest = min(earliest, excluded.earliest),
    latest = max(latest, excluded.latest), latest_start = max(latest_start, excluded.latest_start)"""
_STATE = """INSERT INTO state VALUES {} ON CONFLICT (queue, topic) DO UPDATE SET
    seq = excluded.seq, endtime = excluded.endtime, message = excluded.message,
    starttime = CASE starttime WHEN '' THEN excluded.starttime ELSE starttime END
    WHERE excluded.seq > seq"""
_RECEIPT = "INSERT INTO receipts VALUES {}"


class Found(NamedTuple):
    """What a commit needs to know of the stored messages."""

    receipts: dict[tuple[bytes, int], int]  # from key and queue to the first number
    runs: dict[int, list[bytes]]  # by queue, those that hold numbers which are asked for


def queue_rows(db: Connection, queues: set[QueueId]) -> dict[QueueId, QueueRow]:
    """A queue without a row gets the id that its row will have."""
    unused = db.execute("SELECT coalesce(max(id), 0) + 1 FROM queues").fetchone()[0]
    return {queue: reads.queue_row(db, queue) or QueueRow(id, 0, 0, 0) for id, queue in enumerate(queues, unused)}


def look_up(db: Connection, keys: list[tuple[bytes, int]], wanted: dict[int, set[int]]) -> Found:
    query = "SELECT seq FROM receipts WHERE key = ? AND queue = ?"
    receipts = {key: row[0] for key in keys if (row := db.execute(query, key).fetchone())}
    return Found(receipts, {queue: reads.runs_holding(db, queue, numbers) for queue, numbers in wanted.items()})


class Commit:
    def __init__(self, batches: list[Batch], rows: dict[QueueId, QueueRow]) -> None:
        """`rows` has each batch's queue, and its bus's ANNOUNCEMENT."""
        self.changes: list[Change] = []
        self._batches = batches
        self._rows = rows
        self._arrival = now_ms()
        self._statements: dict[str, list[tuple[Any, ...]]] = {
            sql: [] for sql in (_QUEUE, _RUN, _SPAN, _STATE, _RECEIPT)
        }
        self._by_queue: dict[QueueId, list[Batch]] = {}
        for batch in self._batches:
            self._by_queue.setdefault(batch.queue, []).append(batch)
        self.keys = [(batch.key, rows[batch.queue].id) for batch in batches if batch.key]
        self.wanted = {
            rows[queue].id: numbers
            for queue, group in self._by_queue.items()
            if (numbers := wanted_numbers(group, rows[queue].floor, rows[queue].head))
        }

    def plan(self, found: Found) -> list[int]:
        """Number the messages, and return each batch's first number."""
        numberings = {}
        for queue in self._by_queue:
            row = self._rows[queue]
            taken = [message for packed in found.runs.get(row.id, ()) for message in unpack_run(packed)]
            numberings[queue] = Numbering(row.head, row.floor, taken, self._arrival)
        numbers = [self._place(batch, numberings[batch.queue], found) for batch in self._batches]
        for queue, numbering in list(numberings.items()):
            if numbering.placed and numbering.base == self._rows[queue].dropped and queue.announced:
                news, [draft], _ = announcement(queue)
                row = self._rows[news]
                numberings.setdefault(news, Numbering(row.head, row.floor, (), self._arrival)).place(draft)
        for queue, numbering in numberings.items():
            if numbering.placed:
                self._add_rows(queue, numbering.in_order(), numbering.head)
            change = numbering.change(queue)
            change.floor, change.dropped = self._rows[queue].floor, self._rows[queue].dropped
            self.changes.append(change)
        return numbers

    def _place(self, batch: Batch, numbering: Numbering, found: Found) -> int:
        id = self._rows[batch.queue].id
        if batch.key and (batch.key, id) in found.receipts:
            return found.receipts[batch.key, id]
        first = numbering.place_all(batch.drafts)
        if batch.key:
            self._statements[_RECEIPT].append((batch.key, id, first, self._arrival))
        return first

    def _add_rows(self, queue: QueueId, messages: list[Message], head: int) -> None:
        id, arrival, total = self._rows[queue].id, self._arrival, 0
        for run, size in _runs(messages):
            first, starts = run[0], [message.start for message in run]
            earliest = min(filter(None, starts), default=NO_START)
            times = (arrival, earliest, max([message.end for message in run]), max(starts))
            self._statements[_RUN].append((id, first.seq, len(run), size, *times, first.start, run[-1].end, pack(run)))
            self._statements[_SPAN].append((id, first.seq - first.seq % SPAN, *times))
            total += size
        first_starts = {message.topic: message.start for message in reversed(messages)}
        self._statements[_STATE] += [
            (id, topic, last.seq, first_starts[topic], last.end, None if last.tombstone else pack(last))
            for topic, last in {message.topic: message for message in messages}.items()
        ]
        self._statements[_QUEUE].append((id, *queue, head, len(messages), total, arrival))

    def write(self, db: Connection) -> None:
        with transaction(db):
            for sql, rows in self._statements.items():
                # Not `executemany`, which hands the interpreter lock back and forth for every row.
                for at in range(0, len(rows), _ROWS_AT_ONCE):
                    some = rows[at : at + _ROWS_AT_ONCE]
                    db.execute(_for_rows(sql, len(some), len(some[0])), [value for row in some for value in row])


@cache
def _for_rows(sql: str, rows: int, columns: int) -> str:
    return sql.format(", ".join([f"({', '.join('?' * columns)})"] * rows))


def _runs(messages: list[Message]) -> Iterator[tuple[list[Message], int]]:
    first, size, expected = 0, 0, messages[0].seq
    for index, message in enumerate(messages):
        if size and (message.seq != expected or size >= _ROW_SIZE or not expected % SPAN):
            yield messages[first:index], size
            first, size = index, 0
        size += len(message.body)
        expected = message.seq + 1
    yield messages[first:], size


def expire_receipts(db: Connection) -> None:
    """Receipts are in order of arrival, so the expired ones are at the front."""
    cutoff = now_ms() - KEY_LIFETIME_MS
    oldest = db.execute("SELECT arrival FROM receipts ORDER BY rowid LIMIT 1").fetchone()
    if oldest and oldest[0] < cutoff:
        db.execute(
            "DELETE FROM receipts WHERE rowid < (SELECT min(rowid) FROM receipts) + 50000 AND arrival < ?", (cutoff,)
        )


def probe(db: Connection, size: int) -> None:
    """The bytes are random because SQLite does not write a page that would stay the same."""
    db.execute("REPLACE INTO probe VALUES (0, randomblob(?))", (size + 8,))
    if size:
        db.execute("DELETE FROM probe")
