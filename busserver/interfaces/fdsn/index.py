"""Every station's spans, kept in memory and up to date, so that no request has to read a queue to learn what it has.

What always holds:
- A station's spans are those of all its messages below its `head`, as of `fills` filled holes. A message is added once.
- After `catch_up`, that head is at least the queue's head at the time of the call.
- The log has the last word. If a hole was filled out of this server's sight, the station is read again.
"""

import asyncio
from collections import deque
from collections.abc import Collection, Iterator
from contextlib import aclosing
from typing import NamedTuple

import msgspec

from busserver.core.buses import OwnBus
from busserver.core.limits import KB, MB
from busserver.core.messages.message import MESSAGE_OVERHEAD, Message
from busserver.core.names import INTERNAL
from busserver.core.reading.queue import Queue
from busserver.core.storage.store import Change
from busserver.core.storage.summary import NEVER_WRITTEN, Summary
from busserver.core.tasks import cancelled, detached, paced, slices
from busserver.core.times import microseconds
from busserver.miniseed.stored import station_of
from busserver.site.deriving import Chore, Notes, runs_to_head

from .fronts import Front, FrontSearch
from .spans import Series, Station

QUEUE = INTERNAL + "spans"

_MOST_WAITING = 32 * MB  # of observed messages; the rest are read back later
_ADDED_AT_ONCE = 200
_SCAN_SIZE, _SCANNED_AT_ONCE = 16 * MB, 500
# A station's note is written again once this much is new, and at least so many times the note's own size.
_LEAST_UNNOTED, _UNNOTED_PER_SPAN = 64 * KB, 4 * KB
# Finding where retention has cut a station's spans takes a read. A request gets that for so many stations.
_MOST_FRONTS_READ = 100


class _Note(msgspec.Struct):
    """Part of the storage format."""

    head: int
    fills: int
    series: list[Series]


class Retained(NamedTuple):
    """A station, and what retention has left of it."""

    station: Station
    floor: int
    starts: dict[int, int]  # of the spans that it has cut, by their first numbers. They may be guesses.


class _Indexed:
    """One station, and how far its queue has been taken in."""

    __slots__ = ("dropped", "fills", "floor", "fronts", "head", "noted_head", "queue", "scan", "station")

    def __init__(self, queue: Queue) -> None:
        self.queue = queue
        self.station = Station()
        self.dropped, self.fills = queue.dropped, queue.summary.fills
        self.head = self.noted_head = self.floor = queue.floor
        self.fronts: dict[int, Front] = {}  # by the first numbers of spans that are cut
        self.scan: asyncio.Task[None] | None = None

    @property
    def is_void(self) -> bool:
        return (self.dropped, self.fills) != (self.queue.dropped, self.queue.summary.fills)

    def size_from(self, seq: int) -> int:
        """About how many bytes the queue has from this number on."""
        summary = self.queue.summary
        return min(summary.count, summary.numbers_between(seq, summary.head)) * summary.average_size

    def add(self, messages: list[Message], stop_seq: int) -> None:
        """All that the queue has from this one's head, or from before it, up to `stop_seq`."""
        if stop_seq > self.head:
            is_all_new = not messages or messages[0].seq >= self.head
            self.station.add(messages if is_all_new else [each for each in messages if each.seq >= self.head])
            self.head = stop_seq

    def add_commit(self, before: Summary, messages: list[Message], after: Summary) -> None:
        """Unless something before it is missing."""
        if self.head >= before.head and self.dropped == before.dropped and self.fills == before.fills:
            if after.fills != before.fills:
                self.station.add([each for each in messages if each.seq < before.head])
                self.fills = after.fills
            self.add(messages, after.head)

    def forget_what_is_gone(self) -> None:
        if self.floor != self.queue.floor:
            self.floor = self.queue.floor
            self.station.forget_below(self.floor)
            self.fronts = _still_true(self.fronts, self.floor)

    def lacking_fronts(self) -> list[Series]:
        return [
            series
            for series in self.station.series
            if any(span.first_seq not in self.fronts for span in series.cut_by(self.floor))
        ]

    def retained(self) -> Retained:
        """Where a span's front is not known, the start of the queue's oldest message stands in."""
        starts, oldest_time = {}, self.queue.summary.first_start_time
        for series in self.station.series if self.floor > self.dropped else ():
            for span in series.cut_by(self.floor):
                if front := self.fronts.get(span.first_seq):
                    starts[span.first_seq] = front.start
                elif oldest_time and span.start < (oldest := microseconds(oldest_time)) < span.end:
                    starts[span.first_seq] = oldest
        return Retained(self.station, self.floor, starts)


