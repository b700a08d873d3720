"""The rows of an answer on availability: a channel's spans, or their extent."""

from collections.abc import Iterator

import msgspec

from .selecting import Channel
from .spans import Series, Span, joined

MOST_ROWS = 200_000
MERGES = ("samplerate", "quality", "overlap")


class Row(msgspec.Struct, order=True, gc=False):
    """Times are Unix microseconds. A quality or a rate that has been merged away is empty, or 0."""

    codes: tuple[str, str, str, str]
    earliest: int
    latest: int  # the time of the last sample, or the window's end
    quality: str
    rate: float
    updated: int  # the latest arrival, in milliseconds
    spans: int


def _key(series: Series, merge: frozenset[str]) -> tuple[str, float]:
    return "" if "quality" in merge else series.quality, 0.0 if "samplerate" in merge else series.rate


def _groups(channel: Channel, merge: frozenset[str]) -> Iterator[tuple[str, float, list[Series]]]:
    groups: dict[tuple[str, float], list[Series]] = {}
    for each in channel.series:
        groups.setdefault(_key(each, merge), []).append(each)
    return ((*key, series) for key, series in groups.items())


def _spans(series: list[Series], channel: Channel, overlaps: bool, gaps: float) -> tuple[list[Span], int]:
    """And the time from a span's last sample to its end. Of several sample rates, the highest counts."""
    fastest = max(series, key=lambda each: each.rate)
    spans = [span for each in series for span in each.within(*channel.whole_window)]
    # A gap is measured from the last sample, and so is one period longer than from the span's end.
    return joined(spans, fastest.tolerance, overlaps, gaps - fastest.period), fastest.period


def _within_windows(spans: list[Span], period: int, channel: Channel) -> Iterator[tuple[int, int, Span]]:
    """Each span's first and last time in each window that it reaches into."""
    windows, first = channel.windows, 0
    for span in spans:
        while first < len(windows) and windows[first][1] < span.start:
            first += 1
        at, last_sample = first, max(span.start, span.end - period)
        while at < len(windows) and windows[at][0] <= last_sample:
            yield max(span.start, windows[at][0]), min(last_sample, windows[at][1]), span
            at += 1


def rows_of(channel: Channel, merge: frozenset[str], gap_seconds: float = 0) -> list[Row]:
    """A row for each span, in order of time."""
    if len(channel.series) == len(channel.windows) == len(channel.series[0].spans) == 1:
        return _only_row(channel, merge)
    rows = []
    for quality, rate, series in _groups(channel, merge):
        spans, period = _spans(series, channel, "overlap" in merge, gap_seconds * 1e6)
        for earliest, latest, span in _within_windows(spans, period, channel):
            rows.append(Row(channel.codes, earliest, latest, quality, rate, span.updated, span.pieces))
    return sorted(rows)


def _only_row(channel: Channel, merge: frozenset[str]) -> list[Row]:
    """A short cut for the usual channel, which has one span and is asked for one window."""
    (series,), ((start, end),) = channel.series, channel.windows
    (span,), (quality, rate) = series.spans, _key(series, merge)
    earliest, latest = max(span.start, start), min(max(span.start, span.end - series.period), end)
    return (
        [Row(channel.codes, earliest, latest, quality, rate, span.updated, span.pieces)] if earliest <= latest else []
    )


def extents_of(rows: list[Row]) -> list[Row]:
    """From one channel's rows, one for each quality and rate."""
    if len(rows) == 1:
        return rows
    extents: dict[tuple[str, float], Row] = {}
    for row in rows:
        if known := extents.get((row.quality, row.rate)):
            latest, updated = max(known.latest, row.latest), max(known.updated, row.updated)
            row = Row(row.codes, known.earliest, latest, row.quality, row.rate, updated, known.spans + row.spans)
        extents[row.quality, row.rate] = row
    return list(extents.values())


def ordered(rows: list[Row], order: str) -> list[Row]:
    """They come in order of codes and time, which also settles ties."""
    if order.startswith("latestupdate"):
        return sorted(rows, key=lambda row: row.updated, reverse=order.endswith("_desc"))
    if order.startswith("timespancount"):
        return sorted(rows, key=lambda row: row.spans, reverse=order.endswith("_desc"))
    return rows
