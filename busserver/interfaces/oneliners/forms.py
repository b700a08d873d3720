"""The forms of `/sub`: a message a line, BSON documents, and server-sent events with ids to resume from.

An id has a part for each queue, in the URL's order: the last number that the reader has passed.
While state is being sent, `~` and the number where the live messages begin follow it.
With `since`, the id ends in `@` and that time, because a duration would mean a later one on resuming.
With `until`, it then has `-` and that time.
"""

import re
from collections.abc import Callable
from typing import NamedTuple

import bson

from busserver.core.errors import Invalid, Refusal, quoted
from busserver.core.messages.jsonio import dump_json
from busserver.core.messages.message import Message
from busserver.core.reading.reader import Delivery, Reader
from busserver.core.reading.run import Run
from busserver.core.reading.subscription import Subscription
from busserver.web.following import error_fields, gap_notice, joined, on_one_line
from busserver.web.schemas import BSON

FINISHED = "end"
_ARRIVALS = re.compile(r"([0-9]{0,14})(?:-([0-9]{1,15}))?")
_PART = re.compile(r"(-1|[0-9]{1,18})(?:~([0-9]{1,18}))?")


class EventIdPart(NamedTuple):
    """One queue's part of an event id."""

    seq: int  # the next number
    state_until: int

    def __bytes__(self) -> bytes:
        return b"%d~%d" % (self.seq - 1, self.state_until) if self.seq < self.state_until else b"%d" % (self.seq - 1)


def parse_event_id(text: str, queues: int) -> tuple[list[EventIdPart], int | None, int | None]:
    """Each queue's position, `since` and `until`."""
    positions, _, rest = text.partition("@")
    parts, arrivals = [_PART.fullmatch(part) for part in positions.split(",")], _ARRIVALS.fullmatch(rest)
    if len(parts) != queues or not all(parts) or not arrivals:
        raise Invalid(f"Last-Event-ID: {quoted(text)} is not an id from a stream of {queues} queue(s)")
    since, until = (int(each) if each else None for each in arrivals.groups())
    return [EventIdPart(int(part[1]) + 1, int(part[2] or 0)) for part in parts if part], since, until


class JsonLines:
    """A JSON message a line. A response makes one form, and keeps it."""

    content_type = "application/x-ndjson"
    growth = 1  # at most how many times larger than the messages their output is, roughly
    _opening: tuple[bytes, ...] = ()
    _ending = b"\n"

    def __init__(self, arrival: bool) -> None:
        self._text: Callable[[Message], bytes] = _json_with_arrival if arrival else _json

    def open_with(self, notice: dict[str, object]) -> None:
        self._opening = (self._notice(notice),)

    def opening(self) -> list[bytes]:
        return list(self._opening)

    def encode(self, deliveries: list[Delivery]) -> list[bytes]:
        pieces = []
        for _, _, content in deliveries:
            if isinstance(content, Run):
                pieces += content.shared((JsonLines, self._text), self._whole)
            else:
                pieces.append(self._notice(gap_notice(content)))
        return pieces

    def _whole(self, run: Run) -> list[bytes]:
        return joined(run, [piece for text in map(self._text, run.messages) for piece in (text, self._ending)])

    def _notice(self, fields: dict[str, object]) -> bytes:
        return _notice_json(fields) + b"\n"

    def heartbeat(self) -> bytes:
        return b" "

    def error(self, error: Refusal) -> bytes:
        return self._notice(error_fields(error))

    def closing(self) -> list[bytes]:
        return []


class Documents(JsonLines):
    """BSON documents end to end."""

    content_type = BSON
    _ending = b""

    def __init__(self, arrival: bool) -> None:
        self._text = Message.bson_with_arrival if arrival else Message.bson

    def _notice(self, fields: dict[str, object]) -> bytes:
        return bson.encode(fields)

    def heartbeat(self) -> bytes:
        return self._notice({"type": "HEARTBEAT"})


def _notice_json(fields: dict[str, object]) -> bytes:
    return on_one_line(dump_json(fields))


def _json(message: Message) -> bytes:
    return on_one_line(message.json())


def _json_with_arrival(message: Message) -> bytes:
    return on_one_line(message.json_with_arrival())


class Events:
    """Server-sent events. It keeps the positions that the next id is made from."""

    content_type = "text/event-stream; charset=utf-8"

    def __init__(self, reader: Reader, arrival: bool) -> None:
        self._text = _json_with_arrival if arrival else _json
        self._parts = {
            each: bytes(EventIdPart(each.cursor, each.state_until)) for each in reader.subscriptions.values()
        }
        selector = next(iter(self._parts)).options.selector
        self._arrivals = b"" if selector.bounds.since is None else b"@%d" % selector.bounds.since
        if selector.until is not None:
            self._arrivals = b"%b-%d" % (self._arrivals or b"@", selector.until)
        self.growth = 1 + len(self._parts) // 4  # each event has an id, with a part for each queue

    def id(self) -> bytes:
        return b",".join(self._parts.values()) + self._arrivals

    def opening(self) -> list[bytes]:
        """An id without an event, so that a connection lost before the first message resumes from here."""
        return [b"id: %b\n\n" % self.id()]

    def encode(self, deliveries: list[Delivery]) -> list[bytes]:
        pieces = []
        for subscription, start_seq, content in deliveries:
            if not isinstance(content, Run):
                self._parts[subscription] = b"%d" % content.endseq
                pieces.append(b"id: %b\nevent: gap\ndata: %b\n\n" % (self.id(), _notice_json(gap_notice(content))))
            elif len(self._parts) == 1 and not self._arrivals and start_seq >= subscription.state_until:
                pieces += content.shared((Events, self._text), self._shared_events)
            else:
                pieces += self._own_events(subscription, content)
        return pieces

    def _shared_events(self, run: Run) -> list[bytes]:
        return joined(
            run, [piece for m in run.messages for piece in (b"id: %d\ndata: " % m.seq, self._text(m), b"\n\n")]
        )

    def _own_events(self, subscription: Subscription, run: Run) -> list[bytes]:
        pieces = []
        for message in run.messages:
            self._parts[subscription] = bytes(EventIdPart(message.seq + 1, subscription.state_until))
            pieces += [b"id: %b\ndata: " % self.id(), self._text(message), b"\n\n"]
        return pieces

    def heartbeat(self) -> bytes:
        return b":\n\n"

    def error(self, error: Refusal) -> bytes:
        """With the id that ends it, because reconnecting would only meet the same."""
        return b"id: %b\nevent: error\ndata: %b\n\n" % (FINISHED.encode(), _notice_json(error_fields(error)))

    def closing(self) -> list[bytes]:
        """An EventSource always reconnects. With this id it is told not to."""
        return [b"id: %b\n\n" % FINISHED.encode()]
