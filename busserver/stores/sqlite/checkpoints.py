"""Copying the WAL into the file beside the commits, so that they seldom wait for it.

When the WAL is long, SQLite does that on the writer's thread, with two flushes, and then starts the WAL again. After
the checkpoints here, it finds little left to copy. Nothing else depends on them, so their errors are passed over.
"""

import os
from pathlib import Path
from sqlite3 import Connection

from .disk import Disk
from .schema import WAL_LIMIT
from .threads import Threads

_INTERVAL = WAL_LIMIT // 8


class Checkpointer:
    """The store owns it, if it has a file. It borrows one of the readers' threads."""

    def __init__(self, path: Path, readers: Threads, disk: Disk) -> None:
        self._file = os.open(path, os.O_RDONLY)
        self._readers = readers
        self._disk = disk
        self._written = 0  # bytes, since the latest began
        self._is_running = False

    def note(self, size: int) -> None:
        """A transaction of about this size is being written. On a tight disk, the writer empties the WAL itself."""
        self._written += size
        if self._written >= _INTERVAL and not self._is_running and not self._disk.is_tight:
            self._written, self._is_running = 0, True
            self._readers.submit(self._end, self._checkpoint)

    def _checkpoint(self, db: Connection) -> None:
        db.executescript("PRAGMA checkpoint_fullfsync = 1; PRAGMA wal_checkpoint(PASSIVE)")  # the first is for macOS
        os.fsync(self._file)  # SQLite would leave that to the checkpoint that reaches the WAL's end

    def _end(self, error: Exception | None) -> None:
        self._is_running = False

    def close(self) -> None:
        """Only after every connection, because closing any descriptor of a file drops the process's locks on it."""
        os.close(self._file)
