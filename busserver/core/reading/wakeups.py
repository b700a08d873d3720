"""Waking readers a few at a time.

If a commit woke all its readers at once, the next commit would wait for every one of their writes. This way commits
go on in between, and a reader whose turn comes late takes them all in one write. No timer is involved: the first
readers are woken at once, and each turn of the event loop wakes more.
"""

import asyncio
import time
from collections import deque

_FEWEST = 8  # in one turn of the event loop
# And one more for each of these in the turn before, so that readers get their part of a loop that is busy.
_SECONDS_FOR_ONE = 0.00005


class Wakeups:
    """The server's one line of readers that have something to take."""

    def __init__(self) -> None:
        self._line: deque[asyncio.Future[None]] = deque()
        self._left = _FEWEST  # that may still be woken in this turn
        self._turn_began: float | None = None  # if the next turn has been asked for

    def add(self, waiter: "asyncio.Future[None]") -> None:
        if not self._left:
            return self._line.append(waiter)
        self._left -= 1
        if not waiter.done():
            waiter.set_result(None)
        if self._turn_began is None:
            self._turn_began = time.monotonic()
            waiter.get_loop().call_soon(self._next_turn)

    def _next_turn(self) -> None:
        taken, self._turn_began = time.monotonic() - (self._turn_began or 0), None
        self._left = max(_FEWEST, int(taken / _SECONDS_FOR_ONE)) if self._line else _FEWEST
        while self._line and self._left:
            self.add(self._line.popleft())
