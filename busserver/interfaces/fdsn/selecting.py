"""From a request to its channels: which ones the caller may read, what the index has of them, and in which windows."""

import math
from collections.abc import AsyncGenerator, Collection, Iterable
from contextlib import aclosing
from functools import cache
from operator import attrgetter

import msgspec

from busserver.core.bus import Bus
from busserver.core.errors import ShuttingDown, TooLarge, quoted
from busserver.core.patterns import Patterns
from busserver.core.reading.following import Turns
from busserver.core.reading.options import Options
from busserver.core.reading.reader import Reader
from busserver.core.reading.run import Run
from busserver.core.selection.selector import Selector
from busserver.core.storage.store import Bounds
from busserver.core.tasks import paced
from busserver.core.times import merged_windows, time_at
from busserver.miniseed.stored import channel_of, station_of

from .index import Index
from .requests import Request, Selection
from .spans import Series, Station

MOST_WINDOWS = 200_000  # a line counts once for each channel that it matches
MOST_SPANS_READ = 50_000
_MOST_READ_QUICKLY = 50_000  # messages, for one request. They cannot make more spans than may be read.

Window = tuple[int, int]  # in Unix microseconds, with both its ends


class Channel(msgspec.Struct, gc=False):
    """One topic of one station, and what is asked of it."""

    queue: str
    topic: str
    codes: tuple[str, str, str, str]
    series: list[Series]  # of the qualities that are asked for
    windows: list[Window]  # in order, and apart from each other
    indexed: list[Series]  # the same series as the index has them, with the times of what retention has taken
    floor: int

    @property
    def is_rough(self) -> bool:
        return any(span.is_rough for each in self.series for span in each.within(*self.whole_window))

    @property
    def span_count(self) -> int:
        return len(self.series[0].spans) if len(self.series) == 1 else sum([len(each.spans) for each in self.series])

    @property
    def whole_window(self) -> Window:
        return self.windows[0][0], self.windows[-1][1]

    def numbers(self, window: Window) -> range:
        """They include those of all its records in the window."""
        start, end = window
        # A record without samples may lie at its span's very end.
        spans = [span for each in self.indexed for span in each.within(start - 1, end)]
        if not spans:
            return range(0)
        return range(max(self.floor, min(span.first_seq for span in spans)), max(span.last_seq for span in spans) + 1)


def _check_count(count: int, what: str) -> None:
    if count > MOST_WINDOWS:
        raise TooLarge(f"the lines match more than {MOST_WINDOWS} {what} in all; split the request")


def _matching(patterns: Patterns, codes: Collection[str]) -> list[str]:
    names = patterns.only_names
    return list(filter(patterns.match, codes)) if names is None else [name for name in names if name in codes]


async def _lines_by_station(bus: Bus, selections: list[Selection]) -> dict[str, list[int]]:
    """For each station's queue that the caller may read, the indexes of the selections that match it."""
    networks: dict[str, dict[str, str]] = {}
    for queue in await bus.queues():
        if codes := station_of(queue):
            networks.setdefault(codes[0], {})[codes[1]] = queue

    @cache
    def queues_in(network: str, stations: Patterns) -> list[str]:
        return [networks[network][station] for station in _matching(stations, networks[network])]

    lines: dict[str, list[int]] = {}
    count = 0
    async for index, selection in paced(enumerate(selections)):
        for network in _matching(selection.network, networks):
            for queue in queues_in(network, selection.station):
                lines.setdefault(queue, []).append(index)
                count += 1
        _check_count(count, "stations")
    return lines


async def channels(bus: Bus, index: Index, request: Request, with_true_starts: bool) -> list[Channel]:
    """In order of their codes."""
    lines = await _lines_by_station(bus, request.selections)
    await bus.refresh(lines)
    stations = await index.stations(lines, with_true_starts)
    known: dict[tuple[int, ...], dict[str, list[Window]]] = {}  # most stations have the same lines and topics

    def each_channel() -> Iterable[Channel | None]:
        count = 0
        for queue, (station, floor, starts) in stations.items():
            own, station_codes = tuple(lines[queue]), station_of(queue)
            windows_of = known.setdefault(own, {})
            for topic, series in list(station.by_topic.items()):
                codes = channel_of(topic)
                assert codes and station_codes
                if (windows := windows_of.get(topic)) is None:
                    windows = windows_of[topic] = _windows([request.selections[at] for at in own], *codes[:2])
                    yield None  # that may have taken a while
                if windows and (series := [each for each in series if each.quality in request.qualities]):
                    _check_count(count := count + len(windows), "channels")
                    shown = [each.with_starts(starts) for each in series] if starts else series
                    yield Channel(queue, topic, station_codes + codes[:2], shown, windows, series, floor)

    return sorted([each async for each in paced(each_channel()) if each], key=attrgetter("codes"))


def _windows(selections: list[Selection], location: str, channel: str) -> list[Window]:
    return merged_windows(
        (each.start, each.end) for each in selections if each.channel.match(channel) and each.location.match(location)
    )


class Source:
    """Reads stations' messages for one request, with that request's reader and grants."""

    def __init__(self, bus: Bus, reader: Reader, turns: Turns) -> None:
        self._bus = bus
        self._reader = reader
        self._turns = turns
        self._quick_reads_left = _MOST_READ_QUICKLY
        turns.is_patient = False

    async def runs(self, queue: str, numbers: range, window: Window) -> AsyncGenerator[Run, None]:
        """The messages that have these numbers and reach into the window."""
        if not numbers:
            return
        selector = Selector(bounds=Bounds(time_at(window[0]), time_at(window[1])))
        options = Options(seq=numbers.start, endseq=numbers.stop - 1, selector=selector, keep=False, wait=True)
        self._reader.add(self._bus.subscribe_refreshed(queue, options))
        try:
            async for deliveries in self._turns:
                for _, _, content in deliveries:
                    if isinstance(content, Run):
                        yield content
        finally:
            self._reader.remove(queue)
        if self._turns.is_stopped:
            self._bus.readable(queue)  # it is stopped if the grant is taken away
            raise ShuttingDown

    async def with_every_gap_if_quick(self, channel: Channel) -> Channel:
        """Otherwise as the index has it, which cannot tell whether a gap that it has left out has been filled."""
        if not channel.is_rough or (count := len(channel.numbers(channel.whole_window))) > self._quick_reads_left:
            return channel
        self._quick_reads_left -= count
        return await self.with_every_gap(channel)

    async def with_every_gap(self, channel: Channel) -> Channel:
        """If the index has left out some of its gaps, they are found again from the records."""
        if not channel.is_rough:
            return channel
        station, window = Station(most_spans=math.inf), channel.whole_window
        async with aclosing(self.runs(channel.queue, channel.numbers(window), window)) as runs:
            async for run in runs:
                station.add(each for each in run.messages if each.topic == channel.topic)
                if station.span_count > MOST_SPANS_READ:
                    name = quoted(".".join(channel.codes))
                    raise TooLarge(f"the channel {name} has more than {MOST_SPANS_READ} gaps; ask for a shorter time")
        qualities = {each.quality for each in channel.series}
        return msgspec.structs.replace(channel, series=[each for each in station.series if each.quality in qualities])