class Index:
    """The stations of one bus. The interface owns it, and it reads in the server's name."""

    def __init__(self, bus: OwnBus) -> None:
        self._bus = bus
        self._stations: dict[str, _Indexed] = {}
        self._notes = Notes(bus, QUEUE, _Note)
        self._loading: asyncio.Task[None] | None = None
        self._observed: dict[str, Summary] = {}  # each station's latest
        self._waiting: deque[tuple[str, Summary, list[Message], Summary]] = deque()
        self._waiting_size = 0
        self._changed: set[str] = set()  # since the last round
        self._adding = Chore(bus.clock, 0.5, "index new waveforms", self._add_waiting)
        self._rounds = Chore(bus.clock, 30, "bring the index of waveforms up to date", self._round)

    def observe(self, changes: list[Change]) -> None:
        """It only puts the messages aside, so that the commit's publishers are not kept waiting."""
        for change in changes:
            (bus, name), after = change.queue, change.summary
            if bus != self._bus.name:
                continue
            if (before := self._observed.get(name)) is None and not station_of(name):
                continue
            self._observed[name] = after
            self._changed.add(name)
            if change.messages and self._waiting_size < _MOST_WAITING:
                self._waiting.append((name, before or NEVER_WRITTEN, change.messages, after))
                self._waiting_size += len(change.messages) * (after.average_size + MESSAGE_OVERHEAD)
        if self._waiting:
            self._adding.ask()
        if self._changed:
            self._rounds.ask()

    async def run(self) -> None:
        try:
            await asyncio.gather(self._adding.run(), self._rounds.run())
        finally:
            await cancelled(filter(None, [self._loading, *[each.scan for each in self._stations.values()]]))

    async def stations(self, names: Collection[str], with_true_starts: bool) -> dict[str, Retained]:
        """With all that this server knows the queues to have. Use each at once: it goes on changing."""
        await self._catch_up(names)
        found, fronts_left = {}, _MOST_FRONTS_READ * with_true_starts
        async for name in paced(names):
            indexed = self._stations[name]
            indexed.forget_what_is_gone()
            if fronts_left and indexed.floor > indexed.dropped and (lacking := indexed.lacking_fronts()):
                fronts_left -= 1
                await self._read_fronts(indexed, lacking)
            found[name] = indexed.retained()
        return found

    async def _read_fronts(self, indexed: _Indexed, series: list[Series]) -> None:
        searches = [FrontSearch(each, indexed.floor) for each in series]
        async with aclosing(runs_to_head(self._bus, {indexed.queue.id.name: indexed.floor})) as runs:
            async for _, run in runs:
                async for search in paced([each for each in searches if not each.is_done]):
                    search.take(run.messages, run.stop_seq)
                if all(each.is_done for each in searches):
                    break
        for search in searches:
            indexed.fronts |= _still_true(search.fronts(), indexed.floor)

    # Taking messages in.

    def _indexed(self, name: str) -> _Indexed:
        if (indexed := self._stations.get(name)) is None:
            indexed = self._stations[name] = _Indexed(self._bus.queue(name))
        return indexed

    async def _load(self) -> None:
        """Once. Everything else waits for it."""
        if self._loading is None or (self._loading.done() and self._loading.exception()):
            self._loading = detached(self._read_notes())
        await asyncio.shield(self._loading)

    async def _read_notes(self) -> None:
        async for name, note in self._notes.read():
            indexed = self._indexed(name)
            await self._bus.refresh([name] if note.head > indexed.queue.head else [])
            if note.head <= indexed.queue.head:
                indexed.station, indexed.fills, indexed.floor = Station(note.series), note.fills, indexed.dropped
                indexed.head = indexed.noted_head = note.head

    async def _add_waiting(self) -> None:
        await self._load()
        async for _ in paced(self._steps_of_adding()):
            pass

    def _steps_of_adding(self) -> Iterator[None]:
        """Between two steps the index is sound, so another caller may go on with them."""
        count = 0
        while self._waiting:
            name, before, messages, after = self._waiting.popleft()
            if len(messages) > _ADDED_AT_ONCE and after.fills == before.fills:
                messages, rest = messages[:_ADDED_AT_ONCE], messages[_ADDED_AT_ONCE:]
                between = msgspec.structs.replace(after, head=rest[0].seq)
                self._waiting.appendleft((name, between, rest, after))
                after = between
            self._indexed(name).add_commit(before, messages, after)
            if (count := count + len(messages)) >= _ADDED_AT_ONCE:
                count = 0
                yield
        self._waiting_size = 0

    async def _catch_up(self, names: Collection[str]) -> None:
        await self._add_waiting()
        goals = {}
        for name in names:
            if (indexed := self._indexed(name)).is_void and indexed.scan is None and not self._waiting:
                indexed = self._stations[name] = _Indexed(indexed.queue)
            if indexed.head < indexed.queue.head:
                goals[indexed] = indexed.queue.head
        while goals := {each: head for each, head in goals.items() if each.head < head}:
            if unscanned := _first_scan([each for each in goals if each.scan is None]):
                scan = detached(self._scan(unscanned))
                for each in unscanned:
                    each.scan = scan
            else:
                scan = next(filter(None, [each.scan for each in goals]))
            await asyncio.shield(scan)

    async def _scan(self, stations: list[_Indexed]) -> None:
        """Read what they lack from the store. All who need one of them wait for the same scan."""
        by_name = {each.queue.id.name: each for each in stations}
        try:
            async with aclosing(runs_to_head(self._bus, {name: each.head for name, each in by_name.items()})) as runs:
                async for name, run in runs:
                    by_name[name].add(run.messages, run.stop_seq)
        finally:
            for each in stations:
                each.fills = -1 if each.is_void else each.fills  # the scan may or may not have seen that fill
                each.scan = None

    async def _round(self) -> None:
        """Read what was not observed, and write the notes that are far behind."""
        for names in slices(list(self._changed), _SCANNED_AT_ONCE):
            self._changed.difference_update(names)
            try:
                await self._catch_up(names)
                await self._notes.write(list(filter(self._needs_note, names)), self._note_on)
            except BaseException:
                self._changed.update(names)
                raise

    def _needs_note(self, name: str) -> bool:
        """In a cluster, it is left to the server that the station's feeder uses."""
        indexed = self._stations[name]
        indexed.forget_what_is_gone()
        least = _LEAST_UNNOTED + _UNNOTED_PER_SPAN * indexed.station.span_count
        is_ours = not indexed.queue.by_another_server or indexed.noted_head <= indexed.floor
        return is_ours and indexed.size_from(indexed.noted_head) >= least

    def _note_on(self, name: str) -> _Note:
        indexed = self._stations[name]
        indexed.noted_head = indexed.head
        return _Note(indexed.head, -1 if indexed.is_void else indexed.fills, indexed.station.series)


def _still_true(fronts: dict[int, Front], floor: int) -> dict[int, Front]:
    return {seq: front for seq, front in fronts.items() if front.last_floor >= floor}


def _first_scan(stations: list[_Indexed]) -> list[_Indexed]:
    """As many as can be read in a moment, or else one."""
    size = 0
    for count, each in enumerate(stations[:_SCANNED_AT_ONCE]):
        if (size := size + each.size_from(each.head)) > _SCAN_SIZE and count:
            return stations[:count]
    return stations[:_SCANNED_AT_ONCE]
