"""A quick way through the door for the usual batch, whose envelopes need no change.

It checks the batch a column at a time, in C. It only ever accepts: whatever it does not recognise
goes through `Intake`'s full check, a message at a time, which also finds the words for an error.
"""

from operator import attrgetter
from typing import Annotated, Any

import bson
import msgspec

from busserver.core.errors import Invalid
from busserver.core.names import check_names
from busserver.core.times import all_canonical

from .message import TOMBSTONE, Draft

_Text = Annotated[str, msgspec.Meta(min_length=1)]


class Envelope(msgspec.Struct, forbid_unknown_fields=True, gc=False):
    type: str
    queue: str
    data: Any
    topic: _Text = ""
    starttime: _Text = ""
    endtime: _Text = ""


_BESIDE_PAYLOAD = len(bson.encode({"data": b""}))
_BESIDE_TEXT = len(bson.encode({"": ""})) - len(bson.encode({}))
_Envelopes = list[Envelope]
_names = attrgetter("type", "queue", "topic")


def plain_envelopes(documents: list[Any]) -> list[Envelope] | None:
    try:
        envelopes = msgspec.convert(documents, _Envelopes)
        for names in set(map(_names, envelopes)):
            check_names(*names)
    except (msgspec.ValidationError, Invalid, TypeError):
        return None
    if any([each.data is None or each.type == "HEARTBEAT" for each in envelopes]):  # noqa: C419
        return None
    times = [each.starttime for each in envelopes] + [each.endtime for each in envelopes]
    if set(map(type, times)) != {str}:  # BSON's code type passes for a string
        return None
    return envelopes if all_canonical(list(filter(None, times))) else None


def least_size_if_binary(envelopes: list[Envelope]) -> int | None:
    """Their size as BSON, if their texts are ASCII and they hold nothing else. None unless each payload is binary."""
    payloads = [each.data for each in envelopes]
    if set(map(type, payloads)) != {bytes}:
        return None
    size = sum(map(len, payloads)) + len(payloads) * _BESIDE_PAYLOAD
    for name in ("type", "queue", "topic", "starttime", "endtime"):
        texts = list(filter(None, map(attrgetter(name), envelopes)))
        size += len("".join(texts)) + len(texts) * (len(name) + _BESIDE_TEXT)
    return size


def plain_drafts(envelopes: list[Envelope], sender: str, is_bson: bool, bodies: list[bytes]) -> list[Draft]:
    return [
        Draft(
            e.queue,
            None,
            e.topic,
            sender,
            e.starttime or e.endtime,
            e.endtime or e.starttime,
            e.type == TOMBSTONE,
            is_bson,
            body,
        )
        for e, body in zip(envelopes, bodies, strict=True)
    ]
