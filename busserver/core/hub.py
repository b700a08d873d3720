"""All the buses of one server: publishing, subscribing and state, written once for every interface."""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Mapping
from functools import partial
from typing import TypeVar

from .clock import Clock
from .errors import BeyondHead, CannotStart, Conflict, Invalid, NoSuchQueue, NotFound, Unavailable, quoted
from .limits import Limits
from .messages.message import Message
from .names import ANNOUNCEMENT, RESTORING, QueueId
from .publishing.budget import Budget
from .publishing.catalog import Catalog
from .publishing.publisher import Publisher
from .reading.loading import Loader
from .reading.options import Options, starting_point
from .reading.preparing import Preparer
from .reading.queue import Queue, Sources
from .reading.recent import RecentMessages
from .reading.run import Run
from .reading.subscription import Subscription
from .reading.wakeups import Wakeups
from .retention import Retention
from .selection.selector import Selector
from .shares import SERVER, Quota
from .storage.store import UNBOUNDED, Amendment, Change, Listener, Store
from .storage.summary import Summary
from .tallies import Counters
from .tasks import cancelled, from_store, slices
from .trimming.trimmer import Trimmer

log = logging.getLogger(__name__)

T = TypeVar("T")

_TICK = 1.0
_AMENDED_AT_ONCE = 1000


