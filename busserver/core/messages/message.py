"""A message before and after it has its number.

A message is checked and made compact once, on entry. It keeps the bytes of the format it came in,
and is converted to the other format at most once. Beside the bytes stand the few fields that
readers select by, so that most deliveries decode nothing.
"""

import struct
from functools import lru_cache
from typing import Any, NamedTuple

import bson
import msgspec

from busserver.core.times import format_ms

from .bsonio import as_document, load_document
from .jsonio import dump_json, load_json
from .jsonpieces import bson_in_pieces, has_many_members

TOMBSTONE = "TOMBSTONE"  # the type of a message that clears its topic's state
HEARTBEAT = "HEARTBEAT"  # and of one that only keeps a connection alive, and is never stored
# About what a message takes in memory beside the bytes of its body.
MESSAGE_OVERHEAD = 400
DRAFT_OVERHEAD = 200

_bson_front = struct.Struct("<i5sq").pack
_SEQ_ELEMENT = b"\x12seq\0"
_ARRIVAL_ELEMENT = b"\x02_arrival\0\x1c\0\0\0"  # up to its text
ARRIVAL_SIZE = len(_ARRIVAL_ELEMENT) + 0x1C
_SEQ_SIZE = len(_SEQ_ELEMENT) + 8


class Message(msgspec.Struct, array_like=True, omit_defaults=True, gc=False):
    """The order of these fields is part of the SQLite storage format."""

    seq: int
    is_bson: bool
    body: bytes  # the whole message as it is delivered, with `seq` as its first field
    topic: str
    sender: str
    start_time: str  # with only one time given, the two are equal; with none, both are empty
    end_time: str
    arrival: int
    tombstone: bool
    converted: bytes | None = None  # the other format, once a reader has asked for it

    def document(self) -> dict[str, Any]:
        fields: dict[str, Any] = load_document(self.body) if self.is_bson else load_json(self.body)
        return fields

    def json(self) -> bytes:
        if not self.is_bson:
            return self.body
        if self.converted is None:
            self.converted = dump_json(self.document())
        return self.converted

    def bson(self) -> bytes:
        if self.is_bson:
            return self.body
        if self.converted is None:
            if has_many_members(self.body):
                without_seq = bson_in_pieces(b"{" + self.body.partition(b",")[2])
            else:
                fields = msgspec.json.decode(self.body)
                del fields["seq"]
                without_seq = bson.encode(fields)
            self.converted = with_seq(without_seq, self.seq)
        return self.converted

    def json_with_arrival(self) -> bytes:
        return b'%b,"_arrival":"%b"}' % (self.json()[:-1], _arrival_text(self.arrival))

    def bson_with_arrival(self) -> bytes:
        return as_document(b"%b%b%b\0" % (self.bson()[4:-1], _ARRIVAL_ELEMENT, _arrival_text(self.arrival)))


@lru_cache(256)  # a commit's messages all have the same
def _arrival_text(arrival: int) -> bytes:
    return format_ms(arrival).encode()


class Draft(msgspec.Struct, gc=False):
    """A message that has been checked, and waits for its number."""

    queue: str
    seq: int | None  # the number that its sender asks for
    topic: str
    sender: str
    start_time: str
    end_time: str
    tombstone: bool
    is_bson: bool
    body: bytes  # without `seq`

    def numbered(self, seq: int, arrival: int) -> Message:
        if self.is_bson:  # as `with_seq` does it
            body = _bson_front(len(self.body) + _SEQ_SIZE, _SEQ_ELEMENT, seq) + self.body[4:]
        else:
            body = b'{"seq":%d,%b' % (seq, self.body[1:])
        return Message(
            seq, self.is_bson, body, self.topic, self.sender, self.start_time, self.end_time, arrival, self.tombstone
        )


def size_in_flight(drafts: list[Draft]) -> int:
    return sum([len(draft.body) for draft in drafts]) + len(drafts) * DRAFT_OVERHEAD


class Gap(NamedTuple):
    """Messages that a reader will not get, because retention or `qlen` took them. `endseq` is the last."""

    queue: str
    seq: int
    endseq: int

    @property
    def restored(self) -> bool:
        """Whether the store was restored from a backup here, so that what was published after that is lost."""
        return isinstance(self, Skipped)


class Skipped(Gap):
    """A gap with numbers that a restore has skipped."""

    __slots__ = ()


def size_in_memory(messages: list[Message]) -> int:
    return sum([len(message.body) + MESSAGE_OVERHEAD for message in messages])


def copies(messages: list[Message]) -> list[Message]:
    """Readers get these in place of messages that a store still holds, so that it does not keep what they convert."""
    return list(map(msgspec.structs.replace, messages))


def with_seq(document: bytes, seq: int) -> bytes:
    return _bson_front(len(document) + _SEQ_SIZE, _SEQ_ELEMENT, seq) + document[4:]


def server_draft(queue: str, kind: str, topic: str = "", data: object = None) -> Draft:
    """A message that the server itself writes, and so need not check."""
    fields = {"type": kind, "queue": queue, "topic": topic or None, "data": data}
    body = dump_json({name: value for name, value in fields.items() if value is not None})
    return Draft(queue, None, topic, "", "", "", kind == TOMBSTONE, False, body)


def same_content(one: Message, other: Message) -> bool:
    return one.body == other.body or same_fields(one.document(), other.document())


def same_fields(one: dict[str, Any], other: dict[str, Any]) -> bool:
    """Whether two messages are equal, apart from their sender and the order of their keys."""
    return _same(one | {"sender": ""}, other | {"sender": ""})


def _same(one: Any, other: Any) -> bool:
    if isinstance(one, dict) and isinstance(other, dict):
        return one.keys() == other.keys() and all(_same(value, other[key]) for key, value in one.items())
    if isinstance(one, list) and isinstance(other, list):
        return len(one) == len(other) and all(map(_same, one, other))
    if isinstance(one, float) and one != one:
        return isinstance(other, float) and other != other
    return isinstance(one, bool) == isinstance(other, bool) and bool(one == other)
