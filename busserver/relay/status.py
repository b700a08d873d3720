"""What a relay says of itself. It tells of each change once."""

import logging
import math
from collections.abc import Callable, Hashable
from typing import Any

from busserver.core.clock import Clock
from busserver.core.errors import quoted
from busserver.core.times import format_ms, now_ms

CONNECTING, FOLLOWING, INCOMPLETE, WAITING = STATES = ("connecting", "following", "incomplete", "waiting")

BEGUN, GOES_ON = "it has begun", "it goes on"

_LIVE_FOR = 5.0  # seconds after which a source that sends as it gets has nothing more
_LINES_A_MINUTE = 20  # about single queues; thousands may fail together
_GAPS_LISTED = 20
_LONGEST_CAUSE = 300


class Status:
    """The source keeps it up to date. `tell` is given a level of the log, and a line."""

    def __init__(self, clock: Clock, tell: Callable[[int, str], None]) -> None:
        self.copied = self.repeats = self.gap_count = 0
        self.behind: int | None = None  # messages, if the source tells
        self.stopped: dict[str, str] = {}  # by queue, the reason
        self.has_worked = False
        self.on_copied: Callable[[int], None] = lambda count: None
        self._clock, self._tell = clock, tell
        self._link, self._since, self._changed = CONNECTING, now_ms(), clock.now()
        self._error: tuple[int, str] | None = None  # the last, and when it was
        self._told: set[Hashable] = set()  # the kinds of failure in this outage
        self._complete_at: float | None = None  # by the clock, up to when the copy is known to be complete
        self._caught_up_from = math.inf  # unless more comes
        self._heard_at = -math.inf
        self._gaps: dict[str, tuple[int, str]] = {}  # each queue's last, the latest queue last
        self._lines, self._lines_since = 0, clock.now()

    # The link.

    def work(self) -> None:
        """The source has answered, and the destination has taken the answer."""
        if self._link != FOLLOWING:
            self._tell(logging.INFO, GOES_ON if self._link == WAITING else BEGUN)
            self._change_to(FOLLOWING)
            self._told.clear()
            self.has_worked = True

    def hear(self) -> None:
        """A sign of life from the source."""
        self._heard_at = self._clock.now()

    def fail(self, cause: str, kind: Hashable) -> None:
        """It tells of one failure of each kind, until it works again."""
        cause = cause[:_LONGEST_CAUSE]
        if kind not in self._told:
            self._told.add(kind)
            self._tell(logging.WARNING, f"it is waiting, and will try again: {cause}")
        if self._clock.now() >= self._caught_up_from:
            self._complete_at = max(self._caught_up_from, self._heard_at)  # the link may have been dead since
        self._error, self._caught_up_from = (now_ms(), cause), math.inf
        if self._link != WAITING:
            self._change_to(WAITING)

    def _change_to(self, link: str) -> None:
        self._link, self._since, self._changed = link, now_ms(), self._clock.now()

    def seconds_working(self) -> float:
        return self._clock.now() - self._changed if self._link == FOLLOWING else 0

    @property
    def state(self) -> str:
        return INCOMPLETE if self._link == FOLLOWING and self.stopped else self._link

    # Progress.

    def count(self, copied: int, repeats: int = 0) -> None:
        self.copied, self.repeats = self.copied + copied, self.repeats + repeats
        self.on_copied(copied)

    def catch_up(self) -> None:
        """The source has nothing more."""
        self._complete_at = self._caught_up_from = self._clock.now()

    def lag_behind(self, age: float | None, is_live: bool = False) -> None:
        """What was just copied is so many seconds old, if that is known. Unless it `is_live`, the source has more."""
        self._caught_up_from = self._clock.now() + _LIVE_FOR if is_live else math.inf
        if age is not None:
            self._complete_at = self._clock.now() - max(0, age)

    @property
    def lag(self) -> float:
        """How many seconds the copy is behind its source."""
        if self._clock.now() >= self._caught_up_from:
            return 0
        return round(self._clock.now() - (self._changed if self._complete_at is None else self._complete_at), 3)

    # Single queues.

    def stop(self, queue: str, reason: str) -> None:
        if queue not in self.stopped:
            self.warn(f"queue {quoted(queue, 120)} is not copied further: {reason}")
            self._error = (now_ms(), f"queue {quoted(queue, 120)}: {reason}"[:_LONGEST_CAUSE])
        self.stopped[queue] = reason

    def resume(self, queue: str) -> None:
        if self.stopped.pop(queue, None) is not None:
            self._tell_of_a_queue(logging.INFO, f"queue {quoted(queue, 120)} is copied again")

    def gap(self, queue: str, what: str) -> None:
        """Something is missing from the copy, and from the source too. Another round may find the same again."""
        if self._gaps.get(queue, (0, ""))[1] != what:
            self._gaps.pop(queue, None)
            self._gaps[queue], self.gap_count = (now_ms(), what), self.gap_count + 1
            self.warn(f"queue {quoted(queue, 120)}: {what}")

    def forget(self, queue: str) -> None:
        """The source no longer has it."""
        self.stopped.pop(queue, None)
        self._gaps.pop(queue, None)

    def warn(self, line: str) -> None:
        self._tell_of_a_queue(logging.WARNING, line)

    def _tell_of_a_queue(self, level: int, line: str) -> None:
        if self._clock.now() > self._lines_since + 60:
            self._lines, self._lines_since = 0, self._clock.now()
        self._lines += 1
        if self._lines <= _LINES_A_MINUTE:
            self._tell(level, line)
        elif self._lines == _LINES_A_MINUTE + 1:
            self._tell(logging.WARNING, "more is said of single queues than is shown, for up to a minute")

    def describe(self) -> dict[str, Any]:
        """For `/relays`."""
        gaps = list(self._gaps.items())[-_GAPS_LISTED:]
        return {
            "state": self.state,
            "since": format_ms(self._since),
            "lag": self.lag,
            "behind": self.behind,
            "copied": self.copied,
            "repeats": self.repeats,
            "error": self._error and {"time": format_ms(self._error[0]), "cause": self._error[1]},
            "stopped": self.stopped,
            "gap_count": self.gap_count,
            "gaps": [{"queue": queue, "time": format_ms(time), "cause": what} for queue, (time, what) in gaps],
        }
