"""Retention and dropping. These run on the writer thread, in steps short enough to let commits between."""

from sqlite3 import Connection

from ...core.limits import MB
from ...core.names import QueueId
from ...core.retention import Keep, Retention
from ...core.store import SPAN, Change
from ...core.times import now_ms
from . import reads
from .schema import transaction

_STEP_SIZE = 16 * MB
_STEP_ROWS = 5000


def due(db: Connection, retention: Retention) -> list[QueueId]:
    now, strictest = now_ms(), retention.strictest()
    rows = db.execute(
        "SELECT bus, name, size, oldest FROM queues WHERE size > ? OR oldest < ?",
        (strictest.size, strictest.cutoff(now)),
    ).fetchall()
    queues = ((QueueId(bus, name), size, oldest) for bus, name, size, oldest in rows)
    return [
        queue
        for queue, size, oldest in queues
        if size > (keep := retention.of(queue)).size or oldest < keep.cutoff(now)
    ]


def trim(db: Connection, queues: list[QueueId], retention: Retention) -> tuple[list[Change], list[QueueId]]:
    """One step. Returns what changed, and the queues that are left for the next step."""
    changes, left = [], list(queues)
    size, rows = _STEP_SIZE, _STEP_ROWS
    with transaction(db):
        while left and size > 0 and rows > 0:
            queue = left.pop()
            change, removed_size, removed_rows = _trim(db, queue, retention.of(queue), size, rows)
            changes.append(change)
            size, rows = size - removed_size, rows - removed_rows - 10
            if removed_rows and (size <= 0 or rows <= 0):
                left.insert(0, queue)
    return changes, left


def _trim(db: Connection, queue: QueueId, keep: Keep, most_size: int, most_rows: int) -> tuple[Change, int, int]:
    row = reads.queue_row(db, queue)
    assert row is not None
    cutoff, floor, oldest = keep.cutoff(now_ms()), row.floor, None
    (stored,) = db.execute("SELECT size FROM queues WHERE id = ?", (row.id,)).fetchone()
    rows = count = size = 0
    runs = db.execute("SELECT seq, count, size, arrival FROM runs WHERE queue = ? ORDER BY seq", (row.id,))
    for seq, run_count, run_size, arrival in runs:
        if (stored - size <= keep.size and arrival >= cutoff) or size >= most_size or rows >= most_rows:
            oldest = arrival
            break
        floor, rows, count, size = seq + run_count, rows + 1, count + run_count, size + run_size
    runs.close()
    db.execute("DELETE FROM runs WHERE queue = ? AND seq < ?", (row.id, floor))
    db.execute("DELETE FROM spans WHERE queue = ? AND seq <= ?", (row.id, floor - SPAN))
    db.execute("DELETE FROM state WHERE queue = ? AND seq < ? AND message IS NULL", (row.id, floor))
    db.execute(
        "UPDATE queues SET floor = ?, count = count - ?, size = size - ?, oldest = ? WHERE id = ?",
        (floor, count, size, oldest, row.id),
    )
    return Change(queue, row.head, floor, row.dropped), size, rows


def drop(db: Connection, queue: QueueId) -> Change:
    with transaction(db):
        row = reads.queue_row(db, queue)
        assert row is not None
        for table in ("runs", "spans", "state"):
            db.execute(f"DELETE FROM {table} WHERE queue = ?", (row.id,))
        db.execute(
            "UPDATE queues SET floor = head, dropped = head, count = 0, size = 0, oldest = NULL WHERE id = ?", (row.id,)
        )
    return Change(queue, row.head, row.head, row.head)
