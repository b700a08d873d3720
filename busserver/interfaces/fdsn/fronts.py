"""Where the spans that retention has cut now begin. Nothing here waits or reads. Times are Unix microseconds.

The index does not say which span a record belongs to, and spans may overlap. But it has the number of each span's first
record and of its last. So the oldest records can be put into chains again, and a record that neither is a span's first
nor continues a chain is the *front* of a span that is cut.

What is found here is only shown. The index keeps its own starts and numbers, and records are looked for by those.
"""

from bisect import bisect_left, insort
from collections.abc import Iterable
from typing import NamedTuple

from busserver.core.messages.message import Message
from busserver.core.times import microseconds
from busserver.miniseed.stored import record_in, sampling_of

from .spans import Series, end_of


class Front(NamedTuple):
    """The start of what is left of a span."""

    start: int
    last_floor: int  # it holds until the queue's floor is above this


class FrontSearch:
    """For one series, which may change meanwhile. It is given the queue's messages in order, from the floor on."""

    def __init__(self, series: Series, floor: int) -> None:
        self._topic, self._sampling = series.topic, (series.quality, series.rate)
        self._tolerance = series.tolerance if series.rate else 0
        self._cut = [(each.first_seq, each.start, each.end) for each in sorted(series.cut_by(floor), key=end_of)]
        self._firsts = {each.first_seq for each in series.spans}
        self._lasts = {each.last_seq for each in series.spans}
        self._last_seq = max(self._lasts)
        self._oldest_seq = self._last_seq
        self._chain_ends: list[int] = []  # in order
        self._starts: list[int] = []
        self.is_done = False

    def take(self, messages: Iterable[Message], stop_seq: int) -> None:
        for message in messages:
            if message.topic != self._topic or not message.start_time or message.seq > self._last_seq:
                continue
            if (raw := record_in(message)) and sampling_of(raw) == self._sampling:
                self._follow(message.seq, microseconds(message.start_time), microseconds(message.end_time))
                if len(self._starts) == len(self._cut):
                    break
        self.is_done = len(self._starts) == len(self._cut) or stop_seq > self._last_seq

    def _follow(self, seq: int, start: int, end: int) -> None:
        self._oldest_seq, ends = min(self._oldest_seq, seq), self._chain_ends
        if seq not in self._firsts:
            at = bisect_left(ends, start - self._tolerance)
            if at < len(ends) and ends[at] <= start + self._tolerance:
                del ends[at]
            elif any(first <= start <= last for _, first, last in self._cut):
                self._starts.append(start)
            else:
                return  # it is one of a rough span
        if seq not in self._lasts:
            insort(ends, max(start, end))

    def fronts(self) -> dict[int, Front]:
        """By the spans' first numbers. Where a start fits several spans, the same times are covered whichever gets it.

        The earliest goes to the span that ends first, which leaves one for each of the others.
        """
        starts, fronts = sorted(self._starts), {}
        for first_seq, start, end in self._cut:
            at = bisect_left(starts, start)
            is_found = at < len(starts) and starts[at] <= end
            fronts[first_seq] = Front(starts.pop(at) if is_found else start, self._oldest_seq)
        return fronts
