"""Applying retention. This decides what goes, from the queues' summaries; a store only commits the decision."""

import heapq
import logging
from collections.abc import Collection, Iterable
from functools import partial

from busserver.core.clock import Clock
from busserver.core.errors import Refusal
from busserver.core.limits import MB
from busserver.core.names import RESTORED_KEYS, QueueId
from busserver.core.publishing.catalog import Catalog
from busserver.core.reading.queue import Queue
from busserver.core.retention import Keep, Retention
from busserver.core.storage.store import Read, Store
from busserver.core.storage.summary import Summary
from busserver.core.tasks import slices
from busserver.core.times import now_ms

from .fronts import Front, is_in_future

log = logging.getLogger(__name__)

_QUEUES_AT_ONCE = 500
_READ_AT_ONCE = 4 * MB
# A round takes no more messages than this for the store's total size, and the next goes on at once.
_MOST_TAKEN = 50_000
# Servers that trim a queue get in the way of the one that writes to it, so they give that one time to do it.
_WRITERS_TURN = 2.5


class Trimmer:
    """The hub owns it, and calls `trim` about once a second."""

    def __init__(self, store: Store, catalog: Catalog, retention: Retention, clock: Clock) -> None:
        self.retention = retention
        self.protected: set[QueueId] = set()  # beside the server's own queues, those that only their own limits trim
        self._store = store
        self._catalog = catalog
        self._clock = clock
        self._keeps: dict[Queue, Keep] = {}
        self._fronts: dict[Queue, Front] = {}
        self._overdue: dict[Queue, tuple[int, float]] = {}  # another server's queues: the floor, and since when
        self._noticed: dict[Queue, tuple[int, int]] = {}  # a last arrival that lies in the future, and when we saw it

    async def trim(self) -> bool:
        """One round. Returns whether more is left to do. One bus's failure is raised after the others' turns."""
        sharing = self._store.sharing
        buses = [bus for bus in self._catalog.buses() if sharing is None or sharing.may_write(bus)]
        more, failures = False, []
        for bus in buses:
            try:
                more |= await self._trim_bus(bus)
            except Refusal as error:
                failures.append(error)
        if self.retention.total_size is not None:
            more |= await self._trim_store(buses, self.retention.total_size)
        if failures:
            raise failures[0]
        return more

    def _keep(self, queue: Queue) -> Keep:
        keep = self._keeps.get(queue)
        if keep is None:
            keep = self._keeps[queue] = self.retention.of(queue.id)
        return keep

    def _may_remove(self, queue: Queue) -> bool:
        return (queue.id.announced and queue.id not in self.protected) or queue.id.name == RESTORED_KEYS

    async def _trim_bus(self, bus: str) -> bool:
        now, idle, due = now_ms(), [], []
        for queue in self._catalog.existing(bus):
            keep, summary = self._keep(queue), queue.summary
            if keep.idle is not None and self._idle_for(queue, now) > keep.idle * 1000 and self._may_remove(queue):
                idle.append(queue)
            elif summary.size > (summary.own_limit or keep.size) or (
                keep.age is not None
                and summary.count
                and (now - summary.first_arrival > keep.age * 1000 or is_in_future(summary.first_arrival, now))
            ):
                due.append(queue)
        for some in slices(filter(self._is_our_turn, idle), _QUEUES_AT_ONCE):
            await self._drop_idle(bus, some)
        more = False
        for some in slices(filter(self._is_our_turn, due), _QUEUES_AT_ONCE):
            more |= await self._trim_queues(some, now)
        return more

    def _idle_for(self, queue: Queue, now: int) -> int:
        """In milliseconds. A message that claims to have arrived in the future counts from when we first saw it."""
        arrival = queue.summary.last_arrival
        if not is_in_future(arrival, now):
            return now - arrival
        if self._noticed.get(queue, (None, 0))[0] != arrival:
            self._noticed[queue] = (arrival, now)
        return now - self._noticed[queue][1]

    def _is_our_turn(self, queue: Queue) -> bool:
        if not queue.by_another_server:
            return True
        floor, since = self._overdue.get(queue, (None, 0.0))
        if floor != queue.floor:
            self._overdue[queue] = (queue.floor, self._clock.now())
            return False
        return self._clock.now() - since > _WRITERS_TURN

    async def _drop_idle(self, bus: str, queues: list[Queue]) -> None:
        def drop_if_unchanged(seen: Summary, current: Summary) -> Summary | None:
            is_unchanged = (current.head, current.fills, current.dropped) == (seen.head, seen.fills, seen.dropped)
            return current.after_drop() if is_unchanged and current.exists else None

        # An earlier slice's commit has taken time, so some may no longer be idle.
        now = now_ms()
        idle = [queue for queue in queues if self._idle_for(queue, now) > (self._keep(queue).idle or 0) * 1000]
        await self._store.amend(bus, {queue.id.name: partial(drop_if_unchanged, queue.summary) for queue in idle})
        if dropped := [queue for queue in queues if not queue.exists]:
            others = f" and {len(dropped) - 1} more" if len(dropped) > 1 else ""
            log.info("dropped the idle queue %s%s (max_idle)", dropped[0].id, others)
        for queue in dropped:
            self._fronts.pop(queue, None)

    async def _trim_queues(self, queues: list[Queue], now: int) -> bool:
        fronts = [self._front(queue) for queue in queues]
        await self._read(fronts)
        for front in fronts:
            keep = self._keep(front.queue)
            limit = front.queue.summary.own_limit or keep.size
            cutoff = 0 if keep.age is None else now - keep.age * 1000
            while front.can_take and (front.size > limit or front.next_arrival(now) < cutoff):
                front.take()
        await self._cut(fronts)
        return any(front.needs_read for front in fronts)

    async def _trim_store(self, buses: list[str], limit: int) -> bool:
        """Take the messages that arrived first, whichever queues they are in."""
        queues = [queue for bus in buses for queue in self._catalog.existing(bus) if queue.summary.count]
        if sum([queue.summary.size for queue in queues]) <= limit:
            return False
        removable = list(filter(self._may_remove, queues))
        # What cannot be removed counts too, but must not crowd out all the rest.
        fixed = min(limit // 2, sum([queue.summary.size for queue in queues if not self._may_remove(queue)]))
        excess = sum([queue.summary.size for queue in removable]) + fixed - limit
        now, fronts = now_ms(), [self._front(queue) for queue in removable]
        arrivals = [queue.summary.first_arrival for queue in removable]
        by_age = [(0 if is_in_future(arrival, now) else arrival, index) for index, arrival in enumerate(arrivals)]
        heapq.heapify(by_age)
        for _ in range(_MOST_TAKEN):
            if excess <= 0 or not by_age:
                break
            arrival, index = by_age[0]
            front = fronts[index]
            if front.needs_read:  # so will the next oldest, which lie near the top of the heap
                await self._read([fronts[index] for _, index in by_age[:_QUEUES_AT_ONCE]])
            elif not front.can_take:
                heapq.heappop(by_age)
            elif front.next_arrival(now) > arrival:
                heapq.heapreplace(by_age, (front.next_arrival(now), index))
            else:
                excess -= front.take()
        ours = [front for front in fronts if front.has_cut and self._is_our_turn(front.queue)]
        for some in slices(ours, _QUEUES_AT_ONCE):
            await self._cut(some)
        return excess > 0 and bool(ours)

    def _front(self, queue: Queue) -> Front:
        front = self._fronts.get(queue)
        if front is None:
            front = self._fronts[queue] = Front(queue)
        front.begin()
        return front

    async def _read(self, fronts: Collection[Front]) -> None:
        for bus, own in _by_bus(front for front in fronts if front.runs_low).items():
            while own:
                reads, size = list[Read](), 0
                while len(reads) < len(own) and size < _READ_AT_ONCE:
                    reads.append(own[len(reads)].read())
                    size += reads[-1].size
                for front, found in zip(own, await self._store.outlines(bus, reads), strict=False):
                    front.extend(found)
                own = own[len(reads) :]

    async def _cut(self, fronts: Collection[Front]) -> None:
        for bus, own in _by_bus(front for front in fronts if front.has_cut).items():
            await self._store.amend(bus, {front.queue.id.name: front.cut() for front in own})


def _by_bus(fronts: Iterable[Front]) -> dict[str, list[Front]]:
    grouped: dict[str, list[Front]] = {}
    for front in fronts:
        grouped.setdefault(front.queue.id.bus, []).append(front)
    return grouped
