"""The only way from an interface to the queues. `Bus` checks the caller's grant on every call."""

from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from dataclasses import replace
from functools import partial

from .clock import Clock
from .errors import quoted
from .grants import Caller, refusal
from .hub import Hub
from .limits import Limits
from .messages.message import Draft, Message
from .names import ANNOUNCEMENT, QueueId, check_bus
from .publishing.budget import Reservation
from .reading.options import Options
from .reading.run import Run
from .reading.subscription import Subscription
from .selection.selector import EVERYTHING, Selector
from .shares import SERVER
from .storage.store import LISTED_TOPICS, LeftOut, Numbers, Times
from .storage.summary import Summary

_BEYOND_ALL = 2**62


class Bus:
    """One bus, as one caller may use it: the hub's methods, each behind a check of the grant.

    `Buses` makes it, and a handler has one for its request. A session or a socket keeps the one that opened it.
    """

    __slots__ = ("_hub", "account", "caller", "name")

    def __init__(self, hub: Hub, name: str, caller: Caller, account: str = SERVER) -> None:
        self._hub = hub
        self.name = check_bus(name)
        self.caller = caller
        self.account = account  # whose share it uses

    def may_read(self, queue: str) -> bool:
        id = QueueId(self.name, queue)
        return not id.internal and self.caller.grants.may_read(id)

    def readable(self, queue: str) -> QueueId:
        if not self.may_read(queue):
            raise refusal(self.caller, f"read the queue {quoted(queue)}")
        return QueueId(self.name, queue)

    def check_write(self, queue: str) -> None:
        if not self.caller.grants.may_write(QueueId(self.name, queue)):
            raise refusal(self.caller, f"write to the queue {quoted(queue)}")

    def check_work(self, queue: str) -> None:
        if not self.caller.grants.may_work(QueueId(self.name, queue)):
            raise refusal(self.caller, f"use the work groups of the queue {quoted(queue)}")

    def check_admin(self, action: str) -> None:
        if not self.caller.grants.admin:
            raise refusal(self.caller, action)

    @property
    def limits(self) -> Limits:
        return self._hub.limits

    @property
    def clock(self) -> Clock:
        return self._hub.clock

    def reserve(self) -> Reservation:
        """For what a caller uploads. `publishing/checking.py` makes drafts under it."""
        return Reservation(self._hub.budget, self.account)

    def publish(
        self,
        drafts: list[Draft],
        key: bytes | None = None,
        numbers: Numbers | None = None,
        expect: int | None = None,
        left_out: LeftOut | None = None,
    ) -> Awaitable[int]:
        """Store the messages, and give the first one's number. A repeat of `key` stores only what is missing."""
        if not self.caller.grants.admin:
            for queue in {draft.queue for draft in drafts}:
                self.check_write(queue)
        return self._hub.publisher.publish(self.name, drafts, key, numbers, expect, left_out)

    def reserve_subscription(self) -> Callable[[], None]:
        """For something that takes as much memory as one. Returns how to give it back."""
        quota = self._hub.subscriptions
        quota.check(self.account)
        quota.add(self.account, 1)
        return partial(quota.add, self.account, -1)

    async def subscribe(self, queue: str, options: Options) -> Subscription:
        await self.refresh([queue])
        return self.subscribe_refreshed(queue, options)

    async def refresh(self, queues: Iterable[str]) -> None:
        """To subscribe to many queues, call this once and then `subscribe_refreshed` for each."""
        if readable := list(filter(self.may_read, queues)):
            await self._hub.refresh(self.name, readable)

    def subscribe_refreshed(self, queue: str, options: Options) -> Subscription:
        self._hub.subscriptions.check(self.account)
        return self.subscribe_to_new(queue, options)

    def subscribe_to_new(self, queue: str, options: Options) -> Subscription:
        """For a queue that has just appeared under a wildcard. No limit refuses that, as nobody could be told."""
        if queue == ANNOUNCEMENT:
            options = replace(options, selector=options.selector.guarded(self._may_hear))
        return self._hub.subscribe(self.readable(queue), options, self.account)

    async def state(self, queue: str, topic: str, as_bson: bool | None = None) -> Message | None:
        """It is ready to be asked for that format, if one is named."""
        message = await self._hub.state(self.readable(queue), topic)
        if message is None or (queue == ANNOUNCEMENT and not self._may_hear(message)):
            return None
        await self.prepared(Run([message], message.seq, message.seq + 1), EVERYTHING, as_bson)
        return message

    async def states(self, queue: str, selector: Selector, as_bson: bool) -> AsyncIterator[list[Message]]:
        selector = selector.guarded(self._may_hear) if queue == ANNOUNCEMENT else selector
        async for page in self._hub.states(self.readable(queue), 0, _BEYOND_ALL, selector):
            yield await self.prepared(page, selector, as_bson)

    async def prepared(self, run: Run, selector: Selector, as_bson: bool | None) -> list[Message]:
        """What the selector takes of the run, ready to be asked for that format. Raises `TooCostly`."""
        return await self._hub.preparer.selected(self.account, run, selector, as_bson)

    def states_between(self, queue: str, start_seq: int = 0, stop_seq: int = _BEYOND_ALL) -> AsyncIterator[Run]:
        return self._hub.states(self.readable(queue), start_seq, stop_seq, EVERYTHING)

    @property
    def exists(self) -> bool:
        return self._hub.has_bus(self.name)

    def runs_holding(self, queue: str, numbers: list[int]) -> AsyncIterator[Run]:
        return self._hub.runs_holding(self.readable(queue), numbers)

    async def queues(self) -> list[str]:
        await self._hub.refresh(self.name, None)
        return self.known_queues()

    def known_queues(self) -> list[str]:
        """Another server's newest may be missing."""
        return list(filter(self.may_read, self._hub.summaries(self.name)))

    def watch_for_queues(self, watcher: Callable[[str], None]) -> Callable[[], None]:
        """For `follow_new_queues`, which checks the grant on each."""
        return self._hub.watch_for_queues(self.name, watcher)

    async def summaries(self, only: str | None) -> dict[str, Summary]:
        """In order of name. Another server's latest changes may be missing."""
        await self._hub.refresh(self.name, ())
        found = self._hub.summaries(self.name, only)
        return {name: found[name] for name in sorted(found) if self.may_read(name)}

    def readers_of(self, queue: str) -> int:
        """On this server."""
        return self._hub.queue(QueueId(self.name, queue)).readers if self.may_read(queue) else 0

    def awaits_refill(self, queue: str) -> bool:
        """Whether it is a restored mirror's, which its relay has yet to make good."""
        catalog = self._hub.catalog
        return self.name in catalog.mirrors and bool(catalog.lost_below(catalog.queue(QueueId(self.name, queue))))

    async def topics(self, queues: Iterable[str]) -> AsyncIterator[dict[str, dict[str, Times]]]:
        """Each queue's topics, in the queues' order, for as many queues at a time as have few together."""
        hub, names = self._hub, list(filter(self.may_read, queues))
        counts = await hub.bounded(hub.store.most_topics(self.name, names))
        group, size = list[str](), 0
        for name in names:
            if group and size + counts[name] > LISTED_TOPICS:
                yield await hub.bounded(hub.store.topics(self.name, group))
                group, size = [], 0
            group.append(name)
            size += counts[name] + 1
        if group:
            yield await hub.bounded(hub.store.topics(self.name, group))

    async def drop(self, queue: str) -> None:
        self.check_admin("drop a queue")
        await self._hub.drop(QueueId(self.name, queue))

    async def drop_all(self) -> None:
        self.check_admin("drop a bus")
        await self._hub.drop_bus(self.name)

    def _may_hear(self, announcement: Message) -> bool:
        if self.caller.grants.admin:
            return True
        fields = announcement.document()
        return fields["type"] != "NEW_QUEUE" or self.may_read(fields["data"]["name"])
