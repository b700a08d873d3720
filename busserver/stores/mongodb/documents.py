"""A link as a document. A message has httpmsgbus's fields, behind these of our own:

_id       its queue, a /, and the number of the link
_arrival  when the server took it
_key      the request's idempotency key, which is indexed; or, without one, `_try`: a random tag
_part     its index in the request's messages for this queue
_size     its bytes, without these fields
_fill     whether it filled a hole
_by       on the last link that an insert adds to a queue, the server that made it; otherwise 0
_summary  the queue's `Summary` from this link on, as a MessagePack array

A link that is not a message has only `_id`, `_by` and `_summary`.
"""

import struct
from typing import NamedTuple

import bson
import msgspec
from bson.raw_bson import RawBSONDocument

from busserver.core.limits import MB
from busserver.core.messages.bsonio import OPTIONS, int32, rewrite
from busserver.core.messages.message import TOMBSTONE, Message, with_seq
from busserver.core.storage.store import Packed
from busserver.core.storage.summary import Summary

from .chain import LINK_DIGITS

# The documents are put together, and taken apart, as bytes: a message keeps the bytes that it came with.
_BEFORE_ID = struct.Struct("<i5si")  # the document's size, and `_id` up to its text
_AFTER_ID = struct.Struct("<x10sq11s16s7si7si7s?5sq10six")  # from the end of that text up to the summary's bytes
_ID, _ARRIVAL, _PART, _SIZE = b"\x02_id\0", b"\x09_arrival\0", b"\x10_part\0", b"\x10_size\0"
_FILL, _BY, _SUMMARY, _SEQ = b"\x08_fill\0", b"\x12_by\0", b"\x05_summary\0", b"\x12seq\0"
_KEY, _TRY = (b"\x05" + name + b"\0" + int32(16) + b"\0" for name in (b"_key", b"_try"))
_FIXED_SIZE = _BEFORE_ID.size + _AFTER_ID.size - 4  # of all that we add, without the id's text and the summary
_SIZES = struct.Struct("<i5xi").unpack_from  # of the document, and of its id
_WHAT_READERS_NEED = struct.Struct("<x10sq38x7si7x?").unpack_from  # of `_AFTER_ID`

pack_summary = msgspec.msgpack.Encoder().encode
unpack_summary = msgspec.msgpack.Decoder(Summary).decode


class Origin(NamedTuple):
    """Which request a message belongs to."""

    tag: bytes
    is_key: bool  # the tag is an idempotency key, and not a random one
    part: int


def message_document(id: str, message: Message, origin: Origin, summary: Summary, by: int) -> RawBSONDocument:
    body, text, packed = message.bson(), id.encode(), pack_summary(summary)
    before = _BEFORE_ID.pack(len(body) + len(text) + len(packed) + _FIXED_SIZE, _ID, len(text) + 1)
    after = _AFTER_ID.pack(
        _ARRIVAL, message.arrival, _KEY if origin.is_key else _TRY, origin.tag, _PART, origin.part, _SIZE, len(body),
        _FILL, message.seq + 1 < summary.head, _BY, by, _SUMMARY, len(packed),
    )  # fmt: skip
    return RawBSONDocument(b"".join((before, text, after, packed, body[4:])))


def amendment_document(id: str, summary: Summary, by: int) -> RawBSONDocument:
    return RawBSONDocument(bson.encode({"_id": id, "_by": bson.Int64(by), "_summary": pack_summary(summary)}))


class Found:
    """One queue's messages out of a reply, as far as a replay needs them read."""

    __slots__ = ("arrivals", "bodies", "has_fills", "ids")

    def __init__(self) -> None:
        self.ids: list[bytes] = []
        self.bodies: list[bytes] = []
        self.arrivals: list[int] = []
        self.has_fills = False

    def seq(self, index: int) -> int:
        return int.from_bytes(self.bodies[index][9:17], "little")

    def leave_out_below(self, id: str) -> None:
        lowest = id.encode()
        if self.ids and min(self.ids) < lowest:
            kept = [index for index, each in enumerate(self.ids) if each >= lowest]
            self.ids = [self.ids[index] for index in kept]
            self.bodies = [self.bodies[index] for index in kept]
            self.arrivals = [self.arrivals[index] for index in kept]

    def messages(self) -> list[Message]:
        return from_bodies(self.bodies, self.arrivals)

    def lazily(self) -> list[Message] | Packed:
        if len(self.bodies) < 2 or len(numbers := range(self.seq(0), self.seq(-1) + 1)) != len(self.bodies):
            return self.messages()
        return Packed(numbers, b"".join(self.bodies), self.messages)


def from_documents(raw: bytes) -> dict[str, Found]:
    """From concatenated messages, in which each queue's lie together."""
    by_queue: dict[str, Found] = {}
    at, length, prefix, found = 0, len(raw), b"/", Found()
    while at < length:
        size, id_size = _SIZES(raw, at)
        id_end, next_document = at + _BEFORE_ID.size + id_size - 1, at + size
        id = raw[at + _BEFORE_ID.size : id_end]
        if not id.startswith(prefix):
            prefix = id[:-LINK_DIGITS]
            found = by_queue[prefix[:-1].decode()] = Found()
        arrival_name, arrival, size_name, body_size, is_fill = _WHAT_READERS_NEED(raw, id_end)
        fields_at = next_document - body_size + 4
        fields = raw[fields_at:next_document]
        if arrival_name == _ARRIVAL and size_name == _SIZE and fields_at > id_end and fields.startswith(_SEQ):
            body = int32(body_size) + fields
        else:  # a tool has rewritten it, or maintenance has removed its data
            (body, arrival), is_fill = from_any_document(raw[at:next_document]), True
        found.ids.append(id)
        found.bodies.append(body)
        found.arrivals.append(arrival)
        found.has_fills |= is_fill
        at = next_document
    return by_queue


def from_bodies(bodies: list[bytes], arrivals: list[int]) -> list[Message]:
    messages = []
    envelopes = [body if len(body) < MB else rewrite(body, {}, {"data"}) for body in bodies]
    for fields, body, arrival in zip(bson.decode_all(b"".join(envelopes), OPTIONS), bodies, arrivals, strict=True):
        get = fields.get
        start_time, end_time = get("starttime", ""), get("endtime", "")
        tombstone = get("type") == TOMBSTONE
        seq, topic, sender = int(fields["seq"]), get("topic", ""), get("sender", "")
        messages.append(
            Message(seq, True, body, topic, sender, start_time or end_time, end_time or start_time, arrival, tombstone)
        )
    return messages


def from_any_document(raw: bytes) -> tuple[bytes, int]:
    """The message in a document of any layout, and its arrival. httpmsgbus's have that in their ObjectId."""
    fields = bson.decode(raw, OPTIONS)
    without = {name for name, value in fields.items() if value is None or name.startswith("_") or name == "seq"}
    made = fields["_id"].generation_time.timestamp() * 1000 if isinstance(fields["_id"], bson.ObjectId) else 0
    return with_seq(rewrite(raw, {}, without), int(fields["seq"])), int(fields.get("_arrival", made))
