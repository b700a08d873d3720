"""The usage log: who took how many bytes of which station. It is a queue, so it is kept and read as any other."""

import logging
import os
from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from busserver.core.bus import Bus
from busserver.core.errors import Refusal, Unavailable
from busserver.core.messages.message import Draft, server_draft
from busserver.core.tasks import paced
from busserver.core.times import format_ms, now_ms
from busserver.miniseed.records import WAVE

log = logging.getLogger(__name__)

_LOOKING_INTERVAL = 1.0  # seconds
_MOST_COUNTS = 200_000  # with more in memory, it writes before its time


class Taker(NamedTuple):
    """Connections that agree in all this are counted together."""

    protocol: str
    user: str | None
    address: str
    agent: str


class UsageLog:
    """The interface owns it. It writes one message for each taker of an interval."""

    def __init__(self, bus: Bus, queue: str, interval: float) -> None:
        self._bus = bus
        self._queue = queue
        self._interval = interval
        self._taken: defaultdict[Taker, Counter[str]] = defaultdict(Counter)  # bytes by queue
        self._began = now_ms()
        self._unwritten: list[tuple[list[Draft], bytes]] = []  # each with the key that keeps a retry from doubling it

    def add(self, taker: Taker, sizes: Iterable[tuple[str, int]]) -> None:
        taken = self._taken[taker]
        for queue, size in sizes:
            taken[queue] += size

    async def run(self) -> None:
        clock = self._bus.clock
        due = clock.now() + self._interval
        while True:
            await clock.sleep(_LOOKING_INTERVAL)
            await self._write()
            if not self._unwritten and (clock.now() >= due or sum(map(len, self._taken.values())) > _MOST_COUNTS):
                due = clock.now() + self._interval
                await self.end_interval()

    async def end_interval(self) -> None:
        times = {"from": format_ms(self._began), "until": format_ms(now_ms())}
        self._began = now_ms()
        drafts: list[Draft] = []
        self._unwritten.append((drafts, os.urandom(16)))
        async for taker in paced(list(self._taken)):
            stations = {queue.removeprefix(WAVE): size for queue, size in sorted(self._taken.pop(taker).items())}
            data = {**times, **taker._asdict(), "bytes": sum(stations.values()), "stations": stations}
            drafts.append(server_draft(self._queue, "USAGE", data=data))
        await self._write()

    async def _write(self) -> None:
        """While the store is away, the messages wait."""
        while self._unwritten:
            drafts, key = self._unwritten[0]
            try:
                if drafts:
                    await self._bus.publish(drafts, key)
            except Unavailable:
                return
            except Refusal as refusal:
                log.warning("the usage log has lost an interval: %s", refusal)
            del self._unwritten[0]
