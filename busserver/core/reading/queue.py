"""A queue as this server knows it: its summary, its recent messages and who is watching.

What always holds:
- Everything below `head` is committed, so a reader never sees what a crash could take back.
- Readers at the same position get the same `Run`, so they share its matching and its bytes.
"""

from bisect import bisect_left
from typing import NamedTuple

from busserver.core.limits import KB
from busserver.core.messages.message import Gap, Skipped, copies
from busserver.core.names import ANNOUNCEMENT, QueueId
from busserver.core.selection.selector import EVERYTHING, Selector
from busserver.core.shares import Quota
from busserver.core.storage.store import Bounds, Change, Read, Store
from busserver.core.storage.summary import NEVER_WRITTEN
from busserver.core.times import format_ms

from .loading import Loader, RunKey
from .preparing import Preparer
from .recent import Recent, RecentMessages
from .run import Run, seq_of
from .wakeups import Wakeups
from .watchers import TopicWatchers, Watcher

RUN_SIZE = 256 * KB
# A store may give more than it is asked for. Up to this size, a run is taken and written whole.
LARGEST_RUN = 4 * RUN_SIZE
_SMALLEST_READ, _LARGEST_READ = 4 * KB, 3 * RUN_SIZE
_LONGEST_RUN = 2048
# Named topics are looked up one by one, unless that would take longer than to go through all the queue's states.
_FEW_TOPICS, _SCANNED_FOR_A_LOOK_UP = 16, 1000


class Sources(NamedTuple):
    """What reading needs. All the queues of a server have the same."""

    store: Store
    loader: Loader
    recent: RecentMessages
    preparer: Preparer
    subscriptions: Quota
    wakeups: Wakeups


