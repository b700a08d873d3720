"""`busserver`, in which time stands still until `Daemon.advance` moves it: the timers' clock, and the time of day.

Its first two arguments are the loopback port on which it is told to move, and the time of day to begin at.
"""

import asyncio
import socket
import sys
import time

from busserver.cli import main
from busserver.core.clock import Clock
from busserver.daemon import process

PORT, BEGAN = int(sys.argv.pop(1)), float(sys.argv.pop(1))
# A timer wakes a task, which wakes another, which closes a transport. Each takes a turn of the event loop.
TURNS_TO_SETTLE = 20
AT_ONCE = 0.001  # seconds; what the server waits for a deadline that has passed already


class Timer:
    """It is among `pending` until it has fired or is cancelled."""

    def __init__(self, pending, due, callback):
        self._pending, self.callback = pending, callback
        pending[self] = due

    def cancel(self):
        self._pending.pop(self, None)


class SteppedClock(Clock):
    """Each connection to its port brings the seconds to move by, and is answered once their timers have fired."""

    def __init__(self):
        self._elapsed, self._pending = 0.0, {}
        time.time = lambda: BEGAN + self._elapsed
        time.time_ns = lambda: round(time.time() * 1e6) * 1000
        self._listening = asyncio.ensure_future(self._listen(socket.create_server(("127.0.0.1", PORT))))

    def now(self):
        return 1_000_000 + self._elapsed  # as on any machine, it does not begin at zero

    def call_later(self, seconds, callback):
        if seconds <= AT_ONCE:
            return super().call_later(seconds, callback)
        return Timer(self._pending, self.now() + seconds, callback)

    async def _listen(self, listener):
        loop = asyncio.get_running_loop()
        with listener:
            listener.setblocking(False)
            while True:
                with (await loop.sock_accept(listener))[0] as test:
                    await self._advance(float(await loop.sock_recv(test, 99)))
                    test.sendall(b"done")

    async def _advance(self, seconds):
        await _settle()  # what has already arrived is dealt with at the old time
        self._elapsed += seconds
        while due := [timer for timer, at in self._pending.items() if at <= self.now()]:
            first = min(due, key=self._pending.get)
            first.cancel()
            asyncio.get_running_loop().call_soon(first.callback)
            await _settle()


async def _settle():
    for _ in range(TURNS_TO_SETTLE):
        await asyncio.sleep(0)


process.Clock = SteppedClock
main()
