"""Deleting what is no longer needed. These run on the writer thread, in steps short enough to let commits between."""

import json
from sqlite3 import Connection

from busserver.core.limits import MB
from busserver.core.storage.store import KEY_LIFETIME_MS
from busserver.core.times import now_ms
from busserver.stores.digest import SPAN

from .disk import Disk
from .schema import transaction

# Each row may lie on a page of its own, which then goes through the WAL.
_STEP_ROWS = 256
_STEP_SIZE = 16 * MB

_FLOORS = """(SELECT json_extract(value, '$[0]') AS id, json_extract(value, '$[1]') AS floor,
    json_extract(value, '$[2]') AS dropped FROM json_each(:floors) LIMIT -1 OFFSET 0) q"""
_DELETIONS = (
    f"""DELETE FROM runs WHERE rowid IN (
        SELECT run FROM (
            SELECT run, sum(size) OVER (ROWS UNBOUNDED PRECEDING) - size AS before FROM (
                SELECT runs.rowid AS run, size FROM {_FLOORS}
                CROSS JOIN runs ON queue = id AND seq < floor AND seq + count <= floor LIMIT :rows
            )
        ) WHERE before < {_STEP_SIZE}
    )""",
    f"""DELETE FROM spans WHERE (queue, seq) IN (
        SELECT queue, seq FROM {_FLOORS} CROSS JOIN spans ON queue = id AND seq <= floor - {SPAN} LIMIT :rows
    )""",
    f"""DELETE FROM state WHERE rowid IN (
        SELECT state.rowid FROM {_FLOORS} CROSS JOIN state ON queue = id AND seq < floor AND message IS NULL
        UNION ALL
        SELECT state.rowid FROM {_FLOORS} CROSS JOIN state ON queue = id AND seq < dropped AND message IS NOT NULL
        LIMIT :rows
    )""",
)


def sweep(db: Connection, disk: Disk, floors: list[tuple[int, int, int]]) -> bool:
    """One step of deleting what these queues' floors and drops hide. Returns whether it found anything."""
    values = {"floors": json.dumps(floors), "rows": disk.step(_STEP_ROWS)}
    with disk.watching(db), transaction(db):
        return sum([db.execute(deletion, values).rowcount for deletion in _DELETIONS]) > 0


def delete_journal(db: Connection, disk: Disk, last_row: int) -> None:
    with disk.watching(db):
        db.execute("DELETE FROM journal WHERE id <= ?", (last_row,))


def expire_idempotency_records(db: Connection, disk: Disk) -> None:
    """They are compacted in about their order of arrival, so the expired ones are near the front."""
    with disk.watching(db):
        db.execute(
            "DELETE FROM receipts WHERE rowid IN (SELECT rowid FROM receipts ORDER BY rowid LIMIT ?) AND arrival < ?",
            (disk.step(10_000), now_ms() - KEY_LIFETIME_MS),
        )


def probe(db: Connection, disk: Disk, size: int) -> None:
    """The bytes are random because SQLite does not write a page that would stay the same."""
    disk.reserve(db, size and max(size, disk.refused_size))
    with disk.watching(db):
        db.execute("REPLACE INTO probe VALUES (0, randomblob(?))", (size + 8,))
        if size:
            db.execute("DELETE FROM probe")
