"""What the server remembers of each token's session: state in an internal queue, under the token's hash."""

import asyncio
from contextlib import closing
from typing import Protocol

import msgspec

from busserver.core.errors import Refusal
from busserver.core.messages.message import TOMBSTONE, Message, server_draft
from busserver.core.names import INTERNAL
from busserver.core.reading.following import each_message
from busserver.core.reading.options import Options
from busserver.core.reading.reader import Reader
from busserver.core.retrying import Backoff
from busserver.core.times import now_ms
from busserver.site.site import Site

QUEUE = INTERNAL + "sockets"
_SWEEP_INTERVAL = 3600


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
        self._sweep_now = asyncio.Event()
        self._watches: dict[str, asyncio.Task[None]] = {}

    async def load(self, bus: str, token_hash: str) -> Record:
        own_bus = self._site.buses.own(bus)
        message = await own_bus.state(QUEUE, token_hash)
        record = Record() if message is None or self._expired(message) else _record(message)
        record.next_id = max(record.next_id, own_bus.first_seq)  # the ids that a restore has lost are not used again
        return record

    async def save(self, bus: str, token_hash: str, record: Record) -> None:
        own_bus = self._site.buses.own(bus)
        if record.targets or own_bus.exists:  # signing in alone makes no bus
            await own_bus.publish([server_draft(QUEUE, "SESSION", token_hash, record)])

    def _expired(self, message: Message) -> bool:
        return now_ms() - message.arrival > self._site.settings.socket_session_age * 1000

    def sweep_soon(self) -> None:
        self._sweep_now.set()

    async def run(self) -> None:
        """Delete the sessions that have long been unused, or whose token is revoked."""
        clock, backoff = self._site.clock, Backoff(first=1)
        try:
            while True:
                self._sweep_now.clear()
                try:
                    for bus in await self._site.buses.names():
                        await self._sweep(bus)
                    pause = min(_SWEEP_INTERVAL, self._site.settings.socket_session_age)
                    backoff.reset()
                except Refusal:
                    pause = backoff.pause(clock.now())
                timer = clock.call_later(pause, self.sweep_soon)
                await self._sweep_now.wait()
                timer.cancel()
        finally:
            for watch in self._watches.values():
                watch.cancel()

    async def _sweep(self, bus: str) -> None:
        own_bus = self._site.buses.own(bus)
        async for page in own_bus.states_between(QUEUE):
            gone = [
                server_draft(QUEUE, TOMBSTONE, each.topic)
                for each in page.messages
                if not self._site.access.of_token_hash(each.topic)
                or (self._expired(each) and (bus, each.topic) not in self.connected)
            ]
            if gone:
                await own_bus.publish(gone)

    async def watch_other_servers(self, bus: str) -> None:
        """From now on, tell this bus's sockets of records that another server writes."""
        own_bus = self._site.buses.own(bus)
        if own_bus.is_shared and bus not in self._watches:
            subscription = await own_bus.subscribe(QUEUE, Options(wait=True))
            if bus not in self._watches:
                reader = Reader(self._site.clock)
                reader.add(subscription)
                self._watches[bus] = asyncio.ensure_future(self._watch(bus, reader))

    def end_needless_watches(self) -> None:
        """Those on a bus that has no socket here any more."""
        if self._watches:
            for bus in self._watches.keys() - {bus for bus, _ in self.connected}:
                self._watches.pop(bus).cancel()

    async def _watch(self, bus: str, reader: Reader) -> None:
        with closing(reader):
            async for message in each_message(reader):
                if not message.tombstone and (socket := self.connected.get((bus, message.topic))):
                    socket.notice_claim(_record(message).claim)
