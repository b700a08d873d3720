"""A request's records, in time order for each channel, although a queue has them in the order of their arrival.

A station is read a slice of time after another, and each slice is sorted. A slice ends where it has become too large
to hold, so memory stays flat in whatever order the records arrived. A station whose records fit into one slice goes
out channel by channel.
"""

from bisect import bisect_left, bisect_right
from collections.abc import AsyncGenerator, Iterator
from contextlib import aclosing
from functools import partial
from itertools import accumulate, groupby, pairwise
from operator import itemgetter

from msgspec.structs import replace

from busserver.core.errors import Invalid
from busserver.core.limits import MB
from busserver.core.messages.message import Message
from busserver.core.tasks import paced
from busserver.core.threads import in_thread
from busserver.core.times import merged_windows, microseconds, time_at
from busserver.miniseed.packing import as_version
from busserver.miniseed.stored import record_in, sampling_of

from .availability import rows_of
from .selecting import Channel, Source, Window

SLICE_SIZE = 4 * MB
_WINDOWS_ON_THE_LOOP = 5000
_MOST_READS = 20  # of one station. If its records arrived in no order, each of them goes through all.

Place = tuple[str, int]  # a record's start and its number, by which records are ordered
Found = tuple[str, int, str, bytes]  # those, its topic and its bytes


def in_long_spans(channel: Channel, least_seconds: float, longest_only: bool) -> Channel:
    """With windows that leave out its short stretches, or all but the longest."""
    rows = rows_of(channel, frozenset({"quality", "overlap"}))
    windows = [(each.earliest, each.latest) for each in rows if each.latest - each.earliest >= least_seconds * 1e6]
    if longest_only and windows:
        windows = [max(windows, key=lambda window: window[1] - window[0])]
    return replace(channel, windows=merged_windows(windows))


async def likely_size(channels: list[Channel]) -> int:
    """From the index alone. It takes a span's bytes to be spread evenly over its time."""
    size = 0
    async for channel in paced(channels):
        for span in [span for each in channel.series for span in each.spans]:
            first = bisect_left(channel.windows, span.start, key=itemgetter(1))
            stop = bisect_right(channel.windows, span.end, key=itemgetter(0))
            size += sum([span.size_within(*window) for window in channel.windows[first:stop]])
    return size


def _few(windows: list[Window]) -> list[Window]:
    """Windows that cover these, and leave out only the longest times between them."""
    by_gap = sorted(range(1, len(windows)), key=lambda index: windows[index - 1][1] - windows[index][0])
    edges = [0, *sorted(by_gap[: _MOST_READS - 1]), len(windows)] if windows else []
    return [(windows[first][0], windows[stop - 1][1]) for first, stop in pairwise(edges)]


class _Wanted:
    """Which of a station's messages go out. One that reaches into several windows belongs to the first."""

    def __init__(self, channels: list[Channel]) -> None:
        self.reads = _few(merged_windows({window for each in channels for window in each.windows}))
        self._topics = {
            each.topic: (
                [time_at(start) for start, _ in each.windows],
                [time_at(end) for _, end in each.windows],
                {series.quality for series in each.series},
            )
            for each in channels
        }

    def among(self, messages: list[Message], window: Window) -> Iterator[Found]:
        """Those that belong to a channel's window that begins within this one."""
        first, last = map(time_at, window)
        for message in messages:
            if (wanted := self._topics.get(message.topic)) is None:
                continue
            (starts, ends, qualities), start = wanted, message.start_time
            at = bisect_left(ends, start)
            if at == len(ends) or not first <= starts[at] <= last:
                continue
            if (message.end_time > starts[at] or start >= starts[at]) and (raw := record_in(message)):
                sampling = sampling_of(raw)
                if sampling and sampling.quality in qualities:
                    yield start, message.seq, message.topic, raw


class _Slice:
    """The earliest records that come after a place, gathered from records in any order."""

    def __init__(self, after: Place) -> None:
        self.last: Place | None = None  # once it is full, it takes only what comes up to here
        self._after = after
        self._found: list[Found] = []
        self._size = 0

    def add(self, records: Iterator[Found]) -> bool:
        """Returns whether it now ends earlier."""
        new = [each for each in records if self._after < each[:2] and (self.last is None or each[:2] <= self.last)]
        self._found += new
        self._size += sum([len(each[3]) for each in new])
        if self._size <= (SLICE_SIZE if self.last is None else 2 * SLICE_SIZE):
            return False
        self._found.sort()
        if self.last is not None:
            sizes = list(accumulate([len(each[3]) for each in self._found]))
            del self._found[bisect_right(sizes, SLICE_SIZE) + 1 :]
            self._size = sizes[len(self._found) - 1]
        before, self.last = self.last, self._found[-1][:2]
        return self.last != before

    def records(self) -> list[bytes]:
        """In order of location, channel and time."""
        by_topic: dict[str, list[bytes]] = {}
        for _, _, topic, raw in sorted(self._found):
            by_topic.setdefault(topic, []).append(raw)
        return [raw for topic in sorted(by_topic, key=lambda topic: topic.split("_")) for raw in by_topic[topic]]


async def records(source: Source, channels: list[Channel]) -> AsyncGenerator[list[bytes], None]:
    """A slice at a time, as they are stored."""
    for queue, group in groupby(channels, key=lambda each: each.queue):
        own = list(group)
        is_long = sum([len(each.windows) for each in own]) > _WINDOWS_ON_THE_LOOP
        wanted = await in_thread(partial(_Wanted, own)) if is_long else _Wanted(own)
        async for window in paced(wanted.reads):
            ranges = list(filter(None, [each.numbers(window) for each in own]))
            if not ranges:
                continue
            numbers = range(min(each.start for each in ranges), max(each.stop for each in ranges))
            after: Place | None = ("", 0)
            while after is not None:
                part = await _next_slice(source, queue, numbers, window, wanted, after)
                after, found = part.last, part.records()
                del part
                if found:
                    yield found


async def _next_slice(
    source: Source, queue: str, numbers: range, window: Window, wanted: _Wanted, after: Place
) -> _Slice:
    part, (start, end) = _Slice(after), window
    start = max(start, microseconds(after[0])) if after[0] else start
    while True:
        async with aclosing(source.runs(queue, numbers, (start, end))) as runs:
            async for run in runs:
                if part.add(wanted.among(run.messages, window)) and part.last:
                    break
            else:
                return part
        # The store can now pass over more.
        numbers, end = range(run.stop_seq, numbers.stop), max(start, microseconds(part.last[0]))


def in_version(stored: list[bytes], version: int) -> tuple[list[bytes], int]:
    """Records in that version of miniSEED, and how many were left out because they cannot be written so."""
    written, left_out = [], 0
    for raw in stored:
        try:
            written += as_version(raw, version)
        except Invalid:
            left_out += 1
    return written, left_out
