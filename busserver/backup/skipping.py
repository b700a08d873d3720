"""How far a restore moves the heads forward, so that no number is given to a second message.

A head goes to the *line*: a number that rises with the time of day, by a million a second. A queue that stays below
that rate stays below the line. So the line is above all that the queue was given since the backup: whichever backup
that is, however often it has been restored before, and also if the backup does not have the queue.
"""

from dataclasses import dataclass

from busserver.core.errors import Invalid
from busserver.core.limits import MAX_SEQ
from busserver.core.times import format_ms, to_ms

_PER_MS = 1000
_LINE_BEGINS = to_ms("2026-01-01T00:00:00.000000Z")  # it reaches MAX_SEQ in 2311
_LEAST_STEP = 10**9


@dataclass(frozen=True)
class Skip:
    """One restore's. `since` is when the backup began, or else when the store was last written to."""

    now: int
    since: int
    step: int | None = None  # if the operator has given it

    def __post_init__(self) -> None:
        if self.step is None and self.now < max(self.since, _LINE_BEGINS):
            raise Invalid(
                f"the clock says {format_ms(self.now)}, and the data is from {format_ms(self.since)}; "
                "set the clock, or give --skip"
            )

    def new_head(self, head: int) -> int:
        line = (self.now - _LINE_BEGINS) * _PER_MS
        if self.step is not None:
            new_head = head + self.step
        elif head < line:
            new_head = line
        else:  # a feeder has chosen numbers above the line
            new_head = head + _LEAST_STEP + (self.now - self.since) * _PER_MS
        if new_head > MAX_SEQ:
            raise Invalid(f"a head of {head} cannot be moved as far as {new_head}; give a smaller --skip")
        return new_head
