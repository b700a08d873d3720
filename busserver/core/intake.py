"""The door: every message from outside is checked here, and becomes a `Draft`.

Accepted means deliverable, in both formats and from every store. Whatever could not be is refused.
"""

from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any

import bson
import msgspec

from .bsonio import check_nesting, int32, load_bson, rewrite, split_documents
from .errors import Invalid, TooLarge, quoted
from .jsonio import check_value, dump_json, load_json, whole_number
from .limits import MAX_MESSAGE, MAX_SEQ, MB
from .message import TOMBSTONE, Draft
from .names import check_queue, check_text
from .times import parse_time

_PLAIN_FIELDS = frozenset(("type", "queue", "topic", "starttime", "endtime", "data"))
_ENVELOPE = ("type", "queue", "topic", "sender", "starttime", "endtime")
_DIGITS_AS_ZEROS = bytes.maketrans(b"123456789", b"0" * 9)
_LONG_NUMBER = b"0" * 19
_EMPTY_TIMESTAMP = bytes(9)  # its name's terminator, and its value
# BSON is less than eight times as large as compact JSON; an array of zeros comes closest.
_SURELY_FITS = MAX_MESSAGE // 8


class _Key:
    """A key of a JSON batch. It equals no other, so that a repeated key cannot hide a message."""

    __slots__ = ("text",)

    def __init__(self, _kind: type, text: str) -> None:
        self.text = text


_BATCH: "msgspec.json.Decoder[Any]" = msgspec.json.Decoder(dict[_Key, Any] | list[Any], dec_hook=_Key)


@lru_cache(4096)
def _checked_names(kind: object, queue: object, topic: object) -> tuple[str, str]:
    if kind is None or kind == "":
        raise Invalid("type: a type is required")
    if check_text("type", kind) in ("EOF", "NEW_QUEUE"):
        raise Invalid(f"type: {quoted(kind)} is reserved for the server")
    return check_queue(queue), "" if topic is None else check_text("topic", topic)


