"""Commits. These run on the writer thread, each in one transaction."""

from collections.abc import Iterator
from sqlite3 import Connection

from ...core.limits import KB
from ...core.message import Message
from ...core.names import QueueId
from ...core.numbering import Numbering, wanted_numbers
from ...core.store import KEY_LIFETIME_MS, SPAN, Batch, Change, announcement
from ...core.times import now_ms
from . import reads
from .schema import NO_START, pack, transaction

# Retention removes whole rows, and a read decodes whole rows.
_ROW_SIZE = 64 * KB


def append(db: Connection, batches: list[Batch]) -> tuple[list[int], list[Change]]:
    with transaction(db):
        numbers, changes, created = _append(db, batches)
        if created:
            changes += _append(db, [announcement(queue) for queue in created])[1]
    return numbers, changes


def _append(db: Connection, batches: list[Batch]) -> tuple[list[int], list[Change], list[QueueId]]:
    arrival = now_ms()
    by_queue: dict[QueueId, list[int]] = {}
    for index, batch in enumerate(batches):
        by_queue.setdefault(batch.queue, []).append(index)
    numbers, changes, created = [0] * len(batches), [], []
    for queue, indexes in by_queue.items():
        row = reads.queue_row(db, queue)
        if row is None:
            db.execute("INSERT INTO queues (bus, name) VALUES (?, ?)", queue)
            row = reads.queue_row(db, queue)
            assert row is not None
        wanted = wanted_numbers((batches[index] for index in indexes), row.floor, row.head)
        numbering = Numbering(row.head, row.floor, reads.numbered(db, row.id, wanted), arrival)
        for index in indexes:
            numbers[index] = _place(db, row.id, batches[index], numbering, arrival)
        if numbering.placed:
            _insert(db, row.id, numbering.in_order(), numbering.head)
            if row.head == row.dropped and queue.announced:
                created.append(queue)
        change = numbering.change(queue)
        change.floor, change.dropped = row.floor, row.dropped
        changes.append(change)
    return numbers, changes, created


def _place(db: Connection, queue: int, batch: Batch, numbering: Numbering, arrival: int) -> int:
    if batch.key is not None:
        receipt = db.execute("SELECT seq FROM receipts WHERE key = ? AND queue = ?", (batch.key, queue)).fetchone()
        if receipt:
            return int(receipt[0])
    first, *_ = map(numbering.place, batch.drafts)
    if batch.key is not None:
        db.execute("INSERT INTO receipts VALUES (?, ?, ?, ?)", (batch.key, queue, first, arrival))
    return first


def _rows(messages: list[Message]) -> Iterator[tuple[list[Message], int]]:
    first, size, expected = 0, 0, messages[0].seq
    for index, message in enumerate(messages):
        if size and (message.seq != expected or size >= _ROW_SIZE or not expected % SPAN):
            yield messages[first:index], size
            first, size = index, 0
        size += len(message.body)
        expected = message.seq + 1
    yield messages[first:], size


def _insert(db: Connection, queue: int, messages: list[Message], head: int) -> None:
    arrival, total = messages[0].arrival, 0
    for run, size in _rows(messages):
        first, starts = run[0], [message.start for message in run]
        earliest = min(filter(None, starts), default=NO_START)
        times = (arrival, earliest, max([message.end for message in run]), max(starts))
        db.execute(
            "INSERT INTO runs VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
            (queue, first.seq, len(run), size, *times, first.start, run[-1].end, pack(run)),
        )
        db.execute(
            """INSERT INTO spans VALUES (?, ?, ?, ?, ?, ?) ON CONFLICT (queue, seq) DO UPDATE SET
               arrival = max(arrival, excluded.arrival), earliest = min(earliest, excluded.earliest),
               latest = max(latest, excluded.latest), latest_start = max(latest_start, excluded.latest_start)""",
            (queue, first.seq - first.seq % SPAN, *times),
        )
        total += size
    first_starts = {message.topic: message.start for message in reversed(messages)}
    db.executemany(
        """INSERT INTO state VALUES (?, ?, ?, ?, ?, ?) ON CONFLICT (queue, topic) DO UPDATE SET
           seq = excluded.seq, endtime = excluded.endtime, message = excluded.message,
           starttime = CASE starttime WHEN '' THEN excluded.starttime ELSE starttime END
           WHERE excluded.seq > seq""",
        [
            (queue, topic, last.seq, first_starts[topic], last.end, None if last.tombstone else pack(last))
            for topic, last in {message.topic: message for message in messages}.items()
        ],
    )
    db.execute(
        "UPDATE queues SET head = ?, count = count + ?, size = size + ?, oldest = coalesce(oldest, ?) WHERE id = ?",
        (head, len(messages), total, arrival, queue),
    )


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
