"""A reply's bytes: BSON documents end to end, or one JSON object with the keys "0", "1", …"""

from typing import Any

import bson

from busserver.core.messages.jsonio import dump_json
from busserver.core.reading.queue import LARGEST_RUN
from busserver.core.reading.run import Run
from busserver.web.following import joined
from busserver.web.handler import BSON, JSON


class BsonFraming:
    """Documents end to end. It keeps no state."""

    __slots__ = ()
    content_type = BSON

    def run(self, run: Run) -> list[bytes]:
        return [run.packed.bson] if run.packed else run.shared(_concatenated, _concatenated)

    def notice(self, fields: dict[str, Any]) -> bytes:
        return bson.encode(fields)

    def closing(self) -> bytes:
        return b""


def _concatenated(run: Run) -> list[bytes]:
    return joined(run, [message.body if message.is_bson else message.bson() for message in run.messages])


class JsonFraming:
    """One reply's object. Each message is followed by a newline, and its comma comes with the next, so a
    parser never waits.
    """

    __slots__ = ("_count",)
    content_type = JSON

    def __init__(self) -> None:
        self._count = 0

    def run(self, run: Run) -> list[bytes]:
        if run.size > LARGEST_RUN:
            return [piece for message in run.messages for piece in (self._key(), message.json(), b"\n")]
        key, next_key = self._key(), self._count
        self._count += run.count - 1
        return [run.shared(_template, _template) % (key, *range(next_key, self._count))]

    def notice(self, fields: dict[str, Any]) -> bytes:
        return self._key() + dump_json(fields) + b"\n"

    def closing(self) -> bytes:
        return b"}\n" if self._count else b"{}\n"

    def _key(self) -> bytes:
        self._count += 1
        return b'{"0":' if self._count == 1 else b',"%d":' % (self._count - 1)


def _template(run: Run) -> bytes:
    """The keys differ from reader to reader. Everything between them is shared."""
    return b"%b" + b'\n,"%d":'.join([message.json().replace(b"%", b"%%") for message in run.messages]) + b"\n"
