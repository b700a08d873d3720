"""What backups and restores need of the file beside reads and commits."""

from sqlite3 import Connection

from busserver.core.storage.store import KEY_LIFETIME_MS, Times
from busserver.core.storage.summary import Summary
from busserver.core.times import now_ms
from busserver.stores.digest import NO_START

from .schema import transaction

_RECORDS_AT_ONCE = 5000


def recent_records(db: Connection, bus: str, after: int) -> list[tuple[int, bytes, str, int, int]]:
    """Some idempotency records after this row: each one's row, key, queue, number and arrival."""
    query = """SELECT receipts.rowid, key, name, seq, arrival FROM receipts CROSS JOIN queues ON id = queue
        WHERE receipts.rowid > ? AND bus = ? AND arrival > ? ORDER BY receipts.rowid LIMIT ?"""
    return db.execute(query, (after, bus, now_ms() - KEY_LIFETIME_MS, _RECORDS_AT_ONCE)).fetchall()


def set_times(db: Connection, topics: list[tuple[int, Summary, str, Times]]) -> None:
    """Each comes with its queue's id and summary, and its name."""
    update = "UPDATE state SET start_time = ?, start_seq = ?, end_time = ?, end_seq = seq WHERE queue = ? AND topic = ?"
    with transaction(db):
        for id, queue, topic, times in topics:
            db.execute(update, (times.start_time or NO_START, queue.floor, times.end_time, id, topic))


def erase(db: Connection, bus: str) -> None:
    """Of a bus that only a restore has written, and that therefore has nothing in the journal."""
    with transaction(db):
        for table in ("runs", "spans", "state", "receipts"):
            db.execute(f"DELETE FROM {table} WHERE queue IN (SELECT id FROM queues WHERE bus = ?)", (bus,))
        db.execute("DELETE FROM queues WHERE bus = ?", (bus,))
