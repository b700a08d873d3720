"""Waiting at a missing number for its message, as HMB's `oowait` asks."""

from .run import Run


class HoleWait:
    """A subscription with `oowait` has one."""

    __slots__ = ("_after", "_patience", "until")

    def __init__(self, patience: float) -> None:
        self.until = 0.0  # when the latest wait ends
        self._patience = patience
        self._after = 0  # the number after the hole that is being waited for

    def limit(self, run: Run, cursor: int, now: float) -> int:
        """How far the cursor may go in this run without passing a hole that is still being waited for."""
        hole, after = run.first_hole(cursor)
        if hole > cursor:
            return hole
        if cursor >= self._after:
            self._after, self.until = after, now + self._patience
        return after if now >= self.until else hole
