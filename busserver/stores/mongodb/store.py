"""The Store protocol, from the parts beside this file."""

import asyncio
import hashlib
from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Iterable
from contextlib import asynccontextmanager, suppress
from typing import TypeVar

from pymongo.errors import PyMongoError

from ...core.errors import CannotStart, Refusal, Unavailable
from ...core.message import Message
from ...core.names import QueueId
from ...core.retention import Retention
from ...core.store import Batch, Bounds, Change, Description, Extent, Page, announcement
from ...core.times import now_ms
from . import feed, reading, settling, trimming
from .appending import Append
from .buses import MARKER, Buses
from .connection import Connection, Session
from .log import Log

T = TypeVar("T")

_AT_ONCE = 32


class MongoStore:
    def __init__(self, url: str, fsync: bool) -> None:
        self._connection = Connection(url, fsync)
        self._feed: asyncio.Task[None] | None = None
        self._announcing = asyncio.Lock()
        self.name = f"MongoDB, {self._connection.address}"
        self.shared = False

    async def open(self, listener: Callable[[Change], None]) -> None:
        await self._connection.open()
        self.shared = self._connection.replicated
        self._buses = Buses(self._connection, listener)
        try:
            if self.shared:
                started = asyncio.Event()
                self._feed = asyncio.ensure_future(feed.follow(self._connection, self._buses, self._catch_up, started))
                await started.wait()
            async with self._session() as session:
                await self._buses.discover(session)
        except Refusal as error:
            await self.close()
            raise CannotStart(f"cannot use {self._connection.address}: {error}") from None

    async def close(self) -> None:
        try:
            async with asyncio.timeout(1):  # closing says goodbye to the server, which may not be answering
                if self._feed:
                    self._feed.cancel()
                    await asyncio.wait([self._feed])
                await self._connection.close()
        except TimeoutError:
            pass

    @asynccontextmanager
    async def _session(self) -> AsyncIterator[Session]:
        with self._connection.translating():
            async with self._connection.session() as session:
                yield session

    async def _each(self, logs: Iterable[Log], work: Callable[[Log, Session], Awaitable[None]]) -> None:
        """One queue's failure does not keep the others from their turn."""
        remaining, failures = iter(logs), []

        async def worker() -> None:
            for log in remaining:
                try:
                    async with self._session() as session:
                        await work(log, session)
                except Unavailable as error:
                    failures.append(error)
                    return

        await asyncio.gather(*(worker() for _ in range(_AT_ONCE)))
        if failures:
            raise failures[0]

    async def _catch_up(self) -> None:
        async with self._session() as session:
            await self._buses.discover(session)
            for bus in list(self._buses.known.values()):
                bus.listed = False
                await bus.list_queues(session)
        await self._each(self._buses.logs(), Log.read_head)

    async def check_name(self, queue: QueueId) -> None:
        async with self._session() as session:
            if bus := await self._buses.find(queue.bus, session, for_writing=True):
                await bus.check_name(queue.name, session)

    async def append(self, batches: list[Batch]) -> list[int | Refusal]:
        by_queue: dict[QueueId, list[Batch]] = {}
        for batch in batches:
            by_queue.setdefault(batch.queue, []).append(batch)
        logs = await self._gather(by_queue, self._created)
        ready = {queue: log for queue, log in logs.items() if isinstance(log, Log)}
        outcomes = await self._gather(
            ready, lambda queue: Append(self._connection, ready[queue], by_queue[queue]).run()
        )
        await self._announce(ready.values())
        numbers = {queue: iter(outcome) for queue, outcome in outcomes.items() if isinstance(outcome, list)}
        refusals = {queue: each for queue, each in (logs | outcomes).items() if isinstance(each, Refusal)}
        return [refusals.get(batch.queue) or next(numbers[batch.queue]) for batch in batches]

    async def _gather(
        self, queues: Collection[QueueId], work: Callable[[QueueId], Awaitable[T]]
    ) -> dict[QueueId, T | Refusal]:
        remaining = iter(queues)
        outcomes: dict[QueueId, T | Refusal] = {}

        async def worker() -> None:
            for queue in remaining:
                try:
                    outcomes[queue] = await work(queue)
                except PyMongoError as error:
                    outcomes[queue] = Unavailable(f"MongoDB: {self._connection.explain(error)}")
                except Refusal as error:
                    outcomes[queue] = error

        await (worker() if len(queues) == 1 else asyncio.gather(*(worker() for _ in range(min(len(queues), _AT_ONCE)))))
        return outcomes

    async def _created(self, queue: QueueId) -> Log:
        async with self._session() as session:
            return await self._buses.created(queue, session)

    async def _announce(self, logs: Iterable[Log]) -> None:
        """The key makes it once, whichever servers try, and however often a crash makes them."""
        new = {log: log.record.dropped for log in logs if _unannounced(log)}
        if not new:
            return
        keys = (hashlib.sha256(f"{log.id}/{dropped}".encode()).digest()[:16] for log, dropped in new.items())
        batches = [announcement(log.id, key) for log, key in zip(new, keys, strict=True)]

        async def mark(log: Log, session: Session) -> None:
            while log.record.announced < new[log]:
                await log.update(log.record, session, announced=new[log])

        async with self._announcing:
            if all(isinstance(outcome, int) for outcome in await self.append(batches)):
                with suppress(Unavailable):  # the messages are stored; `trim` comes back to this
                    await self._each(new, mark)

    async def _on(
        self, queue: QueueId, work: Callable[[Log, Session], Awaitable[T]], absent: T, fresh: bool = False
    ) -> T:
        async with self._session() as session:
            log = await self._buses.log(queue, session)
            if log is None:
                return absent
            if fresh and self.shared:  # so that a reader sees what another server has just acknowledged
                await log.refresh(session)
            return await work(log, session)

    async def read(self, queue: QueueId, start: int, stop: int, size: int, bounds: Bounds) -> Page:
        return await self._on(queue, lambda log, s: reading.read(log, start, stop, size, bounds, s), Page([], stop))

    async def starts_after(self, queue: QueueId, time: str) -> bool:
        return await self._on(queue, lambda log, s: reading.starts_after(log, time, s), False)

    async def state(self, queue: QueueId, topic: str) -> Message | None:
        return await self._on(queue, lambda log, s: reading.state(log, topic, s), None, fresh=True)

    async def states(self, queue: QueueId, start: int, stop: int, size: int) -> Page:
        return await self._on(queue, lambda log, s: reading.states(log, start, stop, size, s), Page([], stop))

    async def count_topics(self, queue: QueueId, adding: Collection[str]) -> int:
        return await self._on(queue, lambda log, s: reading.count_topics(log, adding, s), len(adding))

    async def extent(self, queue: QueueId) -> Extent:
        async def extent(log: Log, session: Session) -> Extent:
            head, record = log.head, log.record
            first = await reading.first_seq(log, session)
            return Extent(head, max(record.floor, first if record.capped else 0), record.dropped, first)

        return await self._on(queue, extent, Extent(), fresh=True)

    async def buses(self) -> list[str]:
        async with self._session() as session:
            await self._buses.discover(session)
        return sorted(self._buses.known)

    async def _logs(self, name: str) -> list[Log]:
        async with self._session() as session:
            bus = await self._buses.find(name, session)
            if bus is None:
                return []
            await bus.list_queues(session)
        await self._each([log for log in bus.logs.values() if log.verified is None], Log.read_head)
        return [log for _, log in sorted(bus.logs.items()) if log.exists]

    async def queues(self, bus: str) -> list[str]:
        return [log.id.name for log in await self._logs(bus)]

    async def describe(self, bus: str, topics: bool, only: str | None = None) -> list[Description]:
        logs = [log for log in await self._logs(bus) if only in (None, log.id.name)]
        await self._each([log for log in logs if log.head > log.record.settled], settling.settle)
        descriptions = [reading.describe(log) for log in logs]
        if topics and logs:
            async with self._session() as session:
                await reading.add_topics(logs, descriptions, session)
        return descriptions

    async def size(self) -> int:
        return sum(log.record.size + log.unsettled_size for log in self._buses.logs())

    async def trim(self, retention: Retention) -> None:
        async with self._session() as session:
            for bus in list(self._buses.known.values()):
                await bus.list_queues(session)
        delay = trimming.SWEEP_DELAY if self.shared else 0
        due = [log for log in self._buses.logs() if trimming.needs_upkeep(log, retention.of(log.id))]
        await self._each(due, lambda log, session: trimming.upkeep(log, retention.of(log.id), delay, session))
        await self._announce(self._buses.logs())

    async def drop(self, queue: QueueId) -> None:
        await self._on(queue, trimming.drop, None)

    async def probe(self, size: int) -> None:
        async with self._session() as session:
            if bus := next(iter(self._buses.known.values()), None):
                await bus.db[MARKER].update_one({"_id": "format"}, {"$set": {"probed": now_ms()}}, session=session)
            else:  # there is nowhere to write without creating something; this at least needs a primary
                await self._connection.client.admin.command("ping", session=session)


def _unannounced(log: Log) -> bool:
    return log.record.announced < log.record.dropped < log.head and log.id.announced
