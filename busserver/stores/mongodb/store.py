"""The Store protocol, with its `Sharing`, from the parts beside this file."""

import asyncio
from collections.abc import AsyncIterator, Callable, Collection, Coroutine, Mapping
from contextlib import suppress
from typing import Any, Concatenate, ParamSpec, TypeVar

from pymongo.errors import PyMongoError

from busserver.core.clock import Clock
from busserver.core.errors import CannotStart, Invalid, Refusal, Unavailable, quoted
from busserver.core.limits import MB
from busserver.core.messages.message import Message
from busserver.core.names import QueueId
from busserver.core.storage.store import (
    Amendment,
    AppendRequest,
    Listener,
    Outlines,
    Page,
    Read,
    Restored,
    Sharing,
    StoredParts,
    Times,
)
from busserver.core.tasks import detached

from . import appending, maintenance, reading, restoring, topics
from .bus import BusChains
from .buses import OpenBuses
from .connection import MongoConnection
from .feed import Feed

T = TypeVar("T")
Arguments = ParamSpec("Arguments")

# How often to look for a bus that a first-release server has made, or that no change stream tells of.
_DISCOVERY_INTERVAL = 5.0
_DISCOVERY_PATIENCE = 1.0
# Above this, all digests are written. Above twice this, commits add nothing to them, and are read back later.
_DIGEST_SIZE = 80 * MB


def _store_call(
    method: Callable[Concatenate["MongoStore", Arguments], Coroutine[Any, Any, T]],
) -> Callable[Concatenate["MongoStore", Arguments], Coroutine[Any, Any, T]]:
    """The method raises `Unavailable` for pymongo's errors, and runs to its end even if its caller gives up.

    A pymongo call that is cancelled while it waits for a server can release a lock that it does not hold.
    """

    async def call(store: "MongoStore", /, *arguments: Arguments.args, **named: Arguments.kwargs) -> T:
        with store._translating():
            return await asyncio.shield(detached(method(store, *arguments, **named)))

    return call


async def _next_of(pages: AsyncIterator[T]) -> T | None:
    return await anext(pages, None)


