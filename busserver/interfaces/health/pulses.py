"""Learning how often messages come. Nothing here reads a clock, and times are Unix milliseconds.

Time is cut into periods of at least a minute, and each period gives one sample: its longest pause. The pace is the
median of the latest samples. So:

- An outage is one sample however long it lasts, and does not move the median.
- The pauses within a batch do not count, and a feeder that sends a batch each hour has a pace of an hour.
- A feeder that changes its habit has its new pace after five periods.
"""

from busserver.core.storage.summary import SMALL_SETBACK_MS

_PERIOD, _FIRST_PERIODS = 60_000, 5000  # the first are short, so that a new feed soon has a pace
_FEWEST_SAMPLES, _MOST_SAMPLES = 3, 9
_JITTER = 1000  # of any network, so that it says nothing about a feeder


class Pulse:
    """The arrivals of one queue or one topic, and the times of its data, as text."""

    __slots__ = (
        "_longest", "_period_end", "_samples", "arrival", "end_time", "is_steady", "newest_arrival", "newest_start",
        "newest_time", "pace", "start_time",
    )  # fmt: skip

    def __init__(self) -> None:
        self.arrival = 0  # the latest
        self.pace = 0  # until it is known
        self.is_steady = False  # otherwise its messages come at random, and a long pause means nothing
        self.start_time = self.end_time = ""  # of the message that arrived last
        self.newest_time = ""  # the latest end that was not from a wrong clock
        self.newest_start, self.newest_arrival = "", 0  # of the message that has that end
        self._samples: tuple[int, ...] = ()
        self._period_end = 0  # while no period has begun
        self._longest = 0

    def beat(self, arrival: int) -> None:
        pause = arrival - self.arrival
        if pause > 0 and self._period_end:
            self.arrival = arrival
            if pause > self._longest:
                self._longest = pause
            if arrival >= self._period_end:
                self._learn((*self._samples, self._longest))
                self._begin_period()
        elif not self._period_end or pause < -SMALL_SETBACK_MS:  # that much is the server's clock being corrected
            self.arrival = arrival
            self._begin_period()

    def interrupt(self) -> None:
        """Some arrivals have been missed, so the time until the next one is no pause."""
        self._period_end = 0

    def adopt(self, pace: int) -> None:
        """Take a pace that was learnt earlier, or by another server."""
        self._learn((pace,) * (_MOST_SAMPLES // 2 + 1))

    def _begin_period(self) -> None:
        self._period_end, self._longest = self.arrival + (_PERIOD if self.pace else _FIRST_PERIODS), 0

    def _learn(self, samples: tuple[int, ...]) -> None:
        self._samples = samples[-_MOST_SAMPLES:]
        if len(ordered := sorted(self._samples)) >= _FEWEST_SAMPLES:
            self.pace = ordered[(len(ordered) - 1) // 2]
            # Outages make only long samples, so it is the short ones that show chance at work.
            self.is_steady = 2 * ordered[len(ordered) // 5] + _JITTER >= self.pace


def is_another_pace(one: int, other: int) -> bool:
    return max(one, other) > 1.5 * min(one, other) + _JITTER
