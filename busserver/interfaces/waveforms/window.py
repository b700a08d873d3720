"""The work on one request's messages. All of it runs in a thread."""

from typing import TYPE_CHECKING, Any, NamedTuple

from busserver.core.errors import Invalid
from busserver.core.messages.message import Message
from busserver.core.times import time_at
from busserver.miniseed.decoding import Segment, decode, header
from busserver.miniseed.stored import record_in

if TYPE_CHECKING:
    from busserver.miniseed.traces import Trace

MOST_TRACES, _MOST_DAMAGED = 100, 100


class Window(NamedTuple):
    """What a request asks for, and what the queue has of its topics. Times are Unix microseconds."""

    start: int
    end: int
    latest: int | None  # the end of the newest record
    extents: dict[str, tuple[int, int]]  # each topic's earliest start and latest end


class _Decoded(NamedTuple):
    """Some messages of one topic."""

    topic: str
    segments: list[Segment]
    sound: list[tuple[int, bytes]]  # each record with its number
    damaged: list[tuple[Message, str]]  # each with the cause


def _decode(messages: list[Message]) -> list[_Decoded]:
    by_topic: dict[str, list[tuple[Message, bytes]]] = {}
    for message in messages:
        if (raw := record_in(message)) is not None:
            by_topic.setdefault(message.topic, []).append((message, raw))
    decoded = []
    for topic, own in by_topic.items():
        segments, causes = decode([raw for _, raw in own])
        sound = [(message.seq, raw) for index, (message, raw) in enumerate(own) if index not in causes]
        decoded.append(_Decoded(topic, segments, sound, [(own[index][0], cause) for index, cause in causes.items()]))
    return decoded


def sound_records(messages: list[Message]) -> list[bytes]:
    """In the queue's order."""
    return [raw for _, raw in sorted(record for each in _decode(messages) for record in each.sound)]


def headers(messages: list[Message]) -> list[dict[str, Any]]:
    found = []
    for message in messages:
        if (raw := record_in(message)) is not None:
            try:
                found.append({"seq": message.seq, **header(raw)})
            except Invalid as error:
                found.append({"seq": message.seq, "error": str(error)})
    return found


class Picture:
    """The traces of one window. A request owns it, and adds its messages a batch at a time."""

    def __init__(self, window: Window, width: int) -> None:
        self._window = window
        self._width = width
        self._traces: dict[str, Trace] = {}
        self._has_more_topics = False
        self._damaged: list[dict[str, Any]] = []
        self._damaged_count = 0

    def _make_trace(self, topic: str) -> bool:
        """Unless it has one. False if there are too many."""
        from busserver.miniseed.traces import Trace  # numpy is slow to load, and is not always there

        if topic not in self._traces:
            if len(self._traces) == MOST_TRACES:
                self._has_more_topics = True
                return False
            self._traces[topic] = Trace(self._window.start, self._window.end, self._width)
            if topic in self._window.extents:
                self._traces[topic].extend_to(*self._window.extents[topic])
        return True

    def add(self, messages: list[Message]) -> None:
        for topic, segments, _, damaged in _decode(messages):
            if not (segments or damaged) or not self._make_trace(topic):
                continue
            for segment in segments:
                self._traces[topic].add(segment)
            self._damaged_count += len(damaged)
            for message, cause in damaged[: _MOST_DAMAGED - len(self._damaged)]:
                times = {"starttime": message.start_time, "endtime": message.end_time}
                self._damaged.append({"seq": message.seq, "topic": topic, **times, "error": cause})

    def fields(self) -> dict[str, Any]:
        for topic in self._window.extents:
            if topic.endswith("_D"):  # a channel that is silent must not just vanish
                self._make_trace(topic)
        traces = []
        for topic, trace in sorted(self._traces.items()):
            (low, high), gaps = trace.columns(), [list(map(time_at, gap)) for gap in trace.gaps()]
            traces.append(
                {"topic": topic, "rate": trace.rate, "samples": trace.samples, "low": low, "high": high, "gaps": gaps}
            )
        return {
            "starttime": time_at(self._window.start),
            "endtime": time_at(self._window.end),
            "latest": None if self._window.latest is None else time_at(self._window.latest),
            "traces": traces,
            "more_topics": self._has_more_topics,
            "damaged": sorted(self._damaged, key=lambda each: each["seq"]),
            "damaged_count": self._damaged_count,
        }
