"""Who may do what. All that an interface does for a caller goes through `Bus`, which checks every call."""

from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Protocol

from .errors import Forbidden, Refusal, Unauthenticated, quoted
from .hub import Hub
from .messages.message import Draft, Message
from .names import ANNOUNCEMENT, QueueId, check_bus
from .patterns import Patterns
from .publishing.budget import Claim
from .reading.run import Run
from .reading.subscription import Options, Subscription
from .selection.selector import EVERYTHING, Selector
from .shares import SERVER
from .storage.store import LISTED_TOPICS, Numbers, Times
from .storage.summary import Summary


class _Grant:
    """One list of `bus/queue` patterns."""

    def __init__(self, patterns: Sequence[str]) -> None:
        self.covers = Patterns(patterns).match
        self.is_empty = all(each.startswith("!") for each in patterns)
        self._buses = Patterns(each.partition("/")[0] for each in patterns if not each.startswith("!"))
        # An exclusion that ends in * and covers "bus/" covers every queue of that bus.
        exclusions = [each[1:].replace("/?*", "/*") for each in patterns if each.startswith("!")]  # no name is empty
        self._excluded = Patterns(each for each in exclusions if each.endswith("*"))

    def reaches(self, bus: str) -> bool:
        return self._buses.match(bus) and not self._excluded.match(f"{bus}/")


class Grants:
    """What one user may do, as `bus/queue` patterns. What is granted `beside` them counts too."""

    def __init__(
        self,
        read: Sequence[str] = (),
        write: Sequence[str] = (),
        admin: bool = False,
        beside: "Grants | None" = None,
        work: Sequence[str] = (),
    ) -> None:
        self.admin = admin
        self._read: list[_Grant] = [_Grant(read), *(beside._read if beside else ())]
        self._write: list[_Grant] = [_Grant(write), *(beside._write if beside else ())]
        self._work: list[_Grant] = [_Grant(work), *(beside._work if beside else ())]

    def __bool__(self) -> bool:
        return self.admin or not all(grant.is_empty for grant in self._read + self._write + self._work)

    def may_read(self, queue: QueueId) -> bool:
        if queue.name == ANNOUNCEMENT:  # existing clients always open it; it names only what they may read
            return self.reads_in(queue.bus)
        return self.admin or any(grant.covers(str(queue)) for grant in self._read)

    def may_write(self, queue: QueueId) -> bool:
        return self.admin or any(grant.covers(str(queue)) for grant in self._write)

    def may_work(self, queue: QueueId) -> bool:
        return self.admin or any(grant.covers(str(queue)) for grant in self._work)

    def reads_in(self, bus: str) -> bool:
        return self.admin or any(grant.reaches(bus) for grant in self._read)

    def writes_in(self, bus: str) -> bool:
        return self.admin or any(grant.reaches(bus) for grant in self._write)

    def any_in(self, bus: str) -> bool:
        return self.reads_in(bus) or self.writes_in(bus) or any(grant.reaches(bus) for grant in self._work)


class Caller(Protocol):
    """Who is asking. `site/access.py` makes one from a request's credentials."""

    @property
    def name(self) -> str | None:
        """None without credentials."""

    @property
    def grants(self) -> Grants:
        """As they are now: a reload changes them."""


class _TheServer(NamedTuple):
    name: str | None = None
    grants: Grants = Grants(admin=True)


THE_SERVER: Caller = _TheServer()  # for what an interface reads in the server's own name


def refusal(caller: Caller, action: str) -> Refusal:
    if caller.name is None:
        return Unauthenticated(f"credentials are needed to {action}")
    return Forbidden(f"the user {quoted(caller.name)} may not {action}")


class Bus:
    """One bus, as one caller may use it: the hub's methods, each behind a check of the grant.

    A handler makes one for its request. A session or a socket keeps the one that opened it.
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

    def claim(self) -> Claim:
        return Claim(self._hub.budget, self.account)

    async def publish(
        self,
        drafts: list[Draft],
        key: bytes | None = None,
        claim: Claim | None = None,
        numbers: Numbers | None = None,
        expect: int | None = None,
    ) -> int:
        """`claim` is the one that the body arrived under, if there was a body."""
        if not self.caller.grants.admin:
            for queue in {draft.queue for draft in drafts}:
                self.check_write(queue)
        own = claim or self.claim()
        try:
            return await self._hub.publish_claimed(self.name, drafts, key, own, numbers, expect)
        finally:
            if claim is None:
                own.release()

    async def wait_for_commits(self) -> None:
        """Until the store has finished with all that is being published on this server now."""
        await self._hub.bounded(self._hub.committer.catch_up())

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
        return self._hub.subscribe_refreshed(self.readable(queue), options, self.account)

    async def state(self, queue: str, topic: str, as_bson: bool) -> Message | None:
        """It is ready to be asked for that format."""
        message = await self._hub.state(self.readable(queue), topic)
        if message is None or (queue == ANNOUNCEMENT and not self._may_hear(message)):
            return None
        await self.prepared(Run([message], message.seq, message.seq + 1), EVERYTHING, as_bson)
        return message

    async def states(self, queue: str, selector: Selector, as_bson: bool) -> AsyncIterator[list[Message]]:
        selector = selector.guarded(self._may_hear) if queue == ANNOUNCEMENT else selector
        async for page in self._hub.states(self.readable(queue)):
            yield await self.prepared(page, selector, as_bson)

    async def prepared(self, run: Run, selector: Selector, as_bson: bool) -> list[Message]:
        """What the selector takes of the run, ready to be asked for that format. Raises `TooCostly`."""
        return await self._hub.preparer.selected(self.account, run, selector, as_bson)

    def states_between(self, queue: str, start_seq: int, stop_seq: int) -> AsyncIterator[Run]:
        return self._hub.states(self.readable(queue), start_seq, stop_seq)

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
