"""When to try again. Every retry, in the server and in its clients, takes its pauses from here.

It reads no clock and does not sleep, so it serves threads, tasks and generators alike:

    backoff = Backoff(patience=60)
    while not attempt():
        if backoff.is_spent(clock.now()):
            raise ...
        await clock.sleep(backoff.pause(clock.now()))
"""

import math
import random

_LONGEST_RETRY_AFTER = 300.0


class Backoff:
    """Pauses that double from `first` to `longest` seconds, until `patience` seconds after the first failure.

    Each is from half to one and a half times that, by chance, so that those who failed together do not return together.
    """

    def __init__(self, patience: float = math.inf, first: float = 0.05, longest: float = 5.0) -> None:
        self._patience, self._first, self._longest = patience, first, longest
        self.reset()

    def reset(self) -> None:
        """After a success: the next failure is the first again."""
        self.failing_since: float | None = None
        self._next = self._first

    def is_spent(self, now: float) -> bool:
        """Whether a failure at this time is the last."""
        return self._left(now) <= 0

    def pause(self, now: float, retry_after: float = 0) -> float:
        """The seconds to wait after a failure. They begin with `retry_after`, which the other side has asked for."""
        if self.failing_since is None:
            self.failing_since = now
        own, self._next = self._next * random.uniform(0.5, 1.5), min(2 * self._next, self._longest)
        asked = min(max(retry_after, 0), _LONGEST_RETRY_AFTER)
        return max(0, min(asked + own, self._left(now)))

    def _left(self, now: float) -> float:
        return self._patience if self.failing_since is None else self.failing_since + self._patience - now
