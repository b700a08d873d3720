"""A reply's bytes: BSON documents end to end, or one JSON object with the keys "0", "1", …"""

from typing import Any

import bson
from msgspec.structs import replace

from busserver.core.messages.jsonio import dump_json
from busserver.core.messages.message import Message
from busserver.core.reading.queue import LARGEST_RUN
from busserver.core.reading.run import Run
from busserver.web.following import joined, on_one_line
from busserver.web.schemas import BSON, JSON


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
            return [piece for text in run.shared(_lines, _lines) for piece in (self._key(), text, b"\n")]
        key, next_key = self._key(), self._count
        self._count += run.count - 1
        return [run.shared(_template, _template) % (key, *range(next_key, self._count))]

    def notice(self, fields: dict[str, Any]) -> bytes:
        return self._key() + on_one_line(dump_json(fields)) + b"\n"

    def closing(self) -> bytes:
        return b"}\n" if self._count else b"{}\n"

    def _key(self) -> bytes:
        self._count += 1
        return b'{"0":' if self._count == 1 else b',"%d":' % (self._count - 1)


def _lines(run: Run) -> list[bytes]:
    return [on_one_line(message.json()) for message in run.messages]


def with_arrival(run: Run, as_bson: bool) -> Run:
    """Its messages in that format, each with `_arrival` as its last field."""
    body_of = Message.bson_with_arrival if as_bson else Message.json_with_arrival
    messages = [replace(each, is_bson=as_bson, body=body_of(each), converted=None) for each in run.messages]
    return Run(messages, run.start_seq, run.stop_seq)


def _template(run: Run) -> bytes:
    """The keys differ from reader to reader. Everything between them is shared."""
    return b"%b" + on_one_line(b'\n,"%d":'.join([each.json().replace(b"%", b"%%") for each in run.messages])) + b"\n"
