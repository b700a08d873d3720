"""Messages as a program sees them, and as they travel."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from datetime import date, datetime, time
from decimal import Decimal
from typing import Any, NamedTuple

import bson
from bson.codec_options import CodecOptions, DatetimeConversion

from busserver.core.errors import Invalid, NoState
from busserver.core.limits import MB
from busserver.core.messages.bsonio import REF, as_document, load_document, rewrite, split_documents
from busserver.core.messages.message import ARRIVAL_SIZE, Gap, Skipped
from busserver.core.times import parse_time

from .protocol import BusError, HttpRequest, Retries, Steps, encode, is_refusal, segment
from .values import name_of

Time = datetime | date | str | float | Decimal

BATCH_SIZE = MB
_OPTIONS: CodecOptions[dict[str, Any]] = CodecOptions(
    tz_aware=True, datetime_conversion=DatetimeConversion.DATETIME_AUTO
)


@dataclass(frozen=True, slots=True)
class Message:
    """A received message. `publish_many` takes these too, and leaves `queue`, `seq` and `sender` aside."""

    data: Any = None
    topic: str | None = None
    type: str = "MSG"
    starttime: datetime | None = None
    endtime: datetime | None = None
    queue: str = ""
    seq: int = -1
    sender: str | None = None
    extra: dict[str, Any] = field(default_factory=dict)  # other top-level fields


class Received(NamedTuple):
    """A message as the server sent it, before it is decoded for the caller."""

    fields: dict[str, Any]
    raw: bytes
    arrival: str | None = None  # it is in neither of the others

    def message(self) -> Message:
        extra = {name: value for name, value in self.fields.items() if value is not None}
        known = {name: extra.pop(name) for name in ("data", "topic", "type", "queue", "sender") if name in extra}
        times = {name: datetime.fromisoformat(extra.pop(name)) for name in ("starttime", "endtime") if name in extra}
        return Message(**known, **times, seq=int(extra.pop("seq")), extra=extra)  # type: ignore[arg-type]


def decode(body: bytes) -> list[Received]:
    try:
        decoded, originals = bson.decode_all(body, _OPTIONS), split_documents(body)
    except bson.InvalidBSON:
        raise BusError("the server's answer is not BSON") from None
    if REF in body:
        decoded = [load_document(raw, _OPTIONS) for raw in originals]
    return list(map(_received, decoded, originals))


def _received(fields: dict[str, Any], raw: bytes) -> Received:
    arrival = fields.pop("_arrival", None)
    if arrival is None:
        return Received(fields, raw)
    is_last = raw.endswith(b"_arrival\0", 0, -ARRIVAL_SIZE + 9)  # the first release has it in front
    return Received(
        fields, as_document(raw[4 : -ARRIVAL_SIZE - 1]) if is_last else rewrite(raw, {}, {"_arrival"}), arrival
    )


def wire_time(name: str, value: Time | None) -> str | None:
    if isinstance(value, date) and not isinstance(value, datetime):
        value = datetime.combine(value, time())
    elif isinstance(value, Decimal):
        value = float(value)
    try:
        return None if value is None else parse_time(name, value)
    except Invalid as error:
        raise BusError(str(error), 400) from None


def document(
    queue: str,
    data: Any,
    topic: str | None,
    type: str,
    starttime: Time | None = None,
    endtime: Time | None = None,
    extra: dict[str, Any] | None = None,
) -> bytes:
    if type == "HEARTBEAT":  # the server would acknowledge it, and store nothing
        raise BusError("type: 'HEARTBEAT' is reserved for the server", 400)
    times = {"starttime": wire_time("starttime", starttime), "endtime": wire_time("endtime", endtime)}
    fields = {**(extra or {}), "type": type, "queue": queue, "topic": topic, **times, "data": data}
    return encode({name: value for name, value in fields.items() if value is not None})


def documents(queue: str, items: Iterable[Any], topic: str | None, type: str) -> Iterator[bytes]:
    if isinstance(items, str | bytes | dict):
        raise TypeError("publish_many takes a list or an iterator of messages; use publish for one")
    for item in items:
        if isinstance(item, Message):
            yield document(queue, item.data, item.topic or topic, item.type, item.starttime, item.endtime, item.extra)
        else:
            yield document(queue, item, topic, type)


def batches(encoded: Iterable[bytes]) -> Iterator[list[bytes]]:
    """What was encoded before an error is still given, so that all before a bad message is stored."""
    batch: list[bytes] = []
    size = 0
    try:
        for each in encoded:
            if batch and size + len(each) > BATCH_SIZE:
                yield batch
                batch, size = [], 0
            batch.append(each)
            size += len(each)
    except BusError:
        if batch:
            yield batch
        raise
    if batch:
        yield batch


def last(queue: str, topic: str | None, patience: float) -> Steps[Any]:
    queue, topic = name_of(queue), name_of(topic)
    path = f"last/{segment(queue)}/{segment(topic or '')}"
    try:
        body = yield from Retries(patience).call(HttpRequest("GET", path, headers={"Accept": "application/bson"}))
    except BusError as error:
        if is_refusal(error, NoState):
            return None
        raise
    found = {message.topic or "": message for message in map(Received.message, decode(body))}
    return found if topic is None else found.get(topic)


def gap_in(notice: Received) -> Gap:
    kind = Skipped if notice.fields.get("restored") else Gap
    return kind(**notice.fields["gap"])


def describe_gap(gap: Gap) -> str:
    if gap.restored:
        cause = "the store was restored from a backup, and what was published after that is lost"
        return f"queue {gap.queue!r}: {cause}; it goes on at number {gap.endseq + 1}"
    return f"queue {gap.queue!r}: messages {gap.seq} to {gap.endseq} are gone"