class Intake:
    """Turns one sender's bodies into drafts. A batch is checked whole before any of it is used."""

    def __init__(self, sender: str, max_nesting: int, keep_sender: bool = False) -> None:
        self._sender = sender
        self._max_nesting = max_nesting
        self._keep_sender = keep_sender

    def json_batch(self, text: bytes) -> list[Draft]:
        """From UTF-8 JSON: an object with numbered keys, an array, or one bare message."""
        batch = load_json(text, _BATCH)
        messages = enumerate(batch) if isinstance(batch, list) else _in_key_order(batch)
        risky = _may_not_fit_bson(text)
        return _each(messages, lambda fields: self._from_json(fields, risky))

    def bson_batch(self, body: bytes) -> list[Draft]:
        sender = bson.encode({"sender": self._sender})[4:]
        documents = load_bson(body)
        originals = split_documents(body)
        return _each(enumerate(documents), lambda fields: self._from_bson(fields, next(originals), sender))

    def message(self, fields: dict[str, Any]) -> Draft:
        """From an envelope that an interface has put around a JSON value, or around bytes."""
        if isinstance(fields.get("data"), bytes):
            draft = self._draft(fields, is_bson=True)
            if draft:
                draft.body = _within_size(bson.encode(fields | {"sender": draft.sender}))
        else:
            draft = self._from_json(fields, risky=True)
        if draft is None:
            raise Invalid("type: 'HEARTBEAT' is reserved for the server")
        return draft

    def _from_json(self, fields: Any, risky: bool) -> Draft | None:
        if type(fields) is not dict:
            raise Invalid(f"expected an object, not {quoted(fields)}")
        draft = self._draft(fields, is_bson=False)
        if draft is None:
            return None
        if draft.sender:
            fields["sender"] = draft.sender
        if risky:
            check_value(fields, self._max_nesting)
        try:
            draft.body = body = dump_json(fields)
        except RecursionError:
            raise Invalid("the JSON is nested too deeply (max_nesting)") from None
        if not risky and body.count(b"{") + body.count(b"[") > self._max_nesting:
            check_value(fields, self._max_nesting)
        if len(body) > _SURELY_FITS:
            _within_size(bson.encode(fields))
        return draft

    def _from_bson(self, fields: dict[str, Any], raw: bytes, sender: bytes) -> Draft | None:
        as_sent = fields.copy()
        draft = self._draft(fields, is_bson=True)
        if draft is None:
            return None
        check_nesting(raw, self._max_nesting)
        if _EMPTY_TIMESTAMP in raw and bson.Timestamp(0, 0) in fields.values():
            raise Invalid("a top-level field holds an empty BSON timestamp, which MongoDB would overwrite")
        if fields == as_sent and draft.sender:
            body = b"".join((int32(len(raw) + len(sender) - 1), raw[4:-1], sender))
        else:
            fields["sender"] = draft.sender
            envelope = {name: fields[name] for name in _ENVELOPE if fields.get(name)}
            body = rewrite(raw, envelope, {"sender", *(as_sent.keys() - fields.keys())})
        draft.body = _within_size(body)
        return draft

    def _draft(self, fields: dict[str, Any], is_bson: bool) -> Draft | None:
        """Check the envelope, and leave `fields` as they are delivered, less `seq` and `sender`.

        The draft has no body yet. A heartbeat has no draft.
        """
        kind = fields.get("type")
        if kind == "HEARTBEAT":
            return None
        names = (kind, fields.get("queue"), fields.get("topic"))
        try:
            queue, topic = _checked_names(*names)
        except TypeError:  # one of them cannot be a cache key, so it is no string
            queue, topic = _checked_names.__wrapped__(*names)
        if None in fields.values():
            for name in [name for name, value in fields.items() if value is None]:
                del fields[name]
        if not topic:
            fields.pop("topic", None)
        seq, sender = (None, self._sender) if fields.keys() <= _PLAIN_FIELDS else self._other_fields(fields)
        start = end = ""
        if "starttime" in fields:
            start = fields["starttime"] = parse_time("starttime", fields["starttime"])
        if "endtime" in fields:
            end = fields["endtime"] = parse_time("endtime", fields["endtime"])
        return Draft(queue, seq, topic, sender, start or end, end or start, kind == TOMBSTONE, is_bson, b"")

    def _other_fields(self, fields: dict[str, Any]) -> tuple[int | None, str]:
        for name in fields:
            if name.startswith(("_", "$")):
                raise Invalid(f"{quoted(name)}: a top-level name may not begin with _ or $")
        seq = whole_number("seq", fields.pop("seq"), 0, MAX_SEQ) if "seq" in fields else None
        sender = fields.pop("sender", self._sender)
        return seq, check_text("sender", sender) if self._keep_sender else self._sender


def _may_not_fit_bson(text: bytes) -> bool:
    """False if no key can hold a NUL and no integer can pass 64 bits, so that none need be visited."""
    return b"\\u0000" in text or _LONG_NUMBER in text.translate(_DIGITS_AS_ZEROS)


def _within_size(document: bytes) -> bytes:
    if len(document) > MAX_MESSAGE:
        raise TooLarge(f"as BSON the message is larger than {MAX_MESSAGE // MB} MB, the limit for one message")
    return document


def _in_key_order(batch: dict[_Key, Any]) -> Iterable[tuple[int, Any]]:
    keys = [key.text for key in batch]
    if "type" in keys or "queue" in keys:
        return [(0, dict(zip(keys, batch.values(), strict=True)))]
    numbered: dict[int, Any] = {}
    for key, message in zip(keys, batch.values(), strict=True):
        if not (key.isascii() and key.isdigit() and len(key) < 19):
            raise Invalid(
                f"the key {quoted(key)} is not a message's number, and a bare message needs a type and a queue"
            )
        if int(key) in numbered:
            raise Invalid(f"message {int(key)}: its key occurs twice in the batch")
        numbered[int(key)] = message
    return sorted(numbered.items())


def _each(messages: Iterable[tuple[int, Any]], check: Callable[[Any], Draft | None]) -> list[Draft]:
    drafts = []
    for index, fields in messages:
        try:
            draft = check(fields)
        except Invalid as error:
            raise type(error)(f"message {index}: {error}") from None
        if draft is not None:
            drafts.append(draft)
    return drafts
