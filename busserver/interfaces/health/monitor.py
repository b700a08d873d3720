"""The feeds of every bus: observing their commits, reading what was missed, and remembering their paces.

Nothing is read or written for a bus until it is published to, or its health is asked for. Only paces are remembered.
Each topic's last arrival is in its state, and is read from there after a start.
"""

import asyncio
from collections.abc import AsyncIterator, Callable, Collection
from contextlib import aclosing

from msgspec.structs import replace

from busserver.core.buses import Buses, OwnBus
from busserver.core.clock import Clock
from busserver.core.errors import Refusal
from busserver.core.limits import KB, MB
from busserver.core.messages.message import Message
from busserver.core.names import INTERNAL, QueueId
from busserver.core.selection.selector import Selector
from busserver.core.storage.store import Bounds, Change
from busserver.core.tasks import paced, slices
from busserver.core.times import format_ms, now_ms
from busserver.site.deriving import Chore, Notes, runs_to_head

from .feeds import MOST_TOPICS, Feed, Paces, Room
from .pulses import Pulse
from .verdicts import Health, health_of, windows_of_live_data

QUEUE = INTERNAL + "paces"

_NOTE_DELAY = 60
# Of the messages that were missed, so many bytes are read: after a start, and later. The rest count by their states.
_FIRST_TAIL, _LONGEST_TAIL = 32 * KB, MB
_LEAPS_AT_ONCE = 8


class BusMonitor:
    """One bus's feeds, by the names of their queues."""

    def __init__(self, bus: OwnBus) -> None:
        self.bus = bus
        self.feeds: dict[str, Feed] = {}
        self.has_lost_queues = False  # since the last round
        self._notes = Notes(bus, QUEUE, Paces)
        self._reading = asyncio.Lock()

    async def health(self, names: Collection[str]) -> AsyncIterator[tuple[str, Feed, Health]]:
        """Of those that exist, in this order, with all that this server has heard of. Raises `Unavailable`."""
        await self._catch_up(names)
        now = now_ms()
        async for name in paced(names):
            if feed := self.feeds.get(name):
                yield name, feed, health_of(feed, now)

    async def _catch_up(self, names: Collection[str]) -> None:
        async with self._reading:
            async for name, paces in self._notes.read():
                if feed := self.feeds.get(name):
                    feed.adopt(paces, is_the_writers=self.bus.queue(name).by_another_server)
            behind = {name: feed for name in names if (feed := self.feeds.get(name)) and feed.is_behind}
            starts = {name: _start_of_tail(feed) for name, feed in behind.items()}
            # A queue that was there at the start, and has no note, learns its own pace from its tail too.
            first_pulses = {name: Pulse() for name, feed in behind.items() if not feed.head and not feed.pulse.pace}
            leaping = [name for name, feed in behind.items() if starts[name] > max(feed.head, feed.summary.dropped)]
            for some in slices(leaping, _LEAPS_AT_ONCE):
                leaps = [self._leap(name, behind[name], starts[name]) for name in some]
                for outcome in await asyncio.gather(*leaps, return_exceptions=True):
                    if isinstance(outcome, BaseException):
                        raise outcome
            async with aclosing(runs_to_head(self.bus, starts)) as runs:
                async for name, run in runs:
                    if run.stop_seq > (feed := behind[name]).head:
                        feed.take([each for each in run.messages if each.seq >= feed.head], run.stop_seq)
                    for message in run.messages if name in first_pulses else ():
                        first_pulses[name].beat(message.arrival)
            for name, pulse in first_pulses.items():
                if pulse.is_steady:
                    behind[name].pulse.adopt(pulse.pace)
            await self._look_back({name: feed for name in names if (feed := self.feeds.get(name)) and feed.has_leapt})

    async def _look_back(self, feeds: dict[str, Feed]) -> None:
        """A tail may hold only old data that was filled in. The store finds the live data before it by its times."""
        now = now_ms()
        windows = {name: windows_of_live_data(feed, now) async for name, feed in paced(feeds.items())}
        while windows := {name: left for name, left in windows.items() if left}:
            selectors = {name: Selector(bounds=_bounds(*left.pop())) for name, left in windows.items()}
            starts = {name: feeds[name].summary.first_seq for name in windows}
            async with aclosing(runs_to_head(self.bus, starts, selectors)) as runs:
                async for name, run in runs:
                    feeds[name].recall(run.messages)
        for feed in feeds.values():
            feed.has_leapt = False

    async def _leap(self, name: str, feed: Feed, seq: int) -> None:
        topics, states = set[str](), list[Message]()
        async for page in self.bus.states_between(name):
            topics.update(each.topic for each in page.messages)
            states += [replace(each, body=b"") for each in page.messages if feed.head <= each.seq < seq]
            if len(topics) > MOST_TOPICS:
                return feed.give_up_topics()
        feed.leap(seq, topics, states)

    async def write_notes(self) -> None:
        """On the queues that this server has stored messages in."""
        names = [name for name, feed in self.feeds.items() if feed.is_ours]
        if not names and not self.has_lost_queues:
            return
        await self._catch_up(names)
        self.has_lost_queues, paces = False, {}
        async for name in paced(names):
            if feed := self.feeds.get(name):
                feed.is_ours = False
                if feed.has_new_paces:
                    paces[name] = (feed, feed.paces())
        try:
            await self._notes.write(list(paces), lambda name: paces[name][1])
        except Refusal:
            self.has_lost_queues = True
            for feed, _ in paces.values():
                feed.is_ours = True
            raise
        for feed, noted in paces.values():
            feed.noted = noted


