"""Writing a whole transaction with one call.

Each call into SQLite hands the interpreter lock back and forth several times, and getting it back from a
busy event loop is slow. So a statement gets all its rows at once: their values as a JSON array, and their
blobs end to end in one more parameter. And several statements become one, as the body of a trigger.
"""

import re
from collections.abc import Sequence
from functools import cache
from sqlite3 import Connection
from typing import Any

import msgspec

from busserver.core.limits import KB

KEPT_SIZE = 1024 * KB  # a cached statement keeps a copy of its latest parameters, so it may have this much
_pack_into = msgspec.msgpack.Encoder().encode_into


def statement(sql: str, rows: str = "?1", blobs: str = "?2") -> str:
    """In `sql`, FROM ROWS yields the rows; `$3` is a row's fourth value, and `BLOB(3)` the blob that 3 and 4 place."""
    sql = re.sub(r"BLOB\((\d+)\)", lambda found: f"substr({blobs}, ${found[1]}, ${int(found[1]) + 1})", sql)
    sql = re.sub(r"\$(\d+)", r"json_extract(row, '$[\1]')", sql)
    # Without the LIMIT, SQLite would write out a row's text again for each of its values.
    return sql.replace("FROM ROWS", f"FROM (SELECT value AS row FROM json_each({rows}) LIMIT -1 OFFSET 0)")


class Rows:
    """The rows for one statement. They are made on the event loop, and written by the writer thread."""

    __slots__ = ("blobs", "values")

    def __init__(self) -> None:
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
    def parameters(self) -> tuple[str, bytearray]:
        return msgspec.json.encode(self.values).decode(), self.blobs

    @property
    def size(self) -> int:
        """About what they take in the file."""
        return len(self.blobs) + 200 * len(self.values)


class Procedure:
    """Statements that run in order, as one transaction. SQLite has no procedures, so it is a trigger on a view."""

    def __init__(self, name: str, statements: Sequence[str]) -> None:
        columns = [f"{kind}{index}" for index in range(len(statements)) for kind in ("rows", "blobs")]
        body = [statement(sql, f"NEW.rows{index}", f"NEW.blobs{index}") for index, sql in enumerate(statements)]
        self._definition = f"""
            CREATE TEMP VIEW {name} ({", ".join(columns)}) AS SELECT {", ".join("0" * len(columns))};
            CREATE TEMP TRIGGER {name} INSTEAD OF INSERT ON {name} BEGIN {"; ".join(body)}; END;"""
        self._name, self._width = name, len(columns)

    def define(self, db: Connection) -> None:
        """Once for the connection. It leaves nothing in the file."""
        db.executescript(self._definition)

    def call(self, db: Connection, parameters: list[Any]) -> None:
        """With the `parameters` of each statement's rows. Given several such sets, it runs once for each."""
        sql = insertion(self._name, self._width, len(parameters))
        try:
            db.execute(sql, parameters)
        finally:
            if sum(map(len, parameters)) > KEPT_SIZE:
                db.execute(sql, ["[]", b""] * (len(parameters) // 2))


@cache
def insertion(table: str, width: int, parameters: int) -> str:
    """Of as many rows as the parameters fill."""
    return f"INSERT INTO {table} VALUES " + ", ".join([f"({', '.join('?' * width)})"] * (parameters // width))
