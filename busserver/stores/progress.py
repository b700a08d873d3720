"""Telling the operator how far a conversion has come."""

import time
from collections.abc import Callable

_INTERVAL = 2.0


class Progress:
    """One conversion's. It gives `show` a line at the start, every few seconds, and at the end."""

    def __init__(self, show: Callable[[str], None], subject: str, total: int, unit: str) -> None:
        self._show = show
        self._subject = subject
        self._total = total
        self._unit = unit
        self._done = 0
        self._shown = -_INTERVAL
        self.advance(0)

    def advance(self, count: int) -> None:
        self._done += count
        if time.monotonic() - self._shown >= _INTERVAL:
            self._shown = time.monotonic()
            done = min(self._done, self._total)
            self._show(f"converting {self._subject} to storage format 3: {done:,} of {self._total:,} {self._unit}")

    def finish(self) -> None:
        self._show(f"converted {self._subject} to storage format 3")
