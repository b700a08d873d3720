"""The door: every message from outside is checked here, and becomes a `Draft`.

Accepted means deliverable, in both formats and from every store. Whatever could not be is refused.
"""

from collections.abc import Callable, Iterable
from operator import methodcaller
from typing import Any

import bson
import msgspec

from busserver.core.errors import Invalid, TooLarge, quoted
from busserver.core.limits import MAX_MESSAGE, MAX_SEQ, MB
from busserver.core.names import check_names, check_text
from busserver.core.times import DIGITS_AS_ZEROS, parse_time

from .bsonio import int32, load_bson, rewrite, split_documents, too_deep
from .jsonio import check_value, dump_json, load_json, whole_number
from .message import TOMBSTONE, Draft
from .quick import least_size_if_binary, plain_drafts, plain_envelopes

_PLAIN_FIELDS = frozenset(("type", "queue", "topic", "starttime", "endtime", "data"))
_ENVELOPE = ("type", "queue", "topic", "sender", "starttime", "endtime")
_LONG_NUMBER = b"0" * 19
_EMPTY_TIMESTAMP = bson.Timestamp(0, 0)
# JSON is nested no deeper than it has opening brackets.
_brackets = methodcaller("translate", None, bytes(set(range(256)) - set(b"[{")))
# BSON is less than eight times as large as compact JSON; an array of zeros comes closest.
_SURELY_FITS = MAX_MESSAGE // 8


class _Key:
    """A key of a JSON batch. It equals no other, so that a repeated key cannot hide a message."""

    __slots__ = ("text",)

    def __init__(self, _kind: type, text: str) -> None:
        self.text = text


_BATCH: "msgspec.json.Decoder[Any]" = msgspec.json.Decoder(dict[_Key, Any] | list[Any], dec_hook=_Key)


class Intake:
    """Turns one sender's bodies into drafts. A batch is checked whole before any of it is used."""

    def __init__(self, sender: str, max_nesting: int, keep_sender: bool = False) -> None:
        self._sender = sender
        self._max_nesting = max_nesting
        self._keep_sender = keep_sender

    def json_batch(self, text: bytes) -> list[Draft]:
        """From UTF-8 JSON: an object with numbered keys, an array, or one bare message."""
        batch = load_json(text, _BATCH)
        numbers, documents = (range(len(batch)), batch) if isinstance(batch, list) else _in_key_order(batch)
        risky = _may_not_fit_bson(text)
        if not risky and (drafts := self._plain_json(documents)):
            return drafts
        return _each(zip(numbers, documents, strict=True), lambda fields: self._from_json(fields, risky))

    def bson_batch(self, body: bytes) -> list[Draft]:
        documents, originals = load_bson(body), split_documents(body)
        return self._plain_bson(documents, originals) or _each(
            enumerate(zip(documents, originals, strict=True)), lambda pair: self._from_bson(*pair)
        )

    def _plain_json(self, documents: list[Any]) -> list[Draft] | None:
        envelopes = plain_envelopes(documents) if self._sender and len(documents) > 1 else None
        if not envelopes:
            return None
        ending = b',"sender":%b}' % dump_json(self._sender)
        try:
            bodies = [body[:-1] + ending for body in map(dump_json, documents)]
        except RecursionError:
            return None
        brackets = max(map(len, map(_brackets, bodies)))
        if brackets > self._max_nesting or max(map(len, bodies)) > _SURELY_FITS:
            return None
        return plain_drafts(envelopes, self._sender, False, bodies)

    def _plain_bson(self, documents: list[Any], originals: list[bytes]) -> list[Draft] | None:
        envelopes = plain_envelopes(documents) if self._sender and len(documents) > 1 else None
        if not envelopes or max(map(len, originals)) > _SURELY_FITS:
            return None
        # Of a key that occurs twice, pymongo shows the last value and MongoDB the first.
        # So every byte must be accounted for.
        size = sum(map(len, originals))
        if size != least_size_if_binary(envelopes) and (
            any(isinstance(each.data, bson.Timestamp) for each in envelopes)
            or any(too_deep(raw, self._max_nesting) for raw in originals)
            or not _encode_to(documents, size)
        ):
            return None
        ending = bson.encode({"sender": self._sender})[4:]
        growth = len(ending) - 1
        return plain_drafts(
            envelopes,
            self._sender,
            True,
            [b"".join((int32(len(raw) + growth), raw[4:-1], ending)) for raw in originals],
        )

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
        if not risky and len(_brackets(body)) > self._max_nesting:
            check_value(fields, self._max_nesting)
        if len(body) > _SURELY_FITS:
            _within_size(bson.encode(fields))
        return draft

    def _from_bson(self, fields: dict[str, Any], raw: bytes) -> Draft | None:
        as_sent = set(fields)
        draft = self._draft(fields, is_bson=True)
        if draft is None:
            return None
        if too_deep(raw, self._max_nesting):
            raise Invalid(f"nested more than {self._max_nesting} levels deep (max_nesting)")
        if any(type(value) is bson.Timestamp and value == _EMPTY_TIMESTAMP for value in fields.values()):
            raise Invalid("a top-level field holds an empty BSON timestamp, which MongoDB would overwrite")
        fields["sender"] = draft.sender
        envelope = {name: fields[name] for name in _ENVELOPE if fields.get(name)}
        draft.body = _within_size(rewrite(raw, envelope, {"sender", *(as_sent - fields.keys())}))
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
            queue, topic = check_names(*names)
        except TypeError:  # one of them cannot be a cache key, so it is no string
            queue, topic = check_names.__wrapped__(*names)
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
    return b"\\u0000" in text or _LONG_NUMBER in text.translate(DIGITS_AS_ZEROS)


def _encode_to(documents: list[Any], size: int) -> bool:
    """Whether decoding lost none of their bytes."""
    try:
        return sum(map(len, map(bson.encode, documents))) == size
    except (bson.errors.BSONError, ValueError, RecursionError):
        return False


def _within_size(document: bytes) -> bytes:
    if len(document) > MAX_MESSAGE:
        raise TooLarge(f"as BSON the message is larger than {MAX_MESSAGE // MB} MB, the limit for one message")
    return document


def _in_key_order(batch: dict[_Key, Any]) -> tuple[Iterable[int], list[Any]]:
    keys = [key.text for key in batch]
    if keys == list(map(str, range(len(keys)))):
        return range(len(keys)), list(batch.values())
    if "type" in keys or "queue" in keys:
        return [0], [dict(zip(keys, batch.values(), strict=True))]
    numbered: dict[int, Any] = {}
    for key, message in zip(keys, batch.values(), strict=True):
        if not (key.isascii() and key.isdigit() and len(key) < 19):
            raise Invalid(
                f"the key {quoted(key)} is not a message's number, and a bare message needs a type and a queue"
            )
        if int(key) in numbered:
            raise Invalid(f"message {int(key)}: its key occurs twice in the batch")
        numbered[int(key)] = message
    return sorted(numbered), [numbered[number] for number in sorted(numbered)]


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
