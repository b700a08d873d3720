"""The storage format, and opening a file that has it. docs/storage.md describes it for users."""

import fcntl
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from busserver.core.errors import CannotStart
from busserver.core.limits import MB
from busserver.core.storage.summary import Summary

FORMAT = 3
WAL_LIMIT = 32 * MB
# Large pages move a run in few system calls. Small ones waste less beside a slow queue's short runs.
_PAGE_SIZE = 8192
_APPLICATION_ID = 0x42555353  # "BUSS"

SUMMARY_COLUMNS = ", ".join(Summary.__struct_fields__)

_AS_IN_FORMAT_1 = (
    # Messages with consecutive numbers, within one span. Only format 1 used `starttime` and `endtime`.
    """CREATE TABLE runs (
        queue INTEGER NOT NULL, seq INTEGER NOT NULL, count INTEGER NOT NULL, size INTEGER NOT NULL,
        arrival INTEGER NOT NULL, earliest TEXT NOT NULL, latest TEXT NOT NULL, latest_start TEXT NOT NULL,
        starttime TEXT NOT NULL, endtime TEXT NOT NULL, messages BLOB NOT NULL,
        UNIQUE (queue, seq)
    )""",
    """CREATE TABLE spans (
        queue INTEGER NOT NULL, seq INTEGER NOT NULL,
        arrival INTEGER NOT NULL, earliest TEXT NOT NULL, latest TEXT NOT NULL, latest_start TEXT NOT NULL,
        PRIMARY KEY (queue, seq)
    ) WITHOUT ROWID""",
    """CREATE TABLE receipts (
        key BLOB NOT NULL, queue INTEGER NOT NULL, seq INTEGER NOT NULL, arrival INTEGER NOT NULL,
        UNIQUE (key, queue)
    )""",
    "CREATE TABLE probe (id INTEGER PRIMARY KEY, filler BLOB NOT NULL)",
)
NEW_IN_FORMAT_2 = (
    "CREATE TABLE journal (id INTEGER PRIMARY KEY, entries BLOB NOT NULL)",
    # A queue's summary as it was at the journal row `filed`.
    """CREATE TABLE queues (
        id INTEGER PRIMARY KEY, bus TEXT NOT NULL, name TEXT NOT NULL, filed INTEGER NOT NULL,
        head INTEGER NOT NULL, floor INTEGER NOT NULL, dropped INTEGER NOT NULL, fills INTEGER NOT NULL,
        count INTEGER NOT NULL, size INTEGER NOT NULL,
        first_seq INTEGER NOT NULL, first_start_time TEXT NOT NULL, first_arrival INTEGER NOT NULL,
        last_end_time TEXT NOT NULL, last_arrival INTEGER NOT NULL, own_limit INTEGER NOT NULL,
        UNIQUE (bus, name)
    )""",
    # A topic's `TopicTimes` and latest message. A tombstone has none, and stays while a lower number can be filled.
    """CREATE TABLE state (
        queue INTEGER NOT NULL, topic TEXT NOT NULL, seq INTEGER NOT NULL, last_end_time TEXT NOT NULL,
        start_time TEXT NOT NULL, start_seq INTEGER NOT NULL, end_time TEXT NOT NULL, end_seq INTEGER NOT NULL,
        message BLOB,
        UNIQUE (queue, topic)
    )""",
    "CREATE INDEX state_in_order ON state (queue, seq) WHERE message IS NOT NULL",
    "CREATE INDEX tombstones ON state (queue, seq) WHERE message IS NULL",
)

NEW_IN_FORMAT_3 = (
    "ALTER TABLE queues ADD COLUMN rising_from INTEGER NOT NULL DEFAULT -1",
    "ALTER TABLE queues ADD COLUMN setback INTEGER NOT NULL DEFAULT 0",
    "ALTER TABLE queues ADD COLUMN offset INTEGER NOT NULL DEFAULT 0",
    "ALTER TABLE queues ADD COLUMN skips TEXT NOT NULL DEFAULT '[]'",
    "ALTER TABLE queues ADD COLUMN refilled INTEGER NOT NULL DEFAULT 0",
)


def lock(path: Path) -> IO[bytes]:
    """Lock the database for this process. The lock ends with the process, however that ends."""
    path.parent.mkdir(parents=True, exist_ok=True)
    file = open(f"{path}.lock", "ab")  # noqa: SIM115
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        file.close()
        raise CannotStart(f"{path} is in use by another busserver") from None
    return file


class _Join(list[bytes]):
    """`group_concat`, for an SQLite whose own stops at the first zero byte, as 3.34 does."""

    def step(self, blob: bytes, separator: str) -> None:
        self.append(blob)

    def finalize(self) -> bytes:
        return b"".join(self)


def _joins_blobs(db: sqlite3.Connection) -> bool:
    return bool(db.execute("SELECT length(CAST(group_concat(x'410042', '') AS BLOB)) = 3").fetchone()[0])


def connect(path: Path | None) -> sqlite3.Connection:
    db = sqlite3.connect(path or ":memory:", isolation_level=None, check_same_thread=False)
    if not _joins_blobs(db):
        db.create_aggregate("group_concat", 2, _Join)  # type: ignore[arg-type]
    return db


def open_writer(path: Path | None, fsync: bool) -> sqlite3.Connection:
    db = connect(path)
    try:
        empty = _check_format(db, path)
        db.execute(f"PRAGMA page_size = {_PAGE_SIZE}")
        db.execute("PRAGMA journal_mode = WAL")
        (page_size,) = db.execute("PRAGMA page_size").fetchone()  # a file keeps the one that it was made with
        db.execute(f"PRAGMA wal_autocheckpoint = {WAL_LIMIT // 2 // page_size}")
        # NORMAL can lose the last commits in a power cut. OFF could corrupt the file.
        db.execute(f"PRAGMA synchronous = {'FULL' if fsync else 'NORMAL'}")
        db.execute(f"PRAGMA fullfsync = {int(fsync)}")  # macOS does not flush the drive without it
        db.execute(f"PRAGMA journal_size_limit = {WAL_LIMIT}")
        db.execute("PRAGMA secure_delete = OFF")
        db.execute("PRAGMA temp_store = MEMORY")  # or a full disk would fail the statements that delete
        if empty:
            with transaction(db):
                for definition in (*_AS_IN_FORMAT_1, *NEW_IN_FORMAT_2, *NEW_IN_FORMAT_3):
                    db.execute(definition)
                db.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
                db.execute(f"PRAGMA user_version = {FORMAT}")
    except BaseException:
        db.close()
        raise
    return db


def _check_format(db: sqlite3.Connection, path: Path | None) -> bool:
    """Whether the database is still empty."""
    if db.execute("SELECT count(*) FROM sqlite_master").fetchone()[0] == 0:
        return True
    if db.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
        raise CannotStart(f"{path} is another program's database")
    if (version := format_of(db)) > FORMAT:
        raise CannotStart(f"{path} has storage format {version}, and this busserver reads up to {FORMAT}; upgrade it")
    return False


def format_of(db: sqlite3.Connection) -> int:
    return int(db.execute("PRAGMA user_version").fetchone()[0])


@contextmanager
def transaction(db: sqlite3.Connection) -> Iterator[None]:
    db.execute("BEGIN IMMEDIATE")
    try:
        yield
        db.execute("COMMIT")
    finally:
        if db.in_transaction:  # after some errors, such as a full disk, SQLite has rolled back already
            db.execute("ROLLBACK")