class Hub:
    """The core of one server. The daemon makes it, and it lives as long as the process.

    It owns the store, the publisher, the catalogue of queues and the trimmer. It checks limits, and no
    grants: interfaces reach it only through `Bus`.
    """

    def __init__(
        self, store: Store, limits: Limits, retention: Retention = Retention(), clock: Clock = Clock()
    ) -> None:
        self.store = store
        self.limits = limits
        self.clock = clock
        self.counters = Counters()
        self.budget = Budget(limits)
        self.preparer = Preparer(limits)
        self.subscriptions = Quota(limits.max_subscriptions, limits.max_share, "subscriptions", "max_subscriptions")
        self._recent = RecentMessages(limits.buffer)
        sources = Sources(store, Loader(store), self._recent, self.preparer, self.subscriptions, Wakeups())
        self.catalog = Catalog(sources, limits)
        self.trimmer = Trimmer(store, self.catalog, retention, clock)
        self.publisher = Publisher(store, self.catalog, limits, self.counters, clock)
        self.observers: list[Listener] = []
        self._chores: list[asyncio.Task[None]] = []

    async def open(self) -> None:
        await self.store.open(self._apply, self.clock)
        if unfinished := self.queues_named(RESTORING):
            await self.store.close()
            raise CannotStart(f"a restore of the bus {unfinished[0].bus} has not finished; run it again")
        chores = (
            self._tick(),
            _repeat("retention", self.trimmer.trim, self.clock),
            _repeat("the store's maintenance", self.store.maintain, self.clock),
        )
        self._chores = list(map(asyncio.ensure_future, chores))

    async def close(self) -> None:
        await self.publisher.committer.close()
        await cancelled(self._chores)
        await self.store.close()

    def _apply(self, changes: list[Change]) -> None:
        """The store's listener. Every commit, of this server or another, reaches the readers through here."""
        self._recent.evict()
        for change in changes:
            self.catalog.apply(change)
            if change.renumbered:
                self.counters.renumbered.add(change.queue, change.renumbered)
        self.counters.renumbered.log_if_due()
        for observer in self.observers:
            try:
                observer(changes)
            except Exception:  # its fault must not fail the commit
                log.exception("a fault in %s", observer.__qualname__)

    async def refresh(self, bus: str, queues: Collection[str] | None) -> None:
        """Catch up with what other servers have acknowledged in these queues. None asks only for new queues."""
        if (sharing := self.store.sharing) and (sharing.has_other_writers or not self.has_bus(bus)):
            await self.bounded(sharing.refresh(bus, queues))

    @property
    def has_other_writers(self) -> bool:
        return self.store.sharing is not None and self.store.sharing.has_other_writers

    def subscribe(self, id: QueueId, options: Options, account: str = SERVER) -> Subscription:
        """A cursor, for a `Reader` to take on. The caller has just refreshed the queue."""
        queue = self.catalog.queue(id)
        if not queue.exists and not options.wait:
            raise NoSuchQueue("queue not found")
        furthest, queue.lost_below = max(options.seq or 0, options.state_until), self.catalog.lost_below(queue)
        delta = max(self.limits.delta, queue.lost_below - 1 - queue.head)
        if options.state_until > queue.head or (options.exact and furthest > queue.head + delta):
            raise BeyondHead(f"queue {quoted(id.name)}: position {furthest} is beyond the head, which is {queue.head}")
        if options.state:
            return Subscription(queue, options, account, queue.dropped, 0, queue.head)
        cursor = starting_point(options, queue.summary, delta)
        return Subscription(queue, options, account, cursor, queue.summary.first_seq, options.state_until)

    def queue(self, id: QueueId) -> Queue:
        return self.catalog.queue(id)

    def queues_named(self, prefix: str) -> list[QueueId]:
        """Those of every bus that exist, and whose names begin so."""
        catalog = self.catalog
        return [
            QueueId(bus, name) for bus in catalog.buses() for name in catalog.by_name(bus) if name.startswith(prefix)
        ]

    def watch_for_queues(self, bus: str, watcher: Callable[[str], None]) -> Callable[[], None]:
        return self.catalog.watch(bus, watcher)

    async def state(self, id: QueueId, topic: str) -> Message | None:
        await self.refresh(id.bus, [id.name])
        return await self.bounded(self.store.state(id, topic))

    async def states(self, id: QueueId, start_seq: int, stop_seq: int, wanted: Selector) -> AsyncIterator[Run]:
        """Each topic's state, once, a page at a time. Those that are not `wanted` may be left out."""
        await self.refresh(id.bus, [id.name])
        queue, seen = self.catalog.queue(id), set[str]()
        while start_seq < stop_seq:
            page = await self.bounded(queue.states(start_seq, stop_seq, wanted))
            yield Run([message for message in page.messages if message.topic not in seen], start_seq, page.stop_seq)
            seen.update(message.topic for message in page.messages)
            start_seq = page.stop_seq

    async def runs_holding(self, id: QueueId, numbers: list[int]) -> AsyncIterator[Run]:
        """The runs that have the messages with these rising numbers, as far as they are retained or are state."""
        queue, stop_seq = self.catalog.queue(id), 0
        for seq in numbers:
            if stop_seq <= seq < queue.floor:
                run = await self.bounded(queue.states(seq, queue.floor))
                stop_seq = run.stop_seq
                yield run
            elif stop_seq <= seq < queue.head:
                run = (
                    queue.recent_run(seq)
                    if queue.in_memory(seq)
                    else await self.bounded(queue.stored_run(seq, UNBOUNDED))
                )
                stop_seq = run.stop_seq
                yield run

    async def buses(self) -> list[str]:
        if self.store.sharing:
            await self.bounded(self.store.sharing.discover())
        return self.catalog.buses()

    def has_bus(self, bus: str) -> bool:
        """As far as this server has heard."""
        return bool(self.catalog.by_name(bus))

    def summaries(self, bus: str, only: str | None = None) -> dict[str, Summary]:
        """Of the queues that exist, internal ones included, as far as this server has heard."""
        queues = self.catalog.by_name(bus)
        return {name: queues[name].summary for name in (queues if only is None else [only]) if name in queues}

    @property
    def stored_bytes(self) -> int:
        return sum([queue.summary.size for bus in self.catalog.buses() for queue in self.catalog.existing(bus)])

    async def drop(self, id: QueueId) -> None:
        """Remove the queue's messages and state. Its numbering goes on if it returns."""
        if id.name == ANNOUNCEMENT:
            raise Invalid(f"queue: {ANNOUNCEMENT} cannot be dropped")
        await self.refresh(id.bus, [id.name])
        if not self.catalog.queue(id).exists:
            raise NoSuchQueue("queue not found")
        await self._drop(id.bus, {id.name})
        log.info("dropped the queue %s", id)

    async def drop_bus(self, bus: str) -> None:
        """Drop every queue, the server's own included."""
        if any(queue.bus == bus for queue in self.trimmer.protected):
            raise Conflict(f"bus {quoted(bus)}: it is in use for NMOS (--nmos); drop single queues instead")
        await self.refresh(bus, None)
        await self.refresh(bus, list(self.catalog.by_name(bus)))
        names = set(self.catalog.by_name(bus))
        if not names:
            raise NotFound("bus not found")
        await self._drop(bus, names)
        log.info("dropped the bus %s, with %d queues", bus, len(names))

    async def drop_if_unchanged(self, id: QueueId, head: int) -> None:
        def amendment(current: Summary) -> Summary | None:
            return current.after_drop() if current.exists and current.head == head else None

        await self.amend(id.bus, {id.name: amendment})

    async def amend(self, bus: str, amendments: Mapping[str, Amendment]) -> None:
        for some in slices(amendments.items(), _AMENDED_AT_ONCE):
            await self.bounded(self.store.amend(bus, dict(some)))

    async def _drop(self, bus: str, names: set[str]) -> None:
        drops = {name: partial(_dropped, self.catalog.queue(QueueId(bus, name)).summary) for name in names}
        await self.amend(bus, drops)

    def bounded(self, call: Awaitable[T]) -> Awaitable[T]:
        return from_store(call, self.limits)

    async def _tick(self) -> None:
        while True:
            await self.clock.sleep(_TICK / 2)
            self._recent.evict()
            self.publisher.committer.expire()
            self.counters.log_if_due()


def _dropped(seen: Summary, current: Summary) -> Summary | None:
    """Not twice: a store tries again after a commit that ended in doubt, and the queue may have returned by then."""
    return current.after_drop() if current.dropped == seen.dropped else None


async def _repeat(name: str, chore: Callable[[], Awaitable[bool]], clock: Clock) -> None:
    """Do a chore once a tick, or again at once if it returns True. Of a series of failures, log the first."""
    failing = more = False
    while True:
        await (asyncio.sleep(0) if more else clock.sleep(_TICK))
        try:
            more, failing = await chore(), False
        except Exception as error:
            if not failing:
                log.error("%s cannot run: %s", name, error, exc_info=not isinstance(error, Unavailable))
            more, failing = False, True
