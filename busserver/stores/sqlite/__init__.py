"""The embedded store: one file, one server, nothing to start."""

from .store import SqliteStore

__all__ = ["SqliteStore"]