def _bounds(start: int, end: int) -> Bounds:
    return Bounds(format_ms(start), format_ms(end))


def _start_of_tail(feed: Feed) -> int:
    summary = feed.summary
    count = (_LONGEST_TAIL if feed.head else _FIRST_TAIL) // summary.average_size
    return max(feed.head, summary.first_seq, summary.back_from_head(count))


class Monitor:
    """The interface owns it. It must observe from before the store opens, so that it hears of every queue."""

    def __init__(self, buses: Buses, clock: Clock) -> None:
        self.noting = Chore(clock, _NOTE_DELAY, "remember the paces of queues", self._write_notes)
        self.on_change: dict[str, Callable[[], None]] = {}  # by bus
        self._buses = buses
        self._by_bus: dict[str, BusMonitor] = {}
        self._feeds: dict[QueueId, Feed] = {}
        self._room = Room()

    def of(self, bus: str) -> BusMonitor:
        """Asking for a bus that does not exist leaves nothing behind."""
        return self._by_bus.get(bus) or BusMonitor(self._buses.own(bus))

    def observe(self, changes: list[Change]) -> None:
        feeds, bus = self._feeds, None
        for change in changes:
            feed = feeds.get(change.queue)
            if (feed is None or feed.summary.dropped != change.summary.dropped) and not (feed := self._renew(change)):
                continue
            feed.observe(change)
            if not feed.is_ours and change.messages and not change.by_another_server:
                feed.is_ours = True
                self.noting.ask()
            if self.on_change and change.queue.bus != bus and (tell := self.on_change.get(bus := change.queue.bus)):
                tell()

    def _renew(self, change: Change) -> Feed | None:
        """For a queue that is new, or has been dropped."""
        id = change.queue
        if not id.announced:
            return None
        monitor = self._by_bus[id.bus] = self.of(id.bus)
        if old := self._feeds.pop(id, None):
            old.give_up_topics()
            del monitor.feeds[id.name]
            monitor.has_lost_queues = True
            self.noting.ask()
            if tell := self.on_change.get(id.bus):
                tell()
        if change.summary.exists:
            self._feeds[id] = monitor.feeds[id.name] = Feed(id.name, self._room)
        return self._feeds.get(id)

    async def _write_notes(self) -> None:
        """One bus's failure is raised after the others' turns."""
        failures = []
        for monitor in list(self._by_bus.values()):
            try:
                await monitor.write_notes()
            except Refusal as error:
                failures.append(error)
        if failures:
            raise failures[0]
