"""The quick check, for a batch of messages that are already in the form in which they are delivered.

`Intake` has the full check, which alone says what is allowed. Why the two agree:

- The quick check never refuses. It returns None for a batch that it does not recognise, and the
  full check then takes the whole batch.
- It recognises only a message in which the full check would find nothing to change: the usual
  fields, each once, none null or empty, with times in their one canonical spelling.
- It asks the same functions about what is left, which is the names, the number and the size.

So all that it does to a message is to add the sender, and to set aside the `seq` that is asked for.
A property test in `tests/core/messages` gives both checks the same batches, whole and damaged.
"""

import re
import struct
from functools import lru_cache
from operator import attrgetter
from typing import Annotated, Any

import bson
import msgspec

from busserver.core.errors import Invalid
from busserver.core.limits import MAX_MESSAGE, MAX_SEQ
from busserver.core.names import REMEMBERED_NAMES, check_names
from busserver.core.times import all_canonical

from .bsonio import as_document, int32, int32_at, load_bson, too_deep
from .jsonio import dump_json, dump_json_lines, may_be_too_deep, may_be_too_large
from .message import HEARTBEAT, TOMBSTONE, Draft

_Text = Annotated[str, msgspec.Meta(min_length=1)]


class _UsualJson(msgspec.Struct, forbid_unknown_fields=True, gc=False):
    """The fields of the usual JSON message. msgspec checks a whole batch against this in one call."""

    type: str
    queue: str
    data: Any
    topic: _Text = ""
    starttime: _Text = ""
    endtime: _Text = ""


_UsualBatch = list[_UsualJson]
_names_of = attrgetter("type", "queue", "topic")


def json_drafts(documents: list[Any], sender: str, max_nesting: int) -> list[Draft] | None:
    """From decoded JSON that BSON can hold too."""
    try:
        messages = msgspec.convert(documents, _UsualBatch)
        for names in set(map(_names_of, messages)):
            check_names(*names)
        lines = dump_json_lines(documents)
    except (msgspec.ValidationError, Invalid, RecursionError):
        return None
    ending = b',"sender":%b}' % dump_json(sender)
    bodies = [line[:-1] + ending for line in lines.split(b"\n")[:-1]]
    if [each for each in messages if each.data is None or each.type == HEARTBEAT]:
        return None
    if may_be_too_deep(lines, max_nesting) or may_be_too_large(max(bodies, key=len)):
        return None
    return _if_times_are_canonical(
        [
            Draft(
                each.queue, None, each.topic, sender, each.starttime or each.endtime, each.endtime or each.starttime,
                each.type == TOMBSTONE, False, body,
            )
            for each, body in zip(messages, bodies, strict=True)
        ]
    )  # fmt: skip


# The usual BSON message up to its data, with the fields in the order that HMB's clients and ours send them.
# An element is a byte for its type, its name, a zero, and its value. See bsonspec.org.
_usual_bson = re.compile(
    rb"""
    .{4}                                                                 # the document's size
    ( (?: \x02 (?:type|queue|topic) \0 .{4} [^\0]{1,256}+ \0 ){2,3}+ )   # strings, which `_checked_names` reads
    ( \x12 seq \0 .{8} | \x10 seq \0 .{4} | )                            # all that follows is kept as it is
    (?: \x02 starttime \0 \x1c\0\0\0 (.{27}) \0 | )
    (?: \x02 endtime \0 \x1c\0\0\0 (.{27}) \0 | )
    (?: \x05 data \0 (?=.{4}\0) | [\x02\x03\x04] data \0 )               # plain binary; or a string, object or array
    """,
    re.VERBOSE | re.DOTALL,
).match
_BINARY, _BEFORE_DATA, _BEFORE_SEQ = 5, len(b"\x05data\0"), len(b"\x12seq\0")
# The data's value begins with a length. It takes this many bytes more than that says, by its type.
_BEYOND_LENGTH = {_BINARY: 5, 2: 4, 3: 0, 4: 0}
_UPSTREAM = b"\x03upstream\0"


def bson_drafts(body: bytes, sender: str, max_nesting: int) -> list[Draft] | None:
    """From documents end to end. Binary data is not looked into, so waveforms are never decoded."""
    drafts, structured, at, stop = [], [], 0, len(body)
    ending = bson.encode({"sender": sender})[4:]  # its element, and the zero that ends a document
    join, growth = b"".join, len(ending) - 1
    try:
        while at < stop:
            if not (found := _usual_bson(body, at)):
                return None
            names, asked, start_time, end_time = found.groups(b"")
            (size,), data_at = int32_at(body, at), found.end()
            kind, final_zero = body[data_at - _BEFORE_DATA], at + size - 1
            data_end = data_at + int32_at(body, data_at)[0] + _BEYOND_LENGTH[kind]
            if not data_at + 5 <= data_end <= final_zero or body[final_zero]:
                return None
            if data_end != final_zero:
                if not _is_upstream(rest := body[data_end:final_zero]):
                    return None
                structured.append(as_document(rest))
            if kind != _BINARY:
                structured.append(body[at : final_zero + 1])
            seq, kept = None, body[at + 4 : final_zero]
            if asked:
                seq = int.from_bytes(asked[_BEFORE_SEQ:], "little", signed=True)
                size, kept = size - len(asked), names + body[found.end(2) : final_zero]
            if size + growth > MAX_MESSAGE or (seq and not 0 <= seq <= MAX_SEQ):
                return None
            queue, topic, is_tombstone = _checked_names(names)
            drafts.append(
                Draft(
                    queue, seq, topic, sender, (start_time or end_time).decode(), (end_time or start_time).decode(),
                    is_tombstone, True, join((int32(size + growth), kept, ending)),
                )
            )  # fmt: skip
            at = final_zero + 1
        load_bson(join(structured))  # it raises unless their data is valid
    except (Invalid, UnicodeDecodeError, IndexError, struct.error):
        return None
    return None if any(too_deep(raw, max_nesting) for raw in structured) else _if_times_are_canonical(drafts)


def _is_upstream(rest: bytes) -> bool:
    """Whether all that follows the data is the object that a relay from SeedLink adds to each record."""
    return rest.startswith(_UPSTREAM) and int32_at(rest, len(_UPSTREAM))[0] == len(rest) - len(_UPSTREAM)


@lru_cache(REMEMBERED_NAMES)
def _checked_names(elements: bytes) -> tuple[str, str, bool]:
    """The queue, the topic, and whether the message is a tombstone."""
    document = as_document(elements)
    (fields,) = load_bson(document)
    if bson.encode(fields) != document or fields.get("type") == HEARTBEAT:
        raise Invalid("a field occurs twice, or it is a heartbeat")
    queue, topic = check_names.__wrapped__(fields.get("type"), fields.get("queue"), fields.get("topic"))
    return queue, topic, fields["type"] == TOMBSTONE


def _if_times_are_canonical(drafts: list[Draft]) -> list[Draft] | None:
    times = [draft.start_time for draft in drafts] + [draft.end_time for draft in drafts]
    return drafts if all_canonical(list(filter(None, times))) else None
