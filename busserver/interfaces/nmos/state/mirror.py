"""The NMOS queues' state in memory, and its changes.

Listeners are called in the same step that changes `entries`. So one that reads `entries` and adds
itself, without waiting in between, neither misses a change nor sees one twice.
"""

import asyncio
import logging
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from busserver.core.buses import OwnBus
from busserver.core.errors import Invalid, Refusal
from busserver.core.messages.jsonio import dump_json, load_json
from busserver.core.messages.message import Message
from busserver.core.names import INTERNAL
from busserver.core.publishing.checking import SMALL_BODY
from busserver.core.reading.following import Turns
from busserver.core.reading.options import Options
from busserver.core.reading.reader import Delivery, Reader
from busserver.core.reading.run import Run
from busserver.core.retrying import Backoff
from busserver.interfaces.nmos.model.checking import aside_if_large
from busserver.interfaces.nmos.model.rules import ADVERTISED, PUBLIC_QUEUES, check_shape
from busserver.interfaces.nmos.model.versions import NEW, OLD, VERSION_FIELD

from .entries import CREATED_FIELD, MirrorEntry, stamp

log = logging.getLogger(__name__)

OWN_QUEUE = INTERNAL + "nmos"


Listener = Callable[[str, MirrorEntry | None, MirrorEntry | None], None]  # the topic, before, after


class Mirror:
    """By queue and topic, the state of the NMOS queues. The service owns it, and runs it as a task."""

    def __init__(self, bus: OwnBus) -> None:
        self.entries: dict[str, dict[str, MirrorEntry]] = {queue: {} for queue in (*PUBLIC_QUEUES, OWN_QUEUE)}
        self.latest = dict.fromkeys(self.entries, 0)  # each queue's highest stamp; its entries are in their order
        self.listeners: dict[str, set[Listener]] = {queue: set() for queue in self.entries}
        self._bus = bus
        self._reader = Reader(bus.clock)
        self._dropped: dict[str, int] = {}
        self._unconfirmed: dict[str, set[str]] = {}  # of a queue whose state is being read, the topics not yet seen
        self._is_taking = False  # the cursors are then ahead of the entries
        self._progress = asyncio.Event()

    def data(self, queue: str, topic: str) -> Any:
        entry = self.entries[queue].get(topic)
        return entry and entry.data

    def position(self) -> list[int]:
        return [self._reader.subscriptions[queue].cursor for queue in self.entries]

    async def open(self) -> None:
        for queue in self.entries:
            await self._follow(queue)

    async def _follow(self, queue: str) -> None:
        subscription = await self._bus.subscribe(queue, Options(wait=True, state=True))
        self._unconfirmed[queue], self._dropped[queue] = set(self.entries[queue]), subscription.queue.dropped
        self._reader.add(subscription)

    async def run(self) -> None:
        clock, backoff = self._bus.clock, Backoff(longest=1)
        async for deliveries in Turns(self._reader):
            self._is_taking = True
            await self._step(deliveries)
            self._is_taking = False
            self._progress.set()
            self._progress = asyncio.Event()
            while broken := [queue for queue in self.entries if not self._intact(queue)]:
                try:
                    await self._follow(broken[0])
                    backoff.reset()
                except Refusal:
                    await clock.sleep(backoff.pause(clock.now()))

    def _intact(self, queue: str) -> bool:
        return self._dropped[queue] == self._reader.subscriptions[queue].queue.dropped

    async def _step(self, deliveries: list[Delivery]) -> None:
        for subscription, _, content in deliveries:
            queue = subscription.queue.id.name
            if isinstance(content, Run):
                for message in content.messages:
                    await self._take(queue, message)
            else:  # changes were lost to retention, so the state is read again, as after a drop
                self._dropped[queue] = -1
        for queue in [queue for queue in self._unconfirmed if not self._reader.subscriptions[queue].lag]:
            for topic in self._unconfirmed.pop(queue):
                self._set(queue, topic, None)

    async def _take(self, queue: str, message: Message) -> None:
        self._unconfirmed.get(queue, set()).discard(message.topic)
        before = self.entries[queue].get(message.topic)
        if before is None or before.seq != message.seq:
            after = await aside_if_large(len(message.body), partial(self._entry, queue, message, before))
            self._set(queue, message.topic, after)

    def _entry(self, queue: str, message: Message, before: MirrorEntry | None) -> MirrorEntry | None:
        if message.tombstone:
            return None
        fields = load_json(message.json())
        try:
            if queue != OWN_QUEUE:  # it may be from before --nmos was given
                check_shape(queue, message.topic, fields.get("data"))
        except Invalid as error:
            log.warning("%s/%s: message %d is not NMOS, and is left out: %s", self._bus.name, queue, message.seq, error)
            return None
        data, version = fields["data"], OLD if fields.get(VERSION_FIELD) == OLD else NEW
        updated = stamp(message, self.latest[queue])
        created = fields.get(CREATED_FIELD)
        if type(created) is not int or not 0 < created < updated:
            is_update = before is not None and (before.type != ADVERTISED or fields["type"] == ADVERTISED)
            created = before.created if before and is_update else updated
        json = dump_json(data)
        entry = MirrorEntry(queue, message.topic, message.seq, fields["type"], data, json, version, created, updated)
        if len(json) > SMALL_BODY:
            entry.for_version(OLD)  # now, in the thread, and not when a client asks
        return entry

    def _set(self, queue: str, topic: str, after: MirrorEntry | None) -> None:
        before = self.entries[queue].pop(topic, None)
        if after is not None:
            self.entries[queue][topic], self.latest[queue] = after, after.updated
        if before or after:
            for listener in list(self.listeners[queue]):
                listener(topic, before, after)

    async def catch_up(self, queues: Iterable[str], everywhere: bool = True) -> None:
        """Wait until it has what was acknowledged before now: by this server, or `everywhere` by any."""
        await self._bus.bounded(self._catch_up(queues, everywhere and self._bus.is_shared))

    async def _catch_up(self, queues: Iterable[str], refresh: bool) -> None:
        subscriptions = self._reader.subscriptions
        for queue in queues:
            if refresh:
                await self._bus.refresh([queue])
            head = subscriptions[queue].queue.head
            while subscriptions[queue].cursor < head or not self._is_current(queue):
                await self._progress.wait()

    def _is_current(self, queue: str) -> bool:
        """Whether its entries are as of its cursor."""
        return self._intact(queue) and queue not in self._unconfirmed and not self._is_taking