class MongoStore:
    """It owns the connection, the buses and the feed, and turns pymongo's errors into `Unavailable`."""

    def __init__(self, url: str, fsync: bool, show_progress: Callable[[str], None]) -> None:
        self._connection = MongoConnection(url, fsync)
        self._translating = self._connection.translating
        self._show_progress = show_progress
        self.name = f"MongoDB, {self._connection.address}"
        self.sharing: Sharing | None = self
        self.has_other_writers = False

    async def open(self, listener: Listener, clock: Clock) -> None:
        await self._connection.open(clock)
        self._discovered = clock.now()
        self.has_other_writers = self._connection.replicated
        self._buses = OpenBuses(self._connection, listener, self._show_progress)
        self._feed = Feed(self._connection, self._buses)
        try:
            with self._translating():
                await (self._feed.start() if self.has_other_writers else self._connection.check_alone())
                await self._buses.open_all()
        except Refusal as error:
            await self.close()
            raise CannotStart(f"cannot use {self._connection.address}: {error}") from None

    async def close(self) -> None:
        self._buses.close()
        with suppress(TimeoutError):
            async with asyncio.timeout(1):  # closing says goodbye to the server, which may not be answering
                await self._feed.close()
                await self._connection.close()

    @_store_call
    async def discover(self) -> None:
        self._discovered = self._connection.clock.now()
        await self._buses.discover(_DISCOVERY_PATIENCE)

    @_store_call
    async def refresh(self, bus: str, queues: Collection[str] | None) -> None:
        found = await self._buses.find(bus)
        if found and self.has_other_writers:
            await (found.load_new_queues() if queues is None else found.refresh(list(map(found.chain, queues))))

    def may_write(self, bus: str) -> bool:
        return self._buses.open[bus].is_writable

    @_store_call
    async def prepare(self, bus: str) -> None:
        await self._buses.find_or_create(bus)

    def _writable(self, name: str) -> BusChains:
        if not self.may_write(name):
            raise Invalid(f"bus {quoted(name)}: the server's MongoDB user may not write to it")
        return self._buses.open[name]

    def may_overlap(self, request: AppendRequest) -> bool:
        return False  # an insert goes after links that are committed

    async def append(self, requests: list[AppendRequest]) -> list[int | Refusal]:
        by_bus: dict[str, list[AppendRequest]] = {}
        for request in requests:
            by_bus.setdefault(request.bus, []).append(request)
        calls = [self._append(bus, own) for bus, own in by_bus.items()]
        results = [await calls[0]] if len(calls) == 1 else await asyncio.gather(*calls)
        outcomes = dict(zip(by_bus, map(iter, results), strict=True))
        return [next(outcomes[request.bus]) for request in requests]

    async def _append(self, name: str, requests: list[AppendRequest]) -> list[int | Refusal]:
        try:
            bus = self._writable(name)
            append = appending.Append(bus, requests)
            with self._translating():
                outcomes = await append.run()
        except Refusal as error:
            return [error] * len(requests)
        with suppress(Refusal, PyMongoError):  # the messages are stored, and maintenance comes back to this
            await appending.announce(bus, append.chains.values())
        return outcomes

    @_store_call
    async def amend(self, bus: str, amendments: Mapping[str, Amendment]) -> None:
        await appending.amend(self._writable(bus), amendments)

    @_store_call
    async def read(self, bus: str, reads: list[Read]) -> list[Page]:
        return await reading.pages(self._buses.open[bus], reads)

    @_store_call
    async def outlines(self, bus: str, reads: list[Read]) -> list[Outlines]:
        return await reading.outlines(self._buses.open[bus], reads)

    @_store_call
    async def starts_after(self, queue: QueueId, time: str) -> bool:
        bus = self._buses.open.get(queue.bus)
        return await reading.starts_after(bus, bus.chain(queue.name), time) if bus else False

    @_store_call
    async def state(self, queue: QueueId, topic: str) -> Message | None:
        bus = self._buses.open.get(queue.bus)
        return await topics.state(bus, bus.chain(queue.name), topic) if bus else None

    @_store_call
    async def states(self, queue: QueueId, start_seq: int, stop_seq: int, size: int) -> Page:
        bus = self._buses.open.get(queue.bus)
        return await topics.states(bus, bus.chain(queue.name), start_seq, stop_seq, size) if bus else Page([], stop_seq)

    @_store_call
    async def with_new_topics(self, bus: str, asked: Mapping[str, Collection[str]]) -> set[str]:
        found = self._buses.open.get(bus)
        return await topics.with_new(found, {found.chain(name): asked[name] for name in asked}) if found else set(asked)

    @_store_call
    async def count_topics(self, bus: str, adding: Mapping[str, Collection[str]]) -> dict[str, int]:
        found = await self._buses.find(bus)
        if found is None:
            return {name: len(own) for name, own in adding.items()}
        return await topics.count(found, {found.chain(name): own for name, own in adding.items()})

    @_store_call
    async def most_topics(self, bus: str, queues: Collection[str]) -> dict[str, int]:
        found = self._buses.open.get(bus)
        return await topics.most(found, list(map(found.chain, queues))) if found else dict.fromkeys(queues, 0)

    @_store_call
    async def topics(self, bus: str, queues: Collection[str]) -> dict[str, dict[str, Times]]:
        found = self._buses.open.get(bus)
        return await topics.listed(found, list(map(found.chain, queues))) if found else {name: {} for name in queues}

    async def recent_keys(self, bus: str) -> AsyncIterator[list[tuple[bytes, StoredParts]]]:
        pages = restoring.recent_keys(self._buses.open[bus])
        with self._translating():  # each step runs to its end, for the reason that `_store_call` gives
            while (page := await asyncio.shield(detached(_next_of(pages)))) is not None:
                yield page

    @_store_call
    async def check_alone(self) -> None:
        await self._connection.check_alone()

    @_store_call
    async def load(self, bus: str, queues: Mapping[str, Restored]) -> None:
        await self._buses.find_or_create(bus)
        await restoring.load(self._writable(bus), queues)

    @_store_call
    async def erase(self, bus: str) -> None:
        if bus in self._buses.open:
            await restoring.erase(self._writable(bus))

    async def maintain(self) -> bool:
        """One bus's failure is raised after the others' turns."""
        if self._connection.clock.now() - self._discovered > _DISCOVERY_INTERVAL:
            await self.discover()
        buses = [bus for bus in self._buses.open.values() if bus.is_writable]
        digest_size, more, failures = maintenance.digest_size(buses), False, []
        for bus in buses:
            bus.digests_own_links = digest_size < 2 * _DIGEST_SIZE
        for bus in buses:
            try:
                with self._translating():
                    more |= await maintenance.maintain(bus, in_a_hurry=digest_size > _DIGEST_SIZE)
            except Unavailable as error:
                failures.append(error)
        if failures:
            raise failures[0]
        return more

    @_store_call
    async def probe(self, size: int) -> None:
        if bus := next((bus for bus in self._buses.open.values() if bus.is_writable and bus.base_link), None):
            await bus.flush()
        else:  # there is nowhere to write without creating something; this at least needs a primary
            await self._connection.client.admin.command("ping")
