"""Finding the waveform records that a queue has already, so that it keeps one of each.

Two records are the same if they have the same stream, start and content, apart from the number in their header. So
only a record whose start is taken can be a repeat. For each stream, the store remembers which starts are surely free,
and a record that comes in order needs no look-up. The others are looked for among the queue's last messages, and then
by time.

A store calls `watch` in every commit, before it numbers anything. If that leaves doubts, it calls `look_up` once all
earlier commits have ended.
"""

from bisect import bisect_left
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Mapping
from typing import NamedTuple, Protocol

from busserver.core.limits import KB, MB
from busserver.core.messages.bsonio import load_document
from busserver.core.messages.message import Draft, Message, size_in_memory
from busserver.core.storage.numbering import SameRecord, SameRecords
from busserver.core.storage.store import UNBOUNDED, AppendRequest, Bounds, Page, Read
from busserver.core.storage.summary import Summary
from busserver.core.tasks import paced, slices
from busserver.core.times import CLOCK_TOLERANCE_MS, format_ms, now_ms, to_ms
from busserver.miniseed.records import MSEED, WAVE, content_of, version_of

from .digest import NO_START

_LAST_MESSAGES = 16  # a second upstream is seldom further behind the first
_MOST_TO_CATCH_UP = 2000  # messages that other servers have stored
_MOST_TO_LEARN_FROM = 2 * MB
_SAME_WINDOW_MS = 10 * 60 * 1000
_READS_AT_ONCE, _PAGE_SIZE = 100, 256 * KB
_LARGEST_RECORD = MB + KB  # as a message

_Identity = tuple[str, str, bytes]  # the stream, the start and the content


class Lookups(NamedTuple):
    """How one commit reads its bus."""

    summary_of: Callable[[str], Summary]  # of the queue as the commit extends it
    read: Callable[[list[Read]], Awaitable[list[Page]]]  # it is given each queue once


class _Timed(Protocol):
    """A draft or a message."""

    topic: str
    start_time: str


class _Starts:
    """Which starts are surely free in one queue. It may take a free one for taken, and never the other way round."""

    __slots__ = ("_ahead", "_latest", "as_of", "known_from")

    def __init__(self, known_from: str, as_of: Summary) -> None:
        self.known_from = known_from  # it has been shown every stored record that starts after this
        self.as_of = (as_of.head, as_of.fills)  # only a store that has other writers keeps this up
        self._latest: dict[str, str] = {}  # by stream
        # Starts in the future are from a wrong clock. Their range is kept apart, so that live records stay in order.
        self._ahead: dict[str, tuple[str, str]] = {}

    def take(self, record: _Timed, future: str) -> bool:
        """Whether its start was surely free."""
        stream, start = record.topic[:-1], record.start_time  # a topic ends in the kind, which feeders differ on
        is_free = start > self.known_from and start > self._latest.get(stream, "")
        if self._ahead or start > future:
            first, last = self._ahead.get(stream, (NO_START, ""))
            is_free = is_free and not first <= start <= last
            if start > future:
                self._ahead[stream] = (min(first, start), max(last, start))
                return is_free
        if start > self._latest.get(stream, ""):
            self._latest[stream] = start
        return is_free


class Repeats:
    """One bus's. Its store makes it when a request first asks for one of each record, and then shows it all."""

    def __init__(self) -> None:
        self._starts: dict[str, _Starts] = {}  # by queue
        self._behind: dict[str, _Starts] = {}  # those to which other servers have added since

    def watch(self, request: AppendRequest, doubts: dict[str, list[Draft]]) -> None:
        """Adds to `doubts` the drafts that may be repeats."""
        future, all_starts = _future(), self._starts
        for name, drafts in request.batches.items():
            if (starts := all_starts.get(name)) is not None:
                for draft in drafts:
                    if not starts.take(draft, future) and request.once and draft.seq is None:
                        doubts.setdefault(name, []).append(draft)
            elif request.once and name.startswith(WAVE) and any(draft.seq is None for draft in drafts):
                doubts.setdefault(name, [])  # `look_up` first learns of the queue

    def expect(self, name: str, queue: Summary) -> None:
        """For a store with other writers, before `watch`: the commit is to extend this."""
        if (starts := self._starts.get(name)) and starts.as_of != (queue.head, queue.fills):
            self._behind[name] = self._starts.pop(name)

    def committed(self, name: str, queue: Summary) -> None:
        """And after the commit."""
        if starts := self._starts.get(name):
            starts.as_of = (queue.head, queue.fills)

    async def look_up(
        self, requests: list[AppendRequest], doubts: dict[str, list[Draft]], lookups: Lookups
    ) -> dict[str, SameRecords]:
        """For each queue in doubt, what `Numbering` needs. `requests` are all that the commit has for this bus."""
        if learned := await self._learn([name for name in doubts if name not in self._starts], lookups):
            future = _future()
            for request in requests:
                for name in learned.keys() & request.batches.keys():
                    async for draft in paced(request.batches[name]):
                        if not learned[name].take(draft, future) and request.once and draft.seq is None:
                            doubts[name].append(draft)
            self._starts |= learned
        searches = {name: _Search(drafts) for name, drafts in doubts.items() if drafts}
        for request in requests:
            for name in searches.keys() & request.batches.keys() if request.once else ():
                async for draft in paced(request.batches[name]):
                    searches[name].add(draft)
        await _search(searches, lookups)
        return {name: search.by_draft for name, search in searches.items() if search.by_draft}

    async def _learn(self, names: list[str], lookups: Lookups) -> dict[str, _Starts]:
        """From what other servers have added, or else from the messages that end last."""
        learned, reads, now = {}, [], format_ms(now_ms())
        for name in names:
            queue, starts = lookups.summary_of(name), self._behind.pop(name, None)
            if starts and starts.as_of[1] == queue.fills and 0 <= queue.head - starts.as_of[0] <= _MOST_TO_CATCH_UP:
                reads.append(_read(name, queue, starts.as_of[0]))
                starts.as_of = (queue.head, queue.fills)
            else:
                starts = _Starts(min(queue.last_end_time or now, now) if queue.count else "", queue)
                reads.append(_read(name, queue, 0, Bounds(starts.known_from)))
            learned[name] = starts
        # The last message may be a back-filled one, and all the others later. Then only the future is learned.
        for known_from in (now, NO_START):
            too_many = await _show(learned, reads, lookups)
            for name in too_many:
                learned[name].known_from = max(learned[name].known_from, known_from)
            reads = [_read(name, lookups.summary_of(name), 0, Bounds(now)) for name in too_many]
        return learned


