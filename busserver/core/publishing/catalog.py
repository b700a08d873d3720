"""Which buses and queues exist, and whether one more may."""

import logging
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from weakref import WeakValueDictionary

from busserver.core.errors import Invalid, quoted
from busserver.core.limits import Limits, past_limit
from busserver.core.names import FIRST_SEQ_OF_ALL, FIRST_SEQ_OF_BUS, INTERNAL, MIRRORED, ONE_OF_EACH, QueueId
from busserver.core.reading.queue import Queue, Sources
from busserver.core.storage.store import Change
from busserver.core.storage.summary import NEVER_WRITTEN

log = logging.getLogger(__name__)


class Catalog:
    """Every queue of the server, in memory. The hub owns it. The store fills it at the start, and keeps it up
    to date.
    """

    def __init__(self, sources: Sources, limits: Limits) -> None:
        self._sources = sources
        self._limits = limits
        self._stored: dict[QueueId, Queue] = {}  # dropped ones too, whose numbers must go on
        self._awaited: WeakValueDictionary[QueueId, Queue] = WeakValueDictionary()  # never written, but being read
        self._existing: dict[str, dict[str, Queue]] = {}  # by bus and name; a bus without queues is left out
        self._reserved: list[tuple[str, Collection[str]]] = []  # a bus, and queues that are on their way to a commit
        self._first_seq_of_all = 0
        self.mirrors: set[str] = set()  # the buses into which a relay has copied messages with their numbers
        self.with_one_of_each: set[str] = set()  # the buses that keep one of each waveform record
        self._watchers: dict[str, set[Callable[[str], None]]] = {}  # by bus

    def queue(self, id: QueueId) -> Queue:
        """Whether it exists or not."""
        queue = self._stored.get(id) or self._awaited.get(id)
        if queue is None:
            queue = self._awaited[id] = Queue(id, self._sources)
            if not (id.internal or self._is_mirrored(id)) and (first_seq := self.first_seq(id.bus)):
                queue.apply(Change(id, NEVER_WRITTEN.skipping_to(first_seq)))
        return queue

    def first_seq(self, bus: str | None) -> int:
        """Where a queue begins that is new in this bus, or in a new bus. It is above 0 only after a restore."""
        own = self._stored.get(QueueId(bus, FIRST_SEQ_OF_BUS)) if bus else None
        return max(self._first_seq_of_all, own.head if own else 0)

    def _is_mirrored(self, id: QueueId) -> bool:
        return id.bus in self.mirrors and id.announced

    def lost_below(self, queue: Queue) -> int:
        """If a restore has left its skip for later, so that a relay can refill it: where that would end. Or else 0.

        Until the relay has caught up, a reader may wait at a number in that range.
        """
        first_seq = self.first_seq(queue.id.bus) if self._is_mirrored(queue.id) else 0
        return first_seq if queue.summary.awaits_refill(first_seq) else 0

    def is_stored(self, id: QueueId) -> bool:
        return id in self._stored

    def all_stored(self) -> list[QueueId]:
        """Those that have been dropped too."""
        return list(self._stored)

    def buses(self) -> list[str]:
        return sorted(self._existing)

    def by_name(self, bus: str) -> dict[str, Queue]:
        """The queues that exist, internal ones included."""
        return self._existing.get(bus, {})

    def existing(self, bus: str) -> list[Queue]:
        return list(self.by_name(bus).values())

    def watch(self, bus: str, watcher: Callable[[str], None]) -> Callable[[], None]:
        """Tell `watcher` the name of each queue that comes to exist. Returns the function that ends this."""

        def unwatch() -> None:
            watchers = self._watchers.get(bus, set())
            watchers.discard(watcher)
            if not watchers:
                self._watchers.pop(bus, None)

        self._watchers.setdefault(bus, set()).add(watcher)
        return unwatch

    def apply(self, change: Change) -> None:
        """Take in a change that the store has committed."""
        queue = self._stored.get(change.queue)
        if queue is None:
            queue = self._stored[change.queue] = self._awaited.get(change.queue) or Queue(change.queue, self._sources)
            if change.queue.name == FIRST_SEQ_OF_ALL:  # only a restore changes it, and no server runs then
                self._first_seq_of_all = max(self._first_seq_of_all, change.summary.head)
            elif change.queue.name == MIRRORED:
                self.mirrors.add(change.queue.bus)
            elif change.queue.name == ONE_OF_EACH:
                self.with_one_of_each.add(change.queue.bus)
        existed = queue.head > queue.dropped
        queue.apply(change)
        if existed == (queue.head > queue.dropped):
            return
        bus, name = queue.id
        if not existed:
            self._existing.setdefault(bus, {})[name] = queue
            for watcher in self._watchers.get(bus, ()):
                try:
                    watcher(name)
                except Exception:  # one reader's fault must not fail the commit
                    log.exception("a fault in following the new queue %s", queue.id)
        elif len(self._existing[bus]) > 1:
            del self._existing[bus][name]
        else:
            del self._existing[bus]

    @contextmanager
    def reserving(self, bus: str, names: Collection[str]) -> Iterator[None]:
        """Count these new queues in while they are being created, or refuse them all."""
        self._check_bus(bus, names)
        self._check_queues(bus, names)
        self._reserved.append((bus, names))
        try:
            yield
        finally:
            self._reserved.remove((bus, names))

    def _check_bus(self, bus: str, names: Collection[str]) -> None:
        """A reader's socket session makes a bus that has only an internal queue.

        Such buses are counted apart, so that readers cannot use up the publishers' limit.
        """
        if _has_public(self.by_name(bus)):
            return
        groups = [*self._existing.items(), *self._reserved]
        buses = {name for name, queues in groups if _has_public(queues)}
        if twin := next((name for name in buses if name != bus and name.lower() == bus.lower()), None):
            raise Invalid(f"bus {quoted(bus)}: it differs only in case from the bus {quoted(twin)}")
        if not _has_public(names):
            buses = {name for name, _ in groups} - buses
        if bus not in buses and len(buses) >= self._limits.max_buses:
            raise past_limit("max_buses", f"bus {quoted(bus)}: the server holds at most {self._limits.max_buses}")

    def _check_queues(self, bus: str, names: Collection[str]) -> None:
        existing, limit = self.by_name(bus), self._limits.max_queues
        reserved = [each for name, each in self._reserved if name == bus]
        if len(existing) + sum(map(len, reserved)) + len(names) <= limit:
            return
        # Near the limit, count exactly: each name once, and without the server's own queues.
        known = {name for group in (existing, *reserved) for name in group if QueueId(bus, name).announced}
        new = {name for name in names if QueueId(bus, name).announced} - known
        if new and len(known) + len(new) > limit:
            raise past_limit("max_queues", f"queue {quoted(min(new))}: a bus holds at most {limit}")


def _has_public(queues: Collection[str]) -> bool:
    return not all(name.startswith(INTERNAL) for name in queues)
