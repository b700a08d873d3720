"""Keeping free space on the disk. Deleting from SQLite is a write too, so a disk that is quite full would stay
so.

Publishers are refused while there is still space to compact what the journal has, and to delete. Against other
programs that fill the disk, the lock file holds some space as *ballast*, which is given up when a write
fails. Compaction may then use a part of that, and the rest is kept for deleting.
"""

import os
import resource
import shutil
import sqlite3
from contextlib import suppress
from pathlib import Path
from typing import IO

from busserver.core.errors import Unavailable
from busserver.core.limits import KB, MB

from .schema import WAL_LIMIT

# Below this much free space, the WAL is emptied before each write, and writes go in small steps.
_TIGHT = 3 * WAL_LIMIT
_LEAST_MARGIN, _MOST_MARGIN = 256 * KB, 16 * MB
_MOST_BALLAST = 24 * MB
_NO_ROOM = (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR)
_FULL = "the disk is full; on a running server, retention and dropping queues still work"


def free_space(path: Path) -> int:
    """By how much a database may grow, within the disk and this process's limit on the size of a file."""
    free, largest_file = shutil.disk_usage(path.parent).free, resource.getrlimit(resource.RLIMIT_FSIZE)[0]
    return free if largest_file == resource.RLIM_INFINITY else min(free, largest_file - path.stat().st_size)


def free_ballast_if_needed(path: Path, lock_file: IO[bytes]) -> None:
    """Opening a database makes files too, and the disk may have filled while the server was stopped."""
    if shutil.disk_usage(path.parent).free < MB:
        lock_file.truncate(0)


def _growth(db: sqlite3.Connection, path: Path, size: int) -> int:
    """By how much the file grows for rows of this size, and for what is only in the WAL yet."""
    query = "SELECT * FROM pragma_page_count, pragma_freelist_count, pragma_page_size"
    pages, free_pages, page_size = db.execute(query).fetchone()
    return max(0, int((pages - free_pages) * page_size) + size * 5 // 4 - path.stat().st_size)


def _margin(path: Path, free: int) -> int:
    return max(_LEAST_MARGIN, min(_MOST_MARGIN, (path.stat().st_size + free) // 8))


class Disk:
    """The free space beside the file. The writer owns it. Without a path, there is always enough.

    Its methods that take a connection run on the writer thread.
    """

    def __init__(self, path: Path | None, lock_file: IO[bytes] | None) -> None:
        self.is_full = False  # the latest reservation or write was refused
        self.refused_size = 0  # of the latest reservation that was
        self.uncompacted_size = 0  # about what compaction has yet to write; the writer keeps it up to date
        self._path = path
        self._lock_file = lock_file
        self.is_tight = False
        self._has_ballast = False
        self._allowance = 0  # bytes that may be reserved without another look at the disk

    def step(self, usual: int) -> int:
        """How much to do in one transaction."""
        return max(1, usual // 32) if self.is_tight else usual

    def reserve(self, db: sqlite3.Connection, size: int, journaled: int = 0) -> None:
        """Raise `Unavailable` unless a transaction of this size, of which this much is journal, leaves room enough."""
        self._allowance -= size + 16 * KB
        if self._path is None or self._allowance >= 0:
            return
        uncompacted_size = self.uncompacted_size + journaled
        self.is_tight = free_space(self._path) < _TIGHT + 4 * size + 2 * uncompacted_size
        if self.is_tight:
            self._empty_wal(db)
        spare = self._spare(db, self._path, size, uncompacted_size)
        self.is_full = spare < 0
        if self.is_full:
            self.refused_size = size or self.refused_size
            raise Unavailable(_FULL)
        if not self._has_ballast:
            self._take_ballast(min(_MOST_BALLAST, spare // 8))
        self._allowance = 0 if self.is_tight else _TIGHT // 16

    def _spare(self, db: sqlite3.Connection, path: Path, size: int, uncompacted_size: int) -> int:
        """What would be left beyond the margin, after this commit and after compaction."""
        free = free_space(path)
        growth = _growth(db, path, size + uncompacted_size)
        for_the_wal = size * 5 // 4 + _LEAST_MARGIN
        # What fits into the file's free pages takes nothing from the margin, however little of that is left.
        return free - growth - max(_margin(path, free) if growth else 0, for_the_wal)

    def reserve_for_compaction(self, db: sqlite3.Connection, size: int) -> None:
        """Raise `Unavailable` if runs of this size would take the space that deleting needs."""
        if self._path is not None and self.is_tight and size:
            self._empty_wal(db)
            free, growth = free_space(self._path), _growth(db, self._path, size)
            if growth and free - growth < _margin(self._path, free) // 2:
                raise Unavailable(_FULL)

    def tend(self, db: sqlite3.Connection) -> None:
        """Once a second: take the ballast if there is space for it, and keep the WAL short."""
        if not self._has_ballast:
            with suppress(Unavailable):
                self.reserve(db, 0)
        # Snapshots that overlap without a pause keep SQLite from starting its WAL again. This waits for them.
        if self._path and os.path.getsize(f"{self._path}-wal") > WAL_LIMIT:
            self._empty_wal(db)

    def _take_ballast(self, size: int) -> None:
        self._has_ballast = True
        if self._lock_file is not None and size and hasattr(os, "posix_fallocate"):
            with suppress(OSError):
                os.posix_fallocate(self._lock_file.fileno(), 0, size)

    def watching(self, db: sqlite3.Connection) -> "Disk":
        """For a `with` around each write."""
        if self.is_tight:
            self._empty_wal(db)
        return self

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        is_full = isinstance(error, sqlite3.OperationalError) and error.sqlite_errorcode & 0xFF in _NO_ROOM
        if is_full and self._lock_file:
            self.is_full, self.is_tight, self._has_ballast, self._allowance = True, True, False, 0
            self._lock_file.truncate(0)

    def _empty_wal(self, db: sqlite3.Connection) -> None:
        # Our snapshots are short. Commits must not wait for another program's, such as a backup's.
        db.execute("PRAGMA busy_timeout = 50")
        with suppress(sqlite3.OperationalError):  # it needs room too; the write that follows says if there is none
            db.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchall()
        db.execute("PRAGMA busy_timeout = 5000")
