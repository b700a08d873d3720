"""What the operator should hear of, and a feeder can cause a thousand times a second."""

import logging
import math
import time
from collections import Counter
from collections.abc import Callable

log = logging.getLogger(__name__)

_LOG_INTERVAL = 60
_MOST_LINES, _MOST_PLACES = 10, 10_000


class Tally:
    """Counts one kind of event for `/metrics`, and logs where it happened, at most once a minute."""

    def __init__(self, what: str) -> None:
        """`what` follows a number of messages."""
        self.total = 0
        self._what = what
        self._unlogged: Counter[object] = Counter()
        self._logged = -math.inf

    def add(self, place: object, count: int) -> None:
        self.total += count
        if place in self._unlogged or len(self._unlogged) < _MOST_PLACES:
            self._unlogged[place] += count

    def log_if_due(self) -> None:
        if self._unlogged and time.monotonic() > self._logged + _LOG_INTERVAL:
            for place, count in self._unlogged.most_common(_MOST_LINES):
                log.warning("%s: %d messages %s", place, count, self._what)
            self._unlogged.clear()
            self._logged = time.monotonic()


class Counters:
    """What the core counts for `/metrics`. The hub owns it."""

    def __init__(self) -> None:
        self.published = self.published_bytes = 0
        self.repeated = 0  # waveform records
        self.renumbered = Tally("asked for numbers already used or long passed, and were renumbered")
        self.transcoded = Tally("had text that is not UTF-8, which was read as Latin-1")
        self.escaped = Tally("of miniSEED had a name that is not allowed, which was escaped")
        self.on_commit: Callable[[float], None] = lambda seconds: None

    def log_if_due(self) -> None:
        for tally in (self.renumbered, self.transcoded, self.escaped):
            tally.log_if_due()
