"""The time that timers go by. The daemon makes one clock, and whatever has a timer is given it.

So a test can move time forward, and a rule of twenty seconds is not a test of twenty seconds. What only measures how
long some work has held the event loop uses `time.monotonic`. The time of day is `now_ms` in `times.py`.
"""

import asyncio
import time
from collections.abc import Callable
from typing import Protocol


class Timer(Protocol):
    """A call that is still to come."""

    def cancel(self) -> None: ...


class Clock:
    """Seconds that only go forward. A subclass overrides `now` and `call_later`."""

    now: Callable[[], float] = staticmethod(time.monotonic)

    def call_later(self, seconds: float, callback: Callable[[], object]) -> Timer:
        return asyncio.get_running_loop().call_later(seconds, callback)

    async def sleep(self, seconds: float) -> None:
        is_over = asyncio.Event()
        timer = self.call_later(seconds, is_over.set)
        try:
            await is_over.wait()
        finally:
            timer.cancel()
