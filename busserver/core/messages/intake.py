"""Every message from outside is checked here, and becomes a `Draft`.

Accepted means deliverable, in both formats and from every store. Whatever could not be is refused.
This is the full check, a message at a time. `quick.py` has a short cut for batches that it would not change.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import bson

from busserver.core.errors import Invalid, TooLarge, quoted
from busserver.core.limits import MAX_MESSAGE, MAX_SEQ, MB, Limits, past_limit
from busserver.core.names import NOT_IN_A_QUEUE, check_names, check_text, escaped
from busserver.core.times import parse_time

from . import quick
from .bsonio import LENIENT, load_bson, rewrite, split_documents, too_deep, with_utf8_text
from .census import check_containers, fewest_elements
from .jsonbatch import load_batch
from .jsonio import check_value, dump_json, may_be_too_deep, may_be_too_large, may_not_fit_bson, whole_number
from .jsonpieces import bson_in_pieces, has_many_members
from .message import DRAFT_OVERHEAD, HEARTBEAT, TOMBSTONE, Draft

_MSEED = "MSEED"
_USUAL_FIELDS = frozenset(("type", "queue", "topic", "starttime", "endtime", "data"))
_ENVELOPE = ("type", "queue", "topic", "sender", "starttime", "endtime")
# JSON with more is not encoded just to find its size. As BSON an element takes about seven bytes or more.
_MOST_ELEMENTS = MAX_MESSAGE // 7
_QUICK_AT_ONCE = 2000  # messages, so that each of its calls into C is short
_EMPTY_TIMESTAMP = bson.Timestamp(0, 0)


class Intake:
    """Turns one sender's bodies into drafts. A handler makes one for its request.

    A batch is checked whole before any of it is used. `sender` is never empty. With `keep_sender`, a
    message may name another, or none.
    """

    def __init__(self, sender: str, limits: Limits, keep_sender: bool = False) -> None:
        self._sender = sender
        self._limits = limits
        self._max_nesting = limits.max_nesting
        self._keep_sender = keep_sender
        # The queue of each message that was mended, for the log.
        self.transcoded: list[str] = []
        self.escaped: list[str] = []

    def json_batch(self, text: bytes) -> list[Draft]:
        """From UTF-8."""
        check_containers(text, self._limits.most_containers)
        indexes, documents = load_batch(text)
        check_batch_size(len(documents) * (DRAFT_OVERHEAD + len(self._sender)), self._limits)
        visit_values = may_not_fit_bson(text)
        check = partial(self._from_json, visit_values=visit_values)
        if len(documents) == 1 or visit_values:  # the quick check is not worth a try
            return _each(zip(indexes, documents, strict=True), check)
        drafts: list[Draft] = []
        for at in range(0, len(documents), _QUICK_AT_ONCE):
            some = documents[at : at + _QUICK_AT_ONCE]
            checked = quick.json_drafts(some, self._sender, self._max_nesting)
            drafts += checked or _each(zip(indexes[at:], some, strict=False), check)
        return drafts

    def bson_batch(self, body: bytes, first_index: int = 0) -> list[Draft]:
        if drafts := quick.bson_drafts(body, self._sender, self._max_nesting):
            return drafts
        try:
            documents = zip(load_bson(body), split_documents(body), strict=True)
        except Invalid:
            load_bson(body, LENIENT)  # it raises, unless the fault was only in the text
            return _each(enumerate(split_documents(body), first_index), self._from_latin_1)
        return _each(enumerate(documents, first_index), lambda pair: self._from_bson(*pair))

    def message(self, fields: dict[str, Any]) -> Draft:
        """From an envelope that an interface has put around a JSON value, or around bytes."""
        if isinstance(fields.get("data"), bytes):
            draft = self._draft(fields, is_bson=True)
            if draft:
                draft.body = _within_size(bson.encode(fields | {"sender": draft.sender}))
        else:
            draft = self._from_json(fields, visit_values=True)
        if draft is None:
            raise Invalid("type: 'HEARTBEAT' is reserved for the server")
        return draft

    def _from_json(self, fields: Any, visit_values: bool) -> Draft | None:
        if type(fields) is not dict:
            raise Invalid(f"expected an object, not {quoted(fields)}")
        draft = self._draft(fields, is_bson=False)
        if draft is None:
            return None
        if draft.sender:
            fields["sender"] = draft.sender
        if visit_values:
            check_value(fields, self._max_nesting)
        try:
            draft.body = body = dump_json(fields)
        except RecursionError:
            raise past_limit("max_nesting", "the JSON is nested too deeply") from None
        if not visit_values and may_be_too_deep(body, self._max_nesting):
            check_value(fields, self._max_nesting)
        if may_be_too_large(body):
            if fewest_elements(body) > _MOST_ELEMENTS:
                raise _too_large()
            _within_size(bson_in_pieces(body) if has_many_members(body) else bson.encode(fields))
        return draft

    def _from_latin_1(self, raw: bytes) -> Draft | None:
        self._check_depth(raw)
        mended = with_utf8_text(raw)
        draft = self._from_bson(load_bson(mended)[0], mended)
        if draft and mended != raw:
            self.transcoded.append(draft.queue)
        return draft

    def _check_depth(self, raw: bytes) -> None:
        if too_deep(raw, self._max_nesting):
            raise past_limit("max_nesting", f"nested more than {self._max_nesting} levels deep")

    def _from_bson(self, fields: dict[str, Any], raw: bytes) -> Draft | None:
        as_sent = set(fields)
        draft = self._draft(fields, is_bson=True)
        if draft is None:
            return None
        self._check_depth(raw)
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
        if kind == HEARTBEAT:
            return None
        names = (kind, fields.get("queue"), fields.get("topic"))
        try:
            queue, topic = check_names(*names)
        except TypeError:  # one of them cannot be a cache key, so it is no string
            queue, topic = check_names.__wrapped__(*names)
        except Invalid:
            if kind != _MSEED:
                raise
            queue, topic = self._escape_names(fields)
        if None in fields.values():
            for name in [name for name, value in fields.items() if value is None]:
                del fields[name]
        if not topic:
            fields.pop("topic", None)
        seq, sender = (None, self._sender) if fields.keys() <= _USUAL_FIELDS else self._other_fields(fields)
        start_time = end_time = ""
        if "starttime" in fields:
            start_time = fields["starttime"] = parse_time("starttime", fields["starttime"])
        if "endtime" in fields:
            end_time = fields["endtime"] = parse_time("endtime", fields["endtime"])
        return Draft(
            queue, seq, topic, sender, start_time or end_time, end_time or start_time, kind == TOMBSTONE, is_bson, b""
        )

    def _escape_names(self, fields: dict[str, Any]) -> tuple[str, str]:
        """They come from a record's header. A feeder would retry a refusal for ever, and so stop every station."""
        queue, topic = check_names(_MSEED, escaped(fields.get("queue"), NOT_IN_A_QUEUE), escaped(fields.get("topic")))
        fields |= {"queue": queue, "topic": topic}
        self.escaped.append(queue)
        return queue, topic

    def _other_fields(self, fields: dict[str, Any]) -> tuple[int | None, str]:
        for name in fields:
            if name.startswith(("_", "$")):
                raise Invalid(f"{quoted(name)}: a top-level name may not begin with _ or $")
        seq = whole_number("seq", fields.pop("seq"), 0, MAX_SEQ) if "seq" in fields else None
        sender = fields.pop("sender", self._sender)
        return seq, check_text("sender", sender) if self._keep_sender else self._sender


def check_batch_size(size: int, limits: Limits) -> None:
    """`size` is as `size_in_flight` gives it, for some or all of one request's messages."""
    if size > limits.most_expanded_bytes:
        raise past_limit(
            "max_expanded",
            f"the messages would take more than {limits.most_expanded_bytes // MB} MB, "
            f"counting {DRAFT_OVERHEAD} bytes more for each",
            advice="send fewer at a time",
        )


def _too_large() -> TooLarge:
    return TooLarge(f"as BSON the message is larger than {MAX_MESSAGE // MB} MB, the limit for one message")


def _within_size(document: bytes) -> bytes:
    if len(document) > MAX_MESSAGE:
        raise _too_large()
    return document


def _each(messages: Iterable[tuple[int, Any]], check: Callable[[Any], Draft | None]) -> list[Draft]:
    drafts = []
    for index, fields in messages:
        try:
            draft = check(fields)
        except Invalid as error:
            raise error.reworded(f"message {index}: {error}") from None
        if draft is not None:
            drafts.append(draft)
    return drafts
