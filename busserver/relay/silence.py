"""Noticing a link that has gone mute. A slow one is given all the time that it needs."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

from busserver.client.protocol import BusError
from busserver.core.clock import Clock

KEEPALIVE = 20  # seconds of silence after which a server is to say something
_LONGEST_SILENCE = 45


class Silence:
    """Whoever reads the link calls `broken`."""

    def __init__(self, clock: Clock, prod: Callable[[], None], give_up: Callable[[], None]) -> None:
        self._clock, self._prod, self._give_up = clock, prod, give_up
        self._heard = clock.now()
        self._timer = clock.call_later(KEEPALIVE, self._look)

    def broken(self) -> None:
        self._heard = self._clock.now()

    def _look(self) -> None:
        seconds = self._clock.now() - self._heard
        if seconds >= _LONGEST_SILENCE:
            return self._give_up()
        if seconds >= KEEPALIVE:
            self._prod()
        due = KEEPALIVE if seconds < KEEPALIVE else _LONGEST_SILENCE
        self._timer = self._clock.call_later(due - seconds + 0.01, self._look)

    def close(self) -> None:
        self._timer.cancel()


@asynccontextmanager
async def watching(name: str, clock: Clock, prod: Callable[[], None] = lambda: None) -> AsyncIterator[Silence]:
    """It raises `BusError` within a minute of the last sign of life. `prod` asks the server for one."""
    try:
        async with asyncio.timeout(None) as deadline:
            silence = Silence(clock, prod, lambda: deadline.reschedule(0))
            try:
                yield silence
            finally:
                silence.close()
    except TimeoutError:
        if not deadline.expired():
            raise
        raise BusError(f"{name} has said nothing for {_LONGEST_SILENCE} s") from None
