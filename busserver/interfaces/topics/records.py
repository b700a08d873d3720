"""What the server remembers of each token's session: state in an internal queue, under the token's hash."""

import asyncio
from contextlib import closing
from typing import Protocol

import msgspec

from busserver.core.errors import Refusal
from busserver.core.grants import Bus
from busserver.core.messages.message import TOMBSTONE, Message, server_draft
from busserver.core.names import INTERNAL, QueueId
from busserver.core.reading.reader import Reader
from busserver.core.reading.subscription import Options
from busserver.core.selection.selector import EVERYTHING
from busserver.core.tasks import detached
from busserver.core.times import now_ms
from busserver.site.site import Site

QUEUE = INTERNAL + "sockets"
_SWEEP_INTERVAL = 3600
_RETRY_DELAY = 5
_MOST_HELD = 100  # for one token


class Record(msgspec.Struct):
    """Part of the storage format."""

    # Each connection claims the session with a higher generation. The random part settles a tie.
    claim: tuple[int, str] = (0, "")
    next_id: int = 1
    targets: dict[str, int] = msgspec.field(default_factory=dict)  # to `messages_retained`
    cursors: list[tuple[str, int]] = msgspec.field(default_factory=list)
    unacked: list[tuple[int, str, str, int]] = msgspec.field(default_factory=list)  # id, queue, topic, seq


def _record(message: Message) -> Record:
    return msgspec.convert(message.document()["data"], Record)


class Holder(Protocol):
    """The socket on this server that has a session."""

    def give_way(self) -> "asyncio.Task[None]":
        """Close, because another connection has the token. The task ends once the session is saved."""

    def notice_claim(self, claim: tuple[int, str]) -> None:
        """A record of the session was written, here or on another server."""


class Records:
    """Loads and saves the sessions' records, and knows which socket holds each here. The interface owns it."""

    def __init__(self, site: Site) -> None:
        self.connected: dict[tuple[str, str], Holder] = {}  # by bus and token hash
        self._site = site
        self._held: dict[str, dict[str, Record]] = {}  # by token hash, and by a bus that does not exist
        self._storing: asyncio.Task[None] | None = None
        self._sweep_now = asyncio.Event()
        self._watches: dict[str, asyncio.Task[None]] = {}

    async def load(self, bus: str, token_hash: str) -> Record:
        message = await self._site.hub.state(QueueId(bus, QUEUE), token_hash)
        if message is None or self._expired(message):
            return self._held.get(token_hash, {}).get(bus) or Record()
        return _record(message)

    async def save(self, bus: Bus, token_hash: str, record: Record) -> None:
        """Reading makes no bus. Until another client has made it, the record is held in memory."""
        hub, may_make_bus = self._site.hub, record.targets and bus.caller.grants.writes_in(bus.name)
        self._let_go(bus.name, token_hash)
        if may_make_bus or hub.has_bus(bus.name):
            await self._store(bus.name, token_hash, record)
        elif record.targets:
            held = self._held.setdefault(token_hash, {})
            held[bus.name] = record
            if len(held) > _MOST_HELD:
                del held[next(iter(held))]

    async def _store(self, bus: str, token_hash: str, record: Record) -> None:
        await self._site.hub.publish(bus, [server_draft(QUEUE, "SESSION", token_hash, record)])

    def _let_go(self, bus: str, token_hash: str) -> None:
        if token_hash in self._held:
            self._held[token_hash].pop(bus, None)
            if not self._held[token_hash]:
                del self._held[token_hash]

    def store_held(self) -> None:
        """Those whose bus has come to exist."""
        if self._held and (self._storing is None or self._storing.done()):
            self._storing = detached(self._store_held())

    async def _store_held(self) -> None:
        """If the store refuses, the next call tries again."""
        hub = self._site.hub
        for bus, token_hash in [
            (bus, token_hash) for token_hash, held in self._held.items() for bus in held if hub.has_bus(bus)
        ]:
            stored = await hub.state(QueueId(bus, QUEUE), token_hash)  # another server may have a newer one
            if record := self._held.get(token_hash, {}).get(bus):
                if stored is None:
                    await self._store(bus, token_hash, record)
                self._let_go(bus, token_hash)

    def _expired(self, message: Message) -> bool:
        return now_ms() - message.arrival > self._site.settings.socket_session_age * 1000

    def sweep_soon(self) -> None:
        self._sweep_now.set()

    async def run(self) -> None:
        """Delete the sessions that have long been unused, or whose token is revoked."""
        try:
            while True:
                self._sweep_now.clear()
                try:
                    for bus in await self._site.hub.buses():
                        await self._sweep(bus)
                    async with asyncio.timeout(min(_SWEEP_INTERVAL, self._site.settings.socket_session_age)):
                        await self._sweep_now.wait()
                except TimeoutError:
                    pass
                except Refusal:
                    await asyncio.sleep(_RETRY_DELAY)
        finally:
            for watch in self._watches.values():
                watch.cancel()

    async def _sweep(self, bus: str) -> None:
        async for messages in self._site.hub.states(QueueId(bus, QUEUE), EVERYTHING):
            gone = [
                server_draft(QUEUE, TOMBSTONE, each.topic)
                for each in messages
                if not self._site.access.of_token_hash(each.topic)
                or (self._expired(each) and (bus, each.topic) not in self.connected)
            ]
            if gone:
                await self._site.hub.publish(bus, gone)

    async def watch_other_servers(self, bus: str) -> None:
        """From now on, tell this bus's sockets of records that another server writes."""
        if self._site.hub.store.shared and bus not in self._watches:
            subscription = await self._site.hub.subscribe(QueueId(bus, QUEUE), Options(wait=True))
            if bus not in self._watches:
                reader = Reader()
                reader.add(subscription)
                self._watches[bus] = asyncio.ensure_future(self._watch(bus, reader))

    async def _watch(self, bus: str, reader: Reader) -> None:
        with closing(reader):
            async for _, message in reader.messages():
                if (
                    isinstance(message, Message)
                    and not message.tombstone
                    and (socket := self.connected.get((bus, message.topic)))
                ):
                    socket.notice_claim(_record(message).claim)