async def _show(learned: Mapping[str, _Starts], reads: list[Read], lookups: Lookups) -> set[str]:
    """Returns the queues for which it gave up."""
    future, sizes, too_many = _future(), dict.fromkeys(learned, 0), set[str]()
    async for name, messages in _pages(reads, lookups, lambda name: name not in too_many):
        for message in messages:
            learned[name].take(message, future)
        sizes[name] += size_in_memory(messages)
        if sizes[name] > _MOST_TO_LEARN_FROM:
            too_many.add(name)
    return too_many


class _Search:
    """One queue's records in doubt, and those of the same commit that start with them."""

    def __init__(self, doubtful: list[Draft]) -> None:
        self.by_draft: dict[int, SameRecord] = {}
        self._starts = {draft.start_time for draft in doubtful}
        self._missing: dict[_Identity, SameRecord] = {}

    def add(self, draft: Draft) -> None:
        if draft.start_time in self._starts and (identity := _identity(draft)):
            self.by_draft[id(draft)] = self._missing.setdefault(identity, SameRecord())

    @property
    def missing(self) -> int:
        return len(self._missing)

    def look_in(self, messages: Iterable[Message]) -> None:
        for message in messages:
            identity = _identity(message) if message.start_time in self._starts else None
            if identity in self._missing:
                self._missing.pop(identity).seq = message.seq

    def next_window(self, after: str) -> Bounds | None:
        """Of missing starts that lie close together. A wrong clock must not make it take in the whole queue."""
        starts = sorted({start for _, start, _ in self._missing})
        first = last = bisect_left(starts, after + "\0")
        while last + 1 < len(starts) and to_ms(starts[last + 1]) - to_ms(starts[last]) < _SAME_WINDOW_MS:
            last += 1
        return Bounds(starts[first], starts[last]) if first < len(starts) else None


async def _search(searches: Mapping[str, _Search], lookups: Lookups) -> None:
    async def look_in(reads: list[Read]) -> None:
        async for name, messages in _pages(reads, lookups, lambda name: searches[name].missing > 0):
            searches[name].look_in(messages)

    queues = {name: lookups.summary_of(name) for name, search in searches.items() if search.missing}
    last_from = {name: queue.back_from_head(_LAST_MESSAGES + searches[name].missing) for name, queue in queues.items()}
    await look_in([_read(name, queue, last_from[name]) for name, queue in queues.items()])
    searched = {name: "" for name, queue in queues.items() if last_from[name] > queue.first_seq}  # up to this start
    while windows := {name: each for name, after in searched.items() if (each := searches[name].next_window(after))}:
        await look_in([_read(name, queues[name], 0, each, last_from[name]) for name, each in windows.items()])
        searched = {name: each.end_time or "" for name, each in windows.items()}


def _read(name: str, queue: Summary, start_seq: int, bounds: Bounds = UNBOUNDED, stop_seq: int | None = None) -> Read:
    return Read(name, max(start_seq, queue.first_seq), queue.head if stop_seq is None else stop_seq, _PAGE_SIZE, bounds)


async def _pages(
    reads: list[Read], lookups: Lookups, is_wanted: Callable[[str], bool]
) -> AsyncIterator[tuple[str, list[Message]]]:
    """Every page of each read, with its queue's name, for as long as that is wanted."""
    while reads := [read for read in reads if read.start_seq < read.stop_seq and is_wanted(read.queue)]:
        rest = []
        for some in slices(reads, _READS_AT_ONCE):
            async for read, (messages, stop_seq) in paced(zip(some, await lookups.read(some), strict=True)):
                yield read.queue, messages if isinstance(messages, list) else messages.unpack()
                rest.append(read._replace(start_seq=stop_seq))
        reads = rest


def _identity(record: Draft | Message) -> _Identity | None:
    """None unless it holds a record."""
    if not (record.is_bson and record.start_time) or len(record.body) > _LARGEST_RECORD:
        return None
    fields = load_document(record.body)
    raw = fields.get("data")
    if fields["type"] != MSEED or not isinstance(raw, bytes) or not version_of(raw):
        return None
    return record.topic[:-1], record.start_time, content_of(bytes(raw))


def _future() -> str:
    return format_ms(now_ms() // 60_000 * 60_000 + CLOCK_TOLERANCE_MS)