class Queue:
    """One queue, as this server knows it. It wakes its subscriptions when it changes, and gives them runs.

    The catalogue keeps one for every queue in the store, for as long as the server runs, and one for any
    other name while a reader waits for it.
    """

    __slots__ = (
        "__weakref__",
        "_no_start_after",
        "_topic_watchers",
        "_watchers",
        "by_another_server",
        "dropped",
        "floor",
        "head",
        "id",
        "lost_below",
        "recent",
        "sources",
        "spare_topics",
        "summary",
    )  # fmt: skip

    def __init__(self, id: QueueId, sources: Sources) -> None:
        self.id = id
        self.summary = NEVER_WRITTEN
        self.head = self.floor = self.dropped = 0  # as in the summary
        self.lost_below = 0  # as the catalogue had it for the latest subscription
        self.by_another_server = False  # the latest change
        self.spare_topics = 0  # how many more topics can surely have state, by the latest count
        self.recent = Recent()
        self.sources = sources
        self._watchers: dict[Watcher, None] = {}  # of every message; an ordered set
        self._topic_watchers: TopicWatchers | None = None  # while there are any
        self._no_start_after: str | None = None  # no message starts after this time, if that is known

    @property
    def exists(self) -> bool:
        """For a reader. Unlike in its summary, ANNOUNCEMENT counts before its first message."""
        return self.head > self.dropped or self.id.name == ANNOUNCEMENT

    @property
    def witness(self) -> tuple[int, str] | None:
        """The last message's number and arrival, by which a client that has no message can know this store again."""
        summary = self.summary
        is_known = summary.count and summary.last_arrival and not summary.fills
        return (summary.back_from_head(1), format_ms(summary.last_arrival)) if is_known else None

    @property
    def readers(self) -> int:
        return len(self._watchers) + (len(self._topic_watchers.prefixes) if self._topic_watchers else 0)

    def watch(self, watcher: Watcher, prefixes: tuple[str, ...] | None = None) -> None:
        """With `prefixes`, it need be told only of messages whose topics have one. A later call replaces them."""
        self._forget(watcher)
        if prefixes is None:
            self._watchers[watcher] = None
        else:
            self._topic_watchers = self._topic_watchers or TopicWatchers()
            self._topic_watchers.add(watcher, prefixes)

    def unwatch(self, watcher: Watcher) -> None:
        self._forget(watcher)
        if not self._watchers and not self._topic_watchers:
            self.sources.recent.forget(self.recent)

    def _forget(self, watcher: Watcher) -> None:
        self._watchers.pop(watcher, None)
        if self._topic_watchers:
            self._topic_watchers.discard(watcher)
            if not self._topic_watchers.prefixes:
                self._topic_watchers = None

    def apply(self, change: Change) -> None:
        """Take in a committed change, and wake the subscriptions."""
        before, after = self.summary, change.summary
        self.summary, self.by_another_server = after, change.by_another_server
        self.head, self.floor, self.dropped = after.head, after.floor, after.dropped
        if change.messages and after.fills == before.fills and after.head > before.head:
            if self._no_start_after is not None:
                self._no_start_after = max(self._no_start_after, *[message.start_time for message in change.messages])
            if self._watchers or self._topic_watchers:
                self.sources.recent.add(self.recent, Run(copies(change.messages), before.head, after.head))
        elif after.head != before.head or after.fills != before.fills:  # there are messages that we have not seen
            self._no_start_after = None
            self.sources.recent.forget(self.recent)
        for watcher in self._watchers:
            watcher.notice(before.head)
        if self._topic_watchers and after.head != before.head:
            for watcher in self._topic_watchers.wanting(change.messages or None):
                watcher.notice(before.head)

    def gap(self, start_seq: int, stop_seq: int) -> Gap:
        kind = Skipped if self.summary.skipped_between(start_seq, stop_seq) else Gap
        return kind(self.id.name, start_seq, stop_seq - 1)

    def in_memory(self, seq: int) -> bool:
        return seq >= (self.head if self.recent.newest is None else self.recent.start_seq)

    def recent_run(self, start_seq: int) -> Run:
        """The run at a number that is in memory and below the head."""
        newest, recent = self.recent.newest, self.recent.messages
        if newest is not None and newest.start_seq == start_seq and newest.size <= RUN_SIZE:
            return newest
        key, in_use = RunKey(self.id, self.summary.fills, start_seq, None), self.sources.loader.in_use
        if (run := in_use.get(key)) is None:
            index = bisect_left(recent, start_seq, key=seq_of)
            messages = recent[index : index + _LONGEST_RUN]
            stop_seq = self.head if index + len(messages) == len(recent) else messages[-1].seq + 1
            run = in_use[key] = self.recent.latest_made = Run(messages, start_seq, stop_seq).part(
                start_seq, stop_seq, RUN_SIZE
            )
        return run

    def read_size(self, start_seq: int, largest: int | None = None) -> int:
        """How many bytes to ask the store for. A reader may ask for many short runs at once, or a few long ones."""
        likely = self.summary.numbers_between(start_seq, self.head) * self.summary.average_size
        return max(_SMALLEST_READ, min(largest or _LARGEST_READ, likely + likely // 4))

    async def stored_run(self, start_seq: int, bounds: Bounds, largest: int | None = None) -> Run:
        """The run at a number below the head."""
        read = Read(self.id.name, start_seq, self.head, self.read_size(start_seq, largest), bounds)
        return await self.sources.loader.load(RunKey(self.id, self.summary.fills, start_seq, bounds), read)

    async def states(self, start_seq: int, stop_seq: int, wanted: Selector = EVERYTHING) -> Run:
        """A page of the messages that are now a topic's state. Those that are not `wanted` may be left out."""
        topics = wanted.topics and wanted.topics.only_names
        if not topics or len(topics) > max(_FEW_TOPICS, (self.head - self.dropped) // _SCANNED_FOR_A_LOOK_UP):
            page = await self.sources.store.states(self.id, start_seq, stop_seq, RUN_SIZE)
            return Run(page.messages, start_seq, page.stop_seq)
        run = Run([], start_seq, stop_seq)
        for topic in topics:
            if (found := await self.sources.store.state(self.id, topic)) and start_seq <= found.seq < run.stop_seq:
                more = Run(sorted([*run.messages, found], key=seq_of), start_seq, run.stop_seq)
                run = more.part(start_seq, more.stop_seq, RUN_SIZE)
        return run

    def may_start_after(self, time: str) -> bool:
        return self._no_start_after is None or time < self._no_start_after

    async def starts_after(self, time: str) -> bool:
        """If so, the head is now above the message that does."""
        before = self.summary
        found = await self.sources.store.starts_after(self.id, time)
        if found:
            await self.refresh()
        elif (self.head, self.summary.fills) == (before.head, before.fills):
            self._no_start_after = time
        return found

    async def refresh(self) -> None:
        """Catch up with what other servers have acknowledged."""
        if sharing := self.sources.store.sharing:
            await sharing.refresh(self.id.bus, [self.id.name])
