"""Running Python's cycle collector by the clock.

Left alone, it runs after so many allocations. Messages make no cycles, and it would go over a large one again and
again while that is decoded, within the one call that holds the event loop: five times as long in all.
"""

import asyncio
import gc
import time

_INTERVAL = 0.1
_YOUNG_PER_MIDDLE = 10
# A full collection goes over every session and subscription. It gets this part of the time, at most.
_FULL_PART, _SHORTEST_FULL_INTERVAL = 1 / 1000, 5.0


class Collector:
    """The process has one. Its timer keeps it alive."""

    def __init__(self) -> None:
        self._runs = 0
        self._full_due = time.monotonic() + _SHORTEST_FULL_INTERVAL

    def start(self) -> None:
        gc.freeze()  # what exists by now stays
        gc.disable()
        self._collect()

    def _collect(self) -> None:
        asyncio.get_running_loop().call_later(_INTERVAL, self._collect)
        began, self._runs = time.monotonic(), self._runs + 1
        if began < self._full_due:
            gc.collect(0 if self._runs % _YOUNG_PER_MIDDLE else 1)
        else:
            gc.collect()
            self._full_due = began + max(_SHORTEST_FULL_INTERVAL, (time.monotonic() - began) / _FULL_PART)
