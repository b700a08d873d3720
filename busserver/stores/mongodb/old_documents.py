"""A document of format 1 or of httpmsgbus, as a message. httpmsgbus stored much that our intake would refuse."""

from typing import Any

import bson

from busserver.core.errors import Invalid
from busserver.core.limits import KB, MB
from busserver.core.messages.bsonio import LENIENT, OPTIONS, rewrite
from busserver.core.messages.jsonio import whole_number
from busserver.core.messages.message import Message, with_seq
from busserver.core.times import parse_time

from .documents import Origin, from_any_document, from_bodies

# MongoDB's limit for a document, less the fields that we add.
_LARGEST = 16 * MB - 4 * KB


def number_of(raw: bytes) -> Any:
    """Of a document that was found by its number."""
    return bson.decode(raw, LENIENT)["seq"]


def as_message(queue: str, raw: bytes) -> tuple[Message, Origin]:
    """Raises `Invalid` if it cannot be one."""
    try:
        fields = bson.decode(raw, OPTIONS)
    except bson.InvalidBSON:  # SeisComP sends Latin-1
        fields = bson.decode(raw, LENIENT)
        raw = bson.encode(fields)
    whole_number("seq", fields["seq"], 0, 2**62)
    body, arrival = from_any_document(raw)
    if corrections := _corrections(queue, fields):
        body = with_seq(rewrite(body, corrections, {"seq"}), int(fields["seq"]))
    if len(body) > _LARGEST:
        raise Invalid("it is too close to MongoDB's limit of 16 MB")
    key = fields.get("_key")
    return from_bodies([body], [arrival])[0], Origin(key or bytes(16), key is not None, fields.get("_part", 0))


def _corrections(queue: str, fields: dict[str, Any]) -> dict[str, str]:
    """The fields of the envelope that must change."""
    proper = {"queue": queue}  # its collection may have been renamed, and now only this says where it belongs
    for name in ("topic", "sender"):
        if fields.get(name) is not None:
            proper[name] = str(fields[name])
    for name in ("starttime", "endtime"):
        if fields.get(name) not in (None, ""):
            proper[name] = parse_time(name, fields[name])
    return {name: value for name, value in proper.items() if value != fields.get(name)}
