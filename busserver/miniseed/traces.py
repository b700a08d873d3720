"""Thinning a stream's samples to a picture's width. Importing this needs the extra `mseed`."""

import math
from typing import Any

import numpy as np

from .decoding import Segment

_MOST_GAPS = 1000  # the longest are listed


class Trace:
    """One stream in one window, as the lowest and the highest sample in each column. Times are Unix microseconds."""

    def __init__(self, start: int, end: int, width: int) -> None:
        self.rate = 0.0  # of the latest segment
        self.samples = 0
        self._start, self._end, self._width = start, end, width
        self._low, self._high = np.full(width, np.nan), np.full(width, np.nan)
        self._covered: list[tuple[float, float, float]] = []  # each segment's start and end, and its samples' distance

    def extend_to(self, first: int, last: int) -> None:
        """The stream has samples from `first` to `last`, so an empty stretch at the window's edge may be a gap."""
        self._covered += [(time, time, 0) for time in (first, last) if not self._start <= time <= self._end]

    def add(self, segment: Segment) -> None:
        """Segments may come in any order, and may overlap."""
        step, count = 1e6 / segment.rate, len(segment.samples)
        if not math.isfinite(step * count) or not step:
            return
        self.rate = segment.rate
        self._covered.append((segment.start, segment.start + step * count, step))
        per_column, offset = (self._end - self._start) / self._width, segment.start - self._start
        first, last = (min(max(at / per_column, 0), self._width) for at in (offset, offset + step * count))
        columns = np.arange(int(first), min(int(last) + 1, self._width) + 1)
        # Each column's first sample. The last entry is where the last column's samples stop.
        edges = np.clip(np.ceil((columns * per_column - offset) / step - 1e-6), 0, count).astype(np.int64)
        has_samples = edges[:-1] < edges[1:]
        if has_samples.any():
            samples, starts, filled = segment.samples[: edges[-1]], edges[:-1][has_samples], columns[:-1][has_samples]
            self._low[filled] = np.fmin(self._low[filled], np.fmin.reduceat(samples, starts))
            self._high[filled] = np.fmax(self._high[filled], np.fmax.reduceat(samples, starts))
            self.samples += int(edges[-1] - edges[0])

    def columns(self) -> tuple[list[Any], list[Any]]:
        """The lowest and the highest values. A column without a sample has None."""
        return _as_numbers(self._low), _as_numbers(self._high)

    def gaps(self) -> list[tuple[int, int]]:
        """Where more than half a sample is missing between two segments."""
        gaps, reached = [], math.inf
        for index, (start, end, step) in enumerate(sorted(self._covered)):
            left, right = max(reached, self._start), min(start, self._end)
            if right - left > (step or (self.rate and 1e6 / self.rate)) / 2:
                gaps.append((int(left), int(right)))
            reached = max(reached, end) if index else end
        return sorted(sorted(gaps, key=lambda gap: gap[0] - gap[1])[:_MOST_GAPS])


def _as_numbers(values: Any) -> list[Any]:
    return [
        None if not math.isfinite(each) else int(each) if abs(each) < 2**53 and each.is_integer() else each
        for each in values.tolist()
    ]
