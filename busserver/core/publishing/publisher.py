"""Publishing, written once for every interface: the limits on buses, queues and topics, and then the commit."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable, Mapping
from functools import partial

from busserver.core.clock import Clock
from busserver.core.errors import quoted
from busserver.core.limits import Limits, past_limit
from busserver.core.messages.message import Draft
from busserver.core.names import ANNOUNCEMENT, MIRRORED, RESTORED_KEYS, QueueId
from busserver.core.reading.queue import Queue
from busserver.core.storage.store import AppendRequest, LeftOut, Numbers, Store
from busserver.core.storage.summary import Summary
from busserver.core.tallies import Counters
from busserver.core.tasks import from_store

from .catalog import Catalog
from .commits import Committer
from .restored_keys import publish_the_rest, stored_before_restore

Check = Callable[[list[Draft]], Awaitable[None]]

_NEARLY_FULL = 0.9  # of `max_topics`


class Publisher:
    """The hub owns it, and `Bus` calls it once the grants are checked."""

    def __init__(self, store: Store, catalog: Catalog, limits: Limits, counters: Counters, clock: Clock) -> None:
        self.committer = Committer(store, limits, counters, clock)
        # A check sees every batch for its queue, from any interface, and may refuse it.
        self.checks: dict[QueueId, Check] = {}
        self._store = store
        self._catalog = catalog
        self._limits = limits
        self._counters = counters
        self._nearly_full: set[QueueId] = set()  # of topics, at the latest count
        self._keyed: dict[bytes, asyncio.Future[int]] = {}

    async def publish(
        self,
        bus: str,
        drafts: list[Draft],
        key: bytes | None = None,
        numbers: Numbers | None = None,
        expect: int | None = None,
        left_out: LeftOut | None = None,
        *,
        once: bool = False,
        heads: Mapping[str, int] | None = None,
    ) -> int:
        """Store the messages, and return the first one's number. A repeat of `key` stores what is missing.

        The other arguments are as in `AppendRequest`.
        """
        batches: dict[str, list[Draft]] = {}
        for draft in drafts:
            batches.setdefault(draft.queue, []).append(draft)
        if heads is None and bus in self._catalog.mirrors and self._catalog.first_seq(bus):
            await self._make_deferred_skips(bus, batches)
        if expect is not None:  # a skip adds nothing, so whoever has seen all before it is up to date
            expect = dict(self._catalog.queue(QueueId(bus, drafts[0].queue)).summary.skips).get(expect, expect)
        if once := once or bus in self._catalog.with_one_of_each:
            left_out = left_out or LeftOut()
        size = sum([len(draft.body) for draft in drafts])
        request = AppendRequest(bus, batches, key, len(drafts), size, numbers, expect, once, heads, left_out)
        for name in batches if self.checks else ():
            if check := self.checks.get(QueueId(bus, name)):
                await check(batches[name])
        existing = self._catalog.by_name(bus)
        if key is not None and RESTORED_KEYS in existing:
            stored = await from_store(stored_before_restore(self._store, bus, key), self._limits)
            if stored:
                return await publish_the_rest(request, key, stored, partial(self.publish, bus))
        if crowded := self._may_pass_max_topics(request, existing):
            await self._check_topics(bus, crowded)
        if new := [name for name in batches if name not in existing]:
            sharing = self._store.sharing
            if sharing and not existing:  # the limit on buses counts those of other servers too
                await from_store(sharing.discover(), self._limits)
            with self._catalog.reserving(bus, new):
                if sharing:
                    await from_store(sharing.prepare(bus), self._limits)
                await self._begin_beyond_restore(bus, new if heads is None else [])
                first_seq = await self._commit(request)
        else:
            first_seq = await self._commit(request)
        self._counters.published += len(drafts)
        self._counters.published_bytes += size
        if left_out is not None:
            self._counters.repeated += left_out.repeats
        return first_seq

    async def _begin_beyond_restore(self, bus: str, names: list[str]) -> None:
        """A queue that the backup did not have may have been used since, so it does not begin at 0."""

        def skip(current: Summary) -> Summary | None:
            return None if current.head else current.skipping_to(first_seq)

        if first_seq := self._catalog.first_seq(bus):
            ids = [QueueId(bus, name) for name in (*names, ANNOUNCEMENT)]
            if unused := [id.name for id in ids if not (id.internal or self._catalog.is_stored(id))]:
                await from_store(self._store.amend(bus, dict.fromkeys(unused, skip)), self._limits)

    async def _make_deferred_skips(self, bus: str, names: Iterable[str]) -> None:
        """Someone else publishes to a restored mirror, and must not use the numbers that it has lost.

        That holds after a refill too: in a pair that mirror each other, the source need not have had them all.
        """

        def skip(current: Summary) -> Summary | None:
            return current.skipping_to(first_seq) if current.head < first_seq else None

        catalog, first_seq = self._catalog, self._catalog.first_seq(bus)
        ids = [QueueId(bus, name) for name in names]
        if due := [id.name for id in ids if id.announced and catalog.queue(id).head < first_seq]:
            await from_store(self._store.amend(bus, dict.fromkeys(due, skip)), self._limits)

    def _commit(self, request: AppendRequest) -> Awaitable[int]:
        if request.key is None:
            return self.committer.commit(request)
        return self._commit_keyed(request, request.key)

    async def _commit_keyed(self, request: AppendRequest, key: bytes) -> int:
        """A repeat that overtakes its original joins it, so no commit holds a key twice."""
        while (original := self._keyed.get(key)) is not None:
            first_seq = await asyncio.shield(original)
            if request.numbers is None:  # otherwise it must ask the store itself
                return first_seq
            await asyncio.sleep(0)  # until the original has left `_keyed`
        self._keyed[key] = commit = self.committer.commit(request)
        commit.add_done_callback(lambda _: self._keyed.pop(key).exception())  # even if nobody waits for it any more
        return await asyncio.shield(commit)

    def _may_pass_max_topics(self, request: AppendRequest, existing: dict[str, Queue]) -> dict[str, set[str]]:
        """The request's topics, in the queues where only a count can tell whether there is room for them."""
        crowded, limit = {}, self._limits.max_topics
        for name, drafts in request.batches.items():
            queue = existing.get(name)
            if len(drafts) + (queue.head - queue.dropped if queue else 0) <= limit or name == MIRRORED:
                continue  # it has not had that many messages, or a topic for each queue that has come and gone
            topics = {draft.topic for draft in drafts if not draft.tombstone}
            if queue and len(topics) <= queue.spare_topics:
                queue.spare_topics -= len(topics)
            else:
                crowded[name] = topics
        return crowded

    async def _check_topics(self, bus: str, adding: dict[str, set[str]]) -> None:
        """A count takes time for every topic, so a queue that would need one often is counted only for a new topic."""
        if nearly_full := {name: topics for name, topics in adding.items() if QueueId(bus, name) in self._nearly_full}:
            new = await from_store(self._store.with_new_topics(bus, nearly_full), self._limits)
            adding = {name: topics for name, topics in adding.items() if name in new or name not in nearly_full}
        if not adding:
            return
        limit = self._limits.max_topics
        counts = await from_store(self._store.count_topics(bus, adding), self._limits)
        for name, count in counts.items():
            id = QueueId(bus, name)
            if self._catalog.queue(id).exists and count >= limit * _NEARLY_FULL:
                self._nearly_full.add(id)
            else:
                self._nearly_full.discard(id)
        # A queue that is past the limit, because the limit was lowered, still takes its old topics.
        past = {name: adding[name] for name, count in counts.items() if count > limit}
        if past and (new := await from_store(self._store.with_new_topics(bus, past), self._limits)):
            raise past_limit(
                "max_topics",
                f"queue {quoted(next(name for name in past if name in new))}: at most {limit} topics can have state",
                advice="a TOMBSTONE frees one",
            )
        for name, count in counts.items():
            self._catalog.queue(QueueId(bus, name)).spare_topics = max(0, limit - count)
