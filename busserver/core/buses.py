"""Where an interface gets a `Bus`: for a caller, or for what it does in the server's own name."""

from collections.abc import AsyncIterator, Awaitable, Mapping
from contextlib import suppress
from typing import TypeVar

from .bus import Bus
from .errors import Refusal
from .grants import THE_SERVER, Caller
from .hub import Hub
from .messages.message import Draft, server_draft
from .names import ONE_OF_EACH, QueueId
from .publishing.publisher import Check
from .reading.options import Options
from .reading.queue import Queue
from .reading.run import Run
from .reading.subscription import Subscription
from .shares import SERVER
from .storage.store import Amendment, LeftOut, Listener, Read, StoredParts
from .storage.summary import NEVER_WRITTEN, Summary

T = TypeVar("T")


class OwnBus(Bus):
    """A bus as the server itself uses it, internal queues included. No request may choose what it is asked."""

    __slots__ = ()

    def may_read(self, queue: str) -> bool:
        return True

    def subscribe_refreshed(self, queue: str, options: Options) -> Subscription:
        """Callers cannot use up the subscriptions that the server needs."""
        return self.subscribe_to_new(queue, options)

    def charged_to(self, account: str) -> "OwnBus":
        """For work that takes turns with that caller's."""
        return OwnBus(self._hub, self.name, self.caller, account)

    @property
    def is_shared(self) -> bool:
        """Whether other servers may be writing too."""
        return self._hub.has_other_writers

    def queue(self, name: str) -> Queue:
        """As far as this server has heard, whether it exists or not. It stays current while it is held."""
        return self._hub.queue(QueueId(self.name, name))

    def stored_summary(self, name: str) -> Summary:
        """Unlike its `queue`, it has no skip that a first message has yet to bring about."""
        id = QueueId(self.name, name)
        return self._hub.queue(id).summary if self._hub.catalog.is_stored(id) else NEVER_WRITTEN

    @property
    def first_seq(self) -> int:
        """Where a new queue begins. It is above every number that a restore has lost."""
        return self._hub.catalog.first_seq(self.name)

    async def all_queues(self) -> list[str]:
        """Those that have been dropped too."""
        await self._hub.refresh(self.name, None)
        return [id.name for id in self._hub.catalog.all_stored() if id.bus == self.name]

    async def read(self, reads: list[Read]) -> list[Run]:
        """Straight from the store, to look into many queues at once."""
        pages = await self.bounded(self._hub.store.read(self.name, reads))
        return [Run(page.messages, read.start_seq, page.stop_seq) for read, page in zip(reads, pages, strict=True)]

    def recent_keys(self) -> AsyncIterator[list[tuple[bytes, StoredParts]]]:
        return self._hub.store.recent_keys(self.name)

    def guard(self, queue: str, check: Check) -> None:
        """`check` sees every batch for the queue, from any interface. Only the queue's own limits trim it."""
        self._hub.publisher.checks[QueueId(self.name, queue)] = check
        self._hub.trimmer.protected.add(QueueId(self.name, queue))

    async def keep_one_of_each_record(self) -> None:
        """From now on, a waveform record that the bus has is not stored again, on any server of the store."""
        self._hub.catalog.with_one_of_each.add(self.name)
        if self.is_shared and not self.queue(ONE_OF_EACH).summary.head:
            with suppress(Refusal):  # such as if this server may only read; the next start tries again
                await self.publish([server_draft(ONE_OF_EACH, "RULE")])

    async def copy(self, drafts: list[Draft], heads: Mapping[str, int] | None = None) -> LeftOut:
        """For a relay: waveform records, each stored once, or with `heads` a mirror's messages."""
        await self._hub.publisher.publish(
            self.name, drafts, left_out=(left_out := LeftOut()), once=not heads, heads=heads
        )
        return left_out

    async def amend(self, amendments: Mapping[str, Amendment]) -> None:
        """By queue, in a bus that exists."""
        await self._hub.amend(self.name, amendments)

    async def drop_if_unchanged(self, queue: str, head: int) -> None:
        await self._hub.drop_if_unchanged(QueueId(self.name, queue), head)

    def bounded(self, call: Awaitable[T]) -> Awaitable[T]:
        """For a wait that depends on the store. It raises `Unavailable` after `commit_timeout`."""
        return self._hub.bounded(call)


class Buses:
    """All the buses of the server. The site has it, in place of the hub."""

    def __init__(self, hub: Hub) -> None:
        self.counters = hub.counters
        self._hub = hub

    def open(self, name: str, caller: Caller, account: str) -> Bus:
        """It need not exist. `account` is whose share of the limits it uses."""
        return Bus(self._hub, name, caller, account)

    def own(self, name: str) -> OwnBus:
        return OwnBus(self._hub, name, THE_SERVER, SERVER)

    async def names(self, caller: Caller = THE_SERVER) -> list[str]:
        """Of those in which the caller may read anything."""
        return [name for name in await self._hub.buses() if caller.grants.reads_in(name)]

    async def all_names(self) -> list[str]:
        """Those that have been dropped too."""
        await self._hub.buses()
        return sorted({id.bus for id in self._hub.catalog.all_stored()})

    @property
    def first_seq(self) -> int:
        """Where the queues of a new bus begin."""
        return self._hub.catalog.first_seq(None)

    def queues_named(self, prefix: str) -> list[QueueId]:
        """For an interface to find its own internal queues, in every bus."""
        return self._hub.queues_named(prefix)

    def observe(self, observer: Listener) -> None:
        """Tell it of each change to any queue. If this is called before the store opens, that begins with every queue.

        It is for what is derived from all messages, where a subscription to each queue would cost too much. It runs
        within the commit, so it must be quick, and must leave the messages as they are.
        """
        self._hub.observers.append(observer)

    async def check_health(self) -> None:
        """Raise `Unavailable` unless the store can commit."""
        await self._hub.publisher.committer.check_health()

    def gauges(self) -> list[tuple[str, str, int]]:
        """For `/metrics`: each one's name, help and value."""
        return [
            ("pending_bytes", "Bytes being uploaded, or waiting for a commit", self._hub.budget.used),
            ("subscriptions", "Queues that are followed, over all readers", self._hub.subscriptions.total),
            ("stored_bytes", "Bytes of retained messages", self._hub.stored_bytes),
        ]
