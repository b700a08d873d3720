"""All the buses of one server: publishing, subscribing and state, written once for every interface."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable, Collection
from typing import TypeVar
from weakref import WeakValueDictionary

from .catalog import Catalog
from .commits import Committer
from .errors import Conflict, Invalid, NotFound, Unavailable, quoted
from .limits import Limits
from .message import Draft, Message
from .names import ANNOUNCEMENT, QueueId
from .queue import Queue
from .run import Run
from .selector import Selector
from .store import Batch, Bounds, Change, Store
from .subscription import Options, Subscription, starting_point

log = logging.getLogger(__name__)

T = TypeVar("T")

_TICK = 1.0
_BEYOND_ALL = 2**62
_RENUMBERING_LOG_INTERVAL = 60


class Hub:
    def __init__(self, store: Store, limits: Limits) -> None:
        self.store = store
        self.limits = limits
        self.committer = Committer(store, limits)
        self.published = self.published_bytes = self.renumbered = 0
        # A check sees every batch for its queue, from any interface, and may refuse it.
        self.checks: dict[QueueId, Callable[[list[Draft]], Awaitable[None]]] = {}
        self._catalog = Catalog(store, limits)
        # A queue that does not exist is remembered only while somebody waits for it.
        self._queues: WeakValueDictionary[QueueId, Queue] = WeakValueDictionary()
        self._existing: dict[QueueId, Queue] = {}
        self._changed: set[Queue] = set()
        self._keyed: dict[bytes, asyncio.Future[list[int]]] = {}
        self._renumberings: Counter[QueueId] = Counter()
        self._renumberings_logged = -float("inf")
        self._chores: list[asyncio.Task[None]] = []

    async def open(self) -> None:
        await self.store.open(self._apply)
        self._chores = [asyncio.ensure_future(self._tick()), asyncio.ensure_future(self._trim())]

    async def close(self) -> None:
        await self.committer.close()
        for task in self._chores:
            task.cancel()
        await asyncio.gather(*self._chores, return_exceptions=True)
        await self.store.close()

    def _queue(self, id: QueueId) -> Queue:
        queue = self._existing.get(id) or self._queues.get(id)
        if queue is None:
            queue = self._queues[id] = Queue(id, self.store, self.limits.buffer)
        return queue

    def _apply(self, change: Change) -> None:
        queue = self._queue(change.queue)
        queue.apply(change)
        self._changed.add(queue)
        if (queue.head > queue.dropped) != (queue.id in self._existing):
            if self._existing.pop(queue.id, None) is None:
                self._existing[queue.id] = queue
            self._catalog.note(queue.id, queue.exists)
        if change.renumbered:
            self.renumbered += change.renumbered
            self._renumberings[queue.id] += change.renumbered
            self._log_renumberings()

    async def publish(self, bus: str, drafts: list[Draft], key: bytes | None = None) -> int:
        """Store the messages, and return the first one's number. A repeat of `key` stores what is missing."""
        by_queue: dict[str, list[Draft]] = {}
        for draft in drafts:
            by_queue.setdefault(draft.queue, []).append(draft)
        batches = [Batch(QueueId(bus, name), group, key) for name, group in by_queue.items()]
        await self._admit(bus, batches)
        if key is None:
            numbers = await self.committer.commit(batches)
        else:
            # A repeat that overtakes its original joins it, so no commit holds a key twice.
            if key not in self._keyed:
                commit = self._keyed[key] = asyncio.ensure_future(self.committer.commit(batches))
                commit.add_done_callback(lambda done: (self._keyed.pop(key), done.cancelled() or done.exception()))
            numbers = await asyncio.shield(self._keyed[key])
        self.published += len(drafts)
        self.published_bytes += sum([len(draft.body) for draft in drafts])
        return numbers[0]

    async def _admit(self, bus: str, batches: list[Batch]) -> None:
        """Refuse the whole request if any of it is past a limit."""
        for batch in batches:
            if check := self.checks.get(batch.queue):
                await check(batch.drafts)
            queue = self._queue(batch.queue)
            topics = {draft.topic for draft in batch.drafts if not draft.tombstone}
            if len(topics) > queue.topic_room:
                await self._count_topics(queue, topics)
            else:
                queue.topic_room -= len(topics)
        if new := [batch.queue for batch in batches if batch.queue not in self._existing]:
            await self.bounded(self._catalog.reserve(bus, new))

    async def _count_topics(self, queue: Queue, topics: Collection[str]) -> None:
        count = await self.bounded(self.store.count_topics(queue.id, topics))
        # A queue that is past the limit, because the limit was lowered, still takes its old topics.
        if count > self.limits.max_topics and count > await self.bounded(self.store.count_topics(queue.id, ())):
            raise Invalid(
                f"queue {quoted(queue.id.name)}: at most {self.limits.max_topics} topics can have state "
                "(max_topics); a TOMBSTONE frees one"
            )
        queue.topic_room = max(0, self.limits.max_topics - count)

    async def subscribe(self, id: QueueId, options: Options) -> Subscription:
        """A cursor, for a `Reader` to take on."""
        queue = self._queue(id)
        first = queue.first
        if first is None or self.store.shared:
            first = await self.bounded(queue.refresh())
            self._apply(Change(id, queue.head))
        if not queue.exists and not options.wait:
            raise NotFound("queue not found")
        furthest = max(options.seq or 0, options.state_until)
        if options.state_until > queue.head or (options.exact and furthest > queue.head + self.limits.delta):
            raise Conflict(f"queue {quoted(id.name)}: position {furthest} is beyond the head, which is {queue.head}")
        if options.state:
            return Subscription(queue, options, queue.dropped, 0, queue.head)
        cursor = starting_point(options, queue.head, first, self.limits.delta)
        return Subscription(queue, options, cursor, first, options.state_until)

    async def state(self, id: QueueId, topic: str) -> Message | None:
        return await self.bounded(self.store.state(id, topic))

    async def states(self, id: QueueId, selector: Selector) -> AsyncIterator[list[Message]]:
        """Each topic's state, once, a page at a time."""
        queue = self._queue(id)
        await self.bounded(queue.refresh())
        start, seen = 0, set[str]()
        while start < _BEYOND_ALL:
            page = await self.bounded(queue.states(start, _BEYOND_ALL))
            yield selector.select([message for message in page.messages if message.topic not in seen])
            seen.update(message.topic for message in page.messages)
            start = page.end

    async def runs_holding(self, id: QueueId, numbers: list[int]) -> AsyncIterator[Run]:
        """The runs that have the messages with these rising numbers, as far as they are retained."""
        queue, end = self._queue(id), 0
        for seq in numbers:
            if max(end, queue.floor) <= seq < queue.head:
                run = queue.recent(seq) if queue.in_memory(seq) else await self.bounded(queue.stored(seq, Bounds()))
                end = run.end
                yield run

    async def drop(self, id: QueueId) -> None:
        if id.name == ANNOUNCEMENT:
            raise Invalid(f"queue: {ANNOUNCEMENT} cannot be dropped")
        queue = self._queue(id)
        await self.bounded(queue.refresh())
        if not queue.exists:
            raise NotFound("queue not found")
        await self.bounded(self.store.drop(id))
        self._catalog.note(id, exists=False)
        log.info("dropped the queue %s", id)

    async def bounded(self, call: Awaitable[T]) -> T:
        """The result of a call to the store, which a caller waits for no longer than for a commit."""
        try:
            async with asyncio.timeout(self.limits.commit_timeout):
                return await call
        except TimeoutError:
            raise Unavailable(
                f"the store did not answer within {self.limits.commit_timeout:g} s (commit_timeout)"
            ) from None

    async def _tick(self) -> None:
        while True:
            settled, self._changed = self._changed, set()
            await asyncio.sleep(_TICK / 2)
            for queue in settled - self._changed:
                queue.shed()
            self.committer.expire()
            self._log_renumberings()

    def _log_renumberings(self) -> None:
        if self._renumberings and time.monotonic() > self._renumberings_logged + _RENUMBERING_LOG_INTERVAL:
            for queue, count in self._renumberings.most_common(10):
                log.warning("%s: %d messages asked for numbers already used, and were renumbered", queue, count)
            self._renumberings.clear()
            self._renumberings_logged = time.monotonic()

    async def _trim(self) -> None:
        failing = False
        while True:
            await asyncio.sleep(_TICK)
            try:
                await self.store.trim(self.limits.retention)
                failing = False
            except Exception as error:
                if not failing:
                    log.error("retention cannot run: %s", error, exc_info=not isinstance(error, Unavailable))
                failing = True
