"""Writing many rows with one statement.

Each call into SQLite hands the interpreter lock back and forth, and getting it back from a busy
event loop takes milliseconds. So a statement gets all its rows at once: their values as a JSON array,
and their blobs end to end in one more parameter.
"""

import re
from sqlite3 import Connection
from typing import Any

import msgspec

from busserver.core.limits import KB

_KEPT_SIZE = 256 * KB
_pack_into = msgspec.msgpack.Encoder().encode_into


def statement(sql: str) -> str:
    """In `sql`, FROM ROWS yields the rows; `$3` is a row's fourth value, and `BLOB(3)` the blob that 3 and 4 place."""
    sql = re.sub(r"BLOB\((\d+)\)", lambda found: f"substr(:blobs, ${found[1]}, ${int(found[1]) + 1})", sql)
    sql = re.sub(r"\$(\d+)", r"json_extract(row, '$[\1]')", sql)
    # Without the LIMIT, SQLite would write out a row's text again for each of its values.
    return sql.replace("FROM ROWS", "FROM (SELECT value AS row FROM json_each(:rows) LIMIT -1 OFFSET 0)")


class Rows:
    """The rows for one statement. They are made on the event loop, and written by the writer thread."""

    __slots__ = ("blobs", "sql", "values")

    def __init__(self, sql: str) -> None:
        self.sql = sql
        self.values: list[tuple[Any, ...]] = []
        self.blobs = bytearray()

    def packed(self, value: object) -> tuple[int, int]:
        """Keep a value as MessagePack, and return the two values that place its blob."""
        offset = len(self.blobs)
        _pack_into(value, self.blobs, -1)
        return offset + 1, len(self.blobs) - offset

    def raw(self, blob: bytes) -> tuple[int, int]:
        self.blobs += blob
        return len(self.blobs) - len(blob) + 1, len(blob)

    @property
    def size(self) -> int:
        """About what they take in the file."""
        return len(self.blobs) + 200 * len(self.values)

    def write(self, db: Connection) -> None:
        rows = msgspec.json.encode(self.values).decode()
        try:
            db.execute(self.sql, {"rows": rows, "blobs": self.blobs})
        finally:
            # A cached statement keeps a copy of its latest parameters.
            if len(rows) + len(self.blobs) > _KEPT_SIZE:
                db.execute(self.sql, {"rows": "[]", "blobs": b""})
