"""Converting a file of an earlier format, in one transaction, so that a crash leaves it as it was.

Format 2 only gains columns. Of format 1, the runs, spans and idempotency records stay where they are, and `queues` and
`state` are written anew.
"""

from collections.abc import Callable
from pathlib import Path
from sqlite3 import Connection

from busserver.core.errors import CannotStart
from busserver.core.limits import KB, MB
from busserver.core.times import now_ms
from busserver.stores.digest import NO_START
from busserver.stores.progress import Progress

from .disk import free_space
from .schema import FORMAT, NEW_IN_FORMAT_2, NEW_IN_FORMAT_3, format_of, transaction

_ROWS_AT_ONCE = 1000
_ROW_OVERHEAD = 1 * KB

_QUEUES = """
    INSERT INTO queues
    SELECT q.id, q.bus, q.name, 0, q.head, q.floor, q.dropped, 0, q.count, q.size,
        coalesce(first.seq, q.head), coalesce(first.starttime, ''), coalesce(first.arrival, 0),
        coalesce(last.endtime, ''), coalesce(last.arrival, :now), 0
    FROM old_queues q
    LEFT JOIN runs first ON first.queue = q.id AND first.seq = (SELECT min(seq) FROM runs WHERE queue = q.id)
    LEFT JOIN runs last ON last.queue = q.id AND last.seq = (SELECT max(seq) FROM runs WHERE queue = q.id)"""
# Format 1 does not say which message had a topic's first start, so that counts as one which is gone.
_STATE = f"""
    INSERT INTO state
    SELECT queue, topic, seq, endtime, CASE starttime WHEN '' THEN '{NO_START}' ELSE starttime END, -1,
        endtime, seq, message
    FROM old_state WHERE rowid > :after AND rowid <= :last"""
_NEXT_ROWS = "SELECT max(rowid), count(*) FROM (SELECT rowid FROM old_state WHERE rowid > ? ORDER BY rowid LIMIT ?)"


def convert(db: Connection, path: Path, show_progress: Callable[[str], None]) -> None:
    if format_of(db) == 1:
        return _convert_format_1(db, path, show_progress)
    with transaction(db):
        _convert_format_2(db)
    show_progress(f"converted {path} to storage format {FORMAT}")


def _convert_format_2(db: Connection) -> None:
    for definition in NEW_IN_FORMAT_3:
        db.execute(definition)
    db.execute(f"PRAGMA user_version = {FORMAT}")


def _convert_format_1(db: Connection, path: Path, show_progress: Callable[[str], None]) -> None:
    topics, state_size = db.execute("SELECT count(*), total(length(message)) FROM state").fetchone()
    (queues,) = db.execute("SELECT count(*) FROM queues").fetchone()
    # The new tables are written to the WAL, and from there to the file.
    needed, free = 2 * int(state_size + (topics + queues) * _ROW_OVERHEAD) + MB, free_space(path)
    if needed > free:
        raise CannotStart(
            f"converting {path} to storage format {FORMAT} needs {needed // MB + 1} MB of free space, "
            f"and there are {max(0, free) // MB} MB; nothing was changed"
        )
    progress = Progress(show_progress, str(path), topics, "topics")
    with transaction(db):
        for index in ("state_in_order", "tombstones"):
            db.execute(f"DROP INDEX {index}")
        for table in ("queues", "state"):
            db.execute(f"ALTER TABLE {table} RENAME TO old_{table}")
        for definition in NEW_IN_FORMAT_2:
            db.execute(definition)
        db.execute(_QUEUES, {"now": now_ms()})
        after = 0
        while (rows := db.execute(_NEXT_ROWS, (after, _ROWS_AT_ONCE)).fetchone())[1]:
            db.execute(_STATE, {"after": after, "last": rows[0]})
            after = rows[0]
            progress.advance(rows[1])
        for table in ("queues", "state"):
            db.execute(f"DROP TABLE old_{table}")
        _convert_format_2(db)
    progress.finish()
