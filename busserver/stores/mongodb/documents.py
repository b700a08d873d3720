"""A message as a document: httpmsgbus's fields, behind a few of our own at fixed offsets.

_id       the head that the writer saw, which is `seq` except after a jump; -1 - seq for a filled hole
_arrival  when the server took it
_key      the request's idempotency key, which is indexed; or, without one, `_try`: a random tag
_part     its index in the request's messages for this queue
_by       on the highest number of an insert, the server that made it; otherwise 0
"""

import struct
from typing import NamedTuple

import bson
from bson.raw_bson import RawBSONDocument

from ...core.bsonio import OPTIONS, int32, rewrite
from ...core.message import TOMBSTONE, Message, with_seq
from ...core.store import Packed

_PREFIX = struct.Struct("<i5sq10sq11s16s7si5sq")
_ID, _ARRIVAL, _PART, _BY = b"\x12_id\0", b"\x09_arrival\0", b"\x10_part\0", b"\x12_by\0"
_KEY, _TRY = (b"\x05" + name + b"\0" + int32(16) + b"\0" for name in (b"_key", b"_try"))
_FRONT = struct.Struct("<i13x10sq51x5s")  # the size, `_arrival`, and the name of the first field after ours
_SEQ = b"\x12seq\0"
_ADDED = _PREFIX.size - 4

# For aggregations. httpmsgbus's documents have an ObjectId, which holds their time of arrival.
ARRIVAL = {"$toLong": {"$ifNull": ["$_arrival", {"$convert": {"input": "$_id", "to": "date", "onError": 0}}]}}
SIZE = {"$subtract": [{"$bsonSize": "$$ROOT"}, {"$cond": ["$_arrival", _ADDED, 0]}]}
START = {"$ifNull": ["$starttime", "$endtime"]}
END = {"$ifNull": ["$endtime", "$starttime"]}


def to_document(message: Message, claim: int, keyed: bool, tag: bytes, part: int, by: int) -> RawBSONDocument:
    body = message.bson()
    prefix = _PREFIX.pack(
        len(body) + _ADDED, _ID, claim, _ARRIVAL, message.arrival, _KEY if keyed else _TRY, tag, _PART, part, _BY, by
    )
    return RawBSONDocument(prefix + body[4:])


class Found(NamedTuple):
    """Documents as far as a replay needs them read."""

    bodies: list[bytes]
    arrivals: list[int]

    def seq(self, index: int) -> int:
        return int.from_bytes(self.bodies[index][9:17], "little")

    def messages(self) -> list[Message]:
        return from_bodies(self.bodies, self.arrivals)

    def lazily(self) -> list[Message] | Packed:
        if len(self.bodies) < 2 or len(numbers := range(self.seq(0), self.seq(-1) + 1)) != len(self.bodies):
            return self.messages()
        return Packed(numbers, b"".join(self.bodies), self.messages)


def from_documents(raw: bytes) -> Found:
    """From concatenated documents."""
    bodies, arrivals, at, front = [], [], 0, _FRONT.unpack_from
    padded, end = raw + bytes(_FRONT.size), len(raw)
    while at < end:
        size, name, arrival, first_field = front(padded, at)
        if name == _ARRIVAL and first_field == _SEQ:
            body = int32(size - _ADDED) + raw[at + _PREFIX.size : at + size]
        else:
            body, arrival = _foreign(raw[at : at + size])
        bodies.append(body)
        arrivals.append(arrival)
        at += size
    return Found(bodies, arrivals)


def from_bodies(bodies: list[bytes], arrivals: list[int]) -> list[Message]:
    messages = []
    for fields, body, arrival in zip(bson.decode_all(b"".join(bodies), OPTIONS), bodies, arrivals, strict=True):
        get = fields.get
        start, end = get("starttime", ""), get("endtime", "")
        tombstone = get("type") == TOMBSTONE
        seq, topic, sender = int(fields["seq"]), get("topic", ""), get("sender", "")
        messages.append(Message(seq, True, body, topic, sender, start or end, end or start, arrival, tombstone))
    return messages


def _foreign(raw: bytes) -> tuple[bytes, int]:
    """The message in a document that httpmsgbus wrote, or that a tool has rewritten, and its arrival."""
    fields = bson.decode(raw, OPTIONS)
    without = {name for name, value in fields.items() if value is None or name.startswith("_") or name == "seq"}
    made = fields["_id"].generation_time.timestamp() * 1000 if isinstance(fields["_id"], bson.ObjectId) else 0
    return with_seq(rewrite(raw, {}, without), int(fields["seq"])), int(fields.get("_arrival", made))
