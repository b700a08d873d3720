"""A message as a document: httpmsgbus's fields, behind a few of our own at fixed offsets.

_id       the head that the writer saw, which is `seq` except after a jump; -1 - seq for a filled hole
_arrival  when the server took it
_key      the request's idempotency key, which is indexed; or, without one, `_try`: a random tag
_part     its index in the request's messages for this queue
_by       on the highest number of an insert, the server that made it; otherwise 0
"""

import struct

import bson
from bson.raw_bson import RawBSONDocument

from ...core.bsonio import OPTIONS, int32, rewrite
from ...core.message import TOMBSTONE, Message, with_seq

_PREFIX = struct.Struct("<i5sq10sq11s16s7si5sq")
_ID, _ARRIVAL, _PART, _BY = b"\x12_id\0", b"\x09_arrival\0", b"\x10_part\0", b"\x12_by\0"
_KEY, _TRY = (b"\x05" + name + b"\0" + int32(16) + b"\0" for name in (b"_key", b"_try"))
_FRONT = struct.Struct("<i5s8x10sq")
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


def to_messages(raw: bytes) -> list[Message]:
    """From concatenated documents."""
    bodies, arrivals, at = [], [], 0
    while at < len(raw):
        ours = raw.startswith(_SEQ, at + _PREFIX.size) and raw.startswith(_ARRIVAL, at + 17)
        if ours:
            size, _, _, arrival = _FRONT.unpack_from(raw, at)
            body = int32(size - _ADDED) + raw[at + _PREFIX.size : at + size]
        else:
            size = int.from_bytes(raw[at : at + 4], "little")
            body, arrival = _foreign(raw[at : at + size])
        bodies.append(body)
        arrivals.append(arrival)
        at += size
    return from_bodies(bodies, arrivals)


def from_bodies(bodies: list[bytes], arrivals: list[int]) -> list[Message]:
    messages = []
    for fields, body, arrival in zip(bson.decode_all(b"".join(bodies), OPTIONS), bodies, arrivals, strict=True):
        get = fields.get
        start, end = get("starttime", ""), get("endtime", "")
        tombstone = get("type") == TOMBSTONE
        messages.append(
            Message(
                int(fields["seq"]),
                get("topic", ""),
                get("sender", ""),
                start or end,
                end or start,
                arrival,
                tombstone,
                True,
                body,
            )
        )
    return messages


def _foreign(raw: bytes) -> tuple[bytes, int]:
    """The message in a document that httpmsgbus wrote, or that a tool has rewritten, and its arrival."""
    fields = bson.decode(raw, OPTIONS)
    without = {name for name, value in fields.items() if value is None or name.startswith("_") or name == "seq"}
    made = fields["_id"].generation_time.timestamp() * 1000 if isinstance(fields["_id"], bson.ObjectId) else 0
    return with_seq(rewrite(raw, {}, without), int(fields["seq"])), int(fields.get("_arrival", made))
