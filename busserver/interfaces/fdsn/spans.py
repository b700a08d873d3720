"""What a station has of each channel, as spans of time. Nothing here waits or reads. Times are Unix microseconds.

What always holds of a span in the index, unless it is rough:
- Its records follow one another without a gap, both in time and in number. So retention takes it from the front.
- Two spans may touch or overlap, as when a gap has been filled later. `joined` makes one of them for an answer.

Retention never moves a span's start or its first number. So each record lies within some span's times and numbers.

The structs are part of the storage format.
"""

import math
from bisect import bisect_right, insort
from collections.abc import Iterable, Mapping
from operator import attrgetter

import msgspec
from msgspec.structs import replace

from busserver.core.messages.message import Message
from busserver.core.times import microseconds
from busserver.miniseed.stored import channel_of, record_in, sampling_of

# A channel with a bad clock has a span for each record. Beyond this many, the index keeps only the longest gaps.
MOST_SPANS = 1000
# So many spans are tried for the one that a record continues. Otherwise it begins another, and `joined` finds the pair.
_TRIED = 8
_SERVED_KINDS = ("D", "L")  # the others have neither samples nor text

start_of, end_of = attrgetter("start"), attrgetter("end")


class Span(msgspec.Struct, array_like=True, gc=False):
    """Records of one series."""

    start: int
    end: int  # of the sample after its last
    first_seq: int
    last_seq: int
    size: int
    updated: int  # the latest arrival, in milliseconds
    pieces: int = 1  # how many spans without a gap it stands for
    is_rough: bool = False  # it has been made of several, to save memory

    def absorb(self, later: "Span", is_a_gap: bool) -> None:
        self.end, self.updated = max(self.end, later.end), max(self.updated, later.updated)
        self.first_seq, self.last_seq = min(self.first_seq, later.first_seq), max(self.last_seq, later.last_seq)
        self.size += later.size
        self.pieces += later.pieces - (not is_a_gap)

    def size_within(self, start: int, end: int) -> int:
        """About. A span that has no length counts whole."""
        length = self.end - self.start
        return self.size * max(0, min(end, self.end) - max(start, self.start)) // length if length > 0 else self.size

    def begun_at(self, start: int) -> "Span":
        return replace(self, start=start, size=self.size_within(start, self.end))


class Series(msgspec.Struct, array_like=True, gc=False):
    """A channel's records of one quality and one sample rate."""

    topic: str
    quality: str
    rate: float
    spans: list[Span]  # in order of start

    @property
    def period(self) -> int:
        return round(1e6 / self.rate) if self.rate else 0

    @property
    def tolerance(self) -> float:
        """A record continues a span if it is off by no more than half a sample. A log has no gaps."""
        return 5e5 / self.rate if self.rate else math.inf

    def add(self, start: int, end: int, seq: int, size: int, arrival: int) -> None:
        spans = self.spans
        place = at = len(spans) if spans and spans[-1].start <= start else bisect_right(spans, start, key=start_of)
        while at and place - at < _TRIED:
            span = spans[at := at - 1]
            if (start == span.end or abs(start - span.end) <= self.tolerance) and seq > span.last_seq:
                span.last_seq, span.size = seq, span.size + size
                if end > span.end:
                    span.end = end
                if arrival > span.updated:
                    span.updated = arrival
                return
        spans.insert(place, Span(start, end, seq, seq, size, arrival))

    def roughen(self) -> None:
        """Halve the number of spans, by closing the shortest gaps."""
        spans, kept = self.spans, self.spans[:1]
        by_gap = sorted(range(1, len(spans)), key=lambda index: spans[index].start - spans[index - 1].end)
        closed = set(by_gap[: len(spans) // 2])
        for index, span in enumerate(spans[1:], 1):
            if index in closed:
                kept[-1].absorb(span, is_a_gap=abs(span.start - kept[-1].end) > self.tolerance)
                kept[-1].is_rough = True
            else:
                kept.append(span)
        self.spans = kept

    def within(self, start: int, end: int) -> list[Span]:
        """Those that have a record in a window."""
        return [each for each in self.spans if each.start <= end and (each.end > start or each.start >= start)]

    def cut_by(self, floor: int) -> list[Span]:
        """The spans that have lost their first records, so that their starts are too early.

        Not the rough ones, whose later records may have the earlier times.
        """
        return [each for each in self.spans if each.first_seq < floor and not each.is_rough]

    def with_starts(self, starts: Mapping[int, int]) -> "Series":
        """A copy, in which the spans that have these first numbers begin at those times."""
        spans = [each.begun_at(starts[each.first_seq]) if each.first_seq in starts else each for each in self.spans]
        return replace(self, spans=sorted(spans, key=start_of))


def joined(spans: Iterable[Span], tolerance: float, overlaps: bool = False, gaps: float = 0) -> list[Span]:
    """Copies in order of start, with one for all that continue each other.

    With `overlaps`, those that overlap become one too, and with `gaps` those that are no further apart than that.
    """
    result: list[Span] = []
    by_end: list[Span] = []  # the same
    for span in sorted(spans, key=start_of):
        at = len(by_end) if overlaps else bisect_right(by_end, span.start + tolerance, key=end_of)
        if at and span.start - by_end[at - 1].end <= max(tolerance, gaps):
            (own := by_end.pop(at - 1)).absorb(span, is_a_gap=False)
        else:
            result.append(own := replace(span))
        insort(by_end, own, key=end_of)
    return result


class Station:
    """The series of one queue."""

    __slots__ = ("_by_key", "_most_spans", "by_topic")

    def __init__(self, series: Iterable[Series] = (), most_spans: float = MOST_SPANS) -> None:
        self._most_spans = most_spans
        self._arrange(series)

    def _arrange(self, series: Iterable[Series]) -> None:
        self._by_key = {(each.topic, (each.quality, each.rate)): each for each in series}
        self.by_topic: dict[str, list[Series]] = {}
        for each in self._by_key.values():
            self.by_topic.setdefault(each.topic, []).append(each)

    @property
    def series(self) -> list[Series]:
        return list(self._by_key.values())

    @property
    def span_count(self) -> int:
        return sum([len(each.spans) for each in self._by_key.values()])

    def add(self, messages: Iterable[Message]) -> None:
        """It passes over those without times, and those that are not a whole record of a channel."""
        for message in messages:
            if not (message.start_time and (raw := record_in(message)) and (sampling := sampling_of(raw))):
                continue
            if (series := self._by_key.get((message.topic, sampling))) is None:
                if not (channel := channel_of(message.topic)) or channel[2] not in _SERVED_KINDS:
                    continue
                series = self._by_key[message.topic, sampling] = Series(message.topic, *sampling, [])
                self.by_topic.setdefault(message.topic, []).append(series)
            start, end = microseconds(message.start_time), microseconds(message.end_time)
            series.add(start, end if end > start else start, message.seq, len(raw), message.arrival)
            if len(series.spans) > self._most_spans:
                series.roughen()

    def forget_below(self, floor: int) -> None:
        """The spans that retention has taken whole."""
        for each in self._by_key.values():
            each.spans = [span for span in each.spans if span.last_seq >= floor]
        if not all(each.spans for each in self._by_key.values()):
            self._arrange([each for each in self._by_key.values() if each.spans])
