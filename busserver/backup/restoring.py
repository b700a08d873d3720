"""Putting a backup into a store that no server is using.

The first write makes the internal queue RESTORING, which names the buses, and the last drops it. No server starts while
it is there. A restore that finds it erases those buses, and begins again.

The queues of a mirror keep their heads, so that its relay can refill them under the same numbers. Their skips are made
later if at all, up to where the bus's new queues begin; see `Catalog.lost_below`.
"""

from collections.abc import AsyncIterator, Callable, Container, Iterable, Mapping
from contextlib import asynccontextmanager
from functools import partial

from msgspec.structs import replace

from busserver.core.clock import Clock
from busserver.core.errors import Conflict, NotFound, quoted
from busserver.core.limits import MB
from busserver.core.messages.message import MESSAGE_OVERHEAD, Draft, Message, server_draft, size_in_memory
from busserver.core.names import FIRST_SEQ_OF_ALL, FIRST_SEQ_OF_BUS, MIRRORED, RESTORED_KEYS, RESTORING, QueueId
from busserver.core.publishing import restored_keys
from busserver.core.storage.store import Amendment, Change, Restored, Store, Times
from busserver.core.storage.summary import NEVER_WRITTEN, Summary
from busserver.core.tasks import slices
from busserver.core.times import now_ms

from . import records
from .checking import Contents
from .keys import GatheredKeys
from .records import OF_THE_SUMMARY, Record
from .skipping import Skip

_LOADED_AT_ONCE, _QUEUES_AT_ONCE, _KEYS_AT_ONCE = 4 * MB, 250, 5000
# For where the queues of a new bus begin, if the backup has no bus to keep that in.
_SPARE_BUS = "busserver"


class Target:
    """The store that is being restored into. It gathers what is added into a few large commits."""

    def __init__(self, store: Store) -> None:
        self.store = store
        self.summaries: dict[QueueId, Summary] = {}  # as committed
        self._bus = ""
        self._gathered: dict[str, Restored] = {}
        self._size = 0

    def note(self, changes: list[Change]) -> None:
        self.summaries |= {change.queue: change.summary for change in changes}

    async def add(
        self,
        id: QueueId,
        messages: list[Message],
        amendment: Amendment | None = None,
        times: dict[str, Times] | None = None,
    ) -> None:
        earlier = self._gathered.get(id.name)
        if id.bus != self._bus or (earlier and earlier.amendment):
            await self.commit()
            earlier = None
        self._bus = id.bus
        self._gathered[id.name] = Restored([*(earlier.messages if earlier else ()), *messages], amendment, times or {})
        self._size += size_in_memory(messages) + MESSAGE_OVERHEAD * len(times or ())
        if self._size >= _LOADED_AT_ONCE or len(self._gathered) >= _QUEUES_AT_ONCE:
            await self.commit()

    async def publish(self, id: QueueId, drafts: list[Draft]) -> None:
        await self.commit()
        head = self.summaries.get(id, NEVER_WRITTEN).head
        await self.add(id, [draft.numbered(seq, now_ms()) for seq, draft in enumerate(drafts, head)])

    async def commit(self) -> None:
        gathered, self._gathered, self._size = self._gathered, {}, 0
        if gathered:
            await self.store.load(self._bus, gathered)

    async def unfinished(self) -> tuple[QueueId, list[str] | None] | None:
        """The mark of a restore that has not finished, with the buses that it was making; None if it was in place."""
        for id, summary in self.summaries.items():
            if id.name == RESTORING and summary.exists and (mark := await self.store.state(id, "buses")):
                return id, mark.document().get("data")
        return None

    @asynccontextmanager
    async def marked(self, mark: QueueId, buses: list[str] | None) -> AsyncIterator[None]:
        await self.publish(mark, [server_draft(RESTORING, "RESTORE", "buses", buses)])
        await self.commit()
        await self.store.check_alone()  # a server may have started just before the mark was there
        yield
        await self.commit()
        await self.add(mark, [], Summary.after_drop)
        await self.commit()


@asynccontextmanager
async def _opened(store: Store) -> AsyncIterator[Target]:
    target = Target(store)
    await store.open(target.note, Clock())
    try:
        await store.check_alone()
        yield target
    finally:
        await store.close()


async def restore(
    new_store: Callable[[], Store], contents: Contents, read: Callable[[], Iterable[Record]], skip: Skip | None
) -> None:
    """`read` gives the backup from its start, each time it is called. Without `skip`, the heads stay as they are."""
    buses = contents.buses or {_SPARE_BUS: 0}
    if skip is not None:  # it may refuse, and should do so before anything is written
        skip.new_head(max([0, *[saved.end.head for saved in contents.queues.values()]]))
    async with _opened(new_store()) as target:
        await _erase_unfinished(target)
    async with _opened(new_store()) as target:
        _check_that_they_are_new(target, contents.buses)
        for bus in buses:  # a name may be another program's, and should be refused before anything is written
            if target.store.sharing:
                await target.store.sharing.prepare(bus)
        async with target.marked(QueueId(min(buses), RESTORING), list(contents.buses)):
            if any(saved.state_passes for saved in contents.queues.values()):
                await _load_states(target, contents, read())
            await _load_messages(target, contents, read(), skip)
            heads = {id: saved.end.head for id, saved in contents.queues.items()} if skip else {}
            for bus, first_seq in buses.items():
                first_seq = max(first_seq, _highest_if_a_mirror(bus, heads))
                await _set_first_seq(target, QueueId(bus, FIRST_SEQ_OF_BUS), first_seq, skip)
                if contents.start.first_seq is not None:
                    await _set_first_seq(target, QueueId(bus, FIRST_SEQ_OF_ALL), contents.start.first_seq, skip)


async def _erase_unfinished(target: Target) -> None:
    if unfinished := await target.unfinished():
        mark, buses = unfinished
        if buses is None:
            raise Conflict("a restore in place has not finished in this store; run that again")
        for bus in sorted(buses, key=lambda name: name == mark.bus):  # the mark goes last
            await target.store.erase(bus)


def _check_that_they_are_new(target: Target, buses: Iterable[str]) -> None:
    """One that has been dropped counts, since it has used its numbers."""
    marks = (RESTORING, FIRST_SEQ_OF_BUS, FIRST_SEQ_OF_ALL)
    taken = {id.bus.lower() for id, summary in target.summaries.items() if summary.head and id.name not in marks}
    if existing := [bus for bus in buses if bus.lower() in taken]:
        raise Conflict(
            f"the store has the bus {quoted(existing[0])} already, or has had it; nothing was changed. "
            "Restore into a new store"
        )


def _by_queue(backup: Iterable[Record]) -> Iterable[tuple[QueueId, Record]]:
    id = QueueId("", "")
    for record in backup:
        if isinstance(record, records.BusStart | records.QueueStart):
            id = QueueId(record.name, "") if isinstance(record, records.BusStart) else QueueId(id.bus, record.name)
        yield id, record


async def _load_states(target: Target, contents: Contents, backup: Iterable[Record]) -> None:
    """They are stored as messages, and then the floor passes them, as it did the first time."""
    passes = 0
    for id, record in _by_queue(backup):
        match record:
            case records.QueueStart():
                passes = 0
            case records.StatesStart():
                passes += 1
            case records.States() if passes == (saved := contents.queues[id]).state_passes:
                await target.add(
                    id, [each for each in record.messages if saved.end.dropped <= each.seq < saved.end.floor]
                )
            case records.QueueEnd() if passes:
                await target.add(id, [], partial(_at_floor, record))
    await target.commit()


def _at_floor(end: records.QueueEnd, _: Summary) -> Summary:
    return Summary(end.floor, end.floor, end.dropped, first_seq=end.floor)


async def _load_messages(target: Target, contents: Contents, backup: Iterable[Record], skip: Skip | None) -> None:
    keys, bus = GatheredKeys(), ""
    for id, record in _by_queue(backup):
        match record:
            case records.BusStart() | records.End():
                for some in slices(keys.take(), _KEYS_AT_ONCE):
                    await target.publish(QueueId(bus, RESTORED_KEYS), [restored_keys.as_draft(*each) for each in some])
                bus = id.bus
            case records.Keys():
                keys.add(record.keys)
            case records.Messages():
                floor = contents.queues[id].end.floor
                await target.add(id, [each for each in record.messages if each.seq >= floor])
            case records.QueueEnd() if record.head:
                own_skip = skip if _skips_now(id, contents.queues) else None
                await target.add(id, [], partial(_as_saved, record, own_skip), record.times)


def _skips_now(id: QueueId, queues: Container[QueueId]) -> bool:
    return not (id.internal or (id.announced and QueueId(id.bus, MIRRORED) in queues))


def _highest_if_a_mirror(bus: str, heads: Mapping[QueueId, int]) -> int:
    is_mirror = QueueId(bus, MIRRORED) in heads
    return max([head for id, head in heads.items() if id.bus == bus]) if is_mirror else 0


def _as_saved(end: records.QueueEnd, skip: Skip | None, loaded: Summary) -> Summary:
    """Its count and size are the store's own, since stores keep a message in different formats."""
    summary = replace(loaded, **{name: getattr(end, name) for name in OF_THE_SUMMARY})
    summary = summary if summary.count else replace(summary, first_seq=summary.head)
    return _skipped(skip, summary) if skip else summary


def _skipped(skip: Skip, summary: Summary) -> Summary:
    return summary.skipping_to(skip.new_head(summary.head))


async def _set_first_seq(target: Target, id: QueueId, first_seq: int, skip: Skip | None) -> None:
    def amendment(current: Summary) -> Summary:
        head = max(current.head, first_seq)
        return Summary(skip.new_head(head) if skip else head).after_drop()

    if skip or first_seq:
        await target.add(id, [], amendment)


async def restore_in_place(store: Store, step: int | None) -> int:
    """Move the heads of a store that has been brought back in some other way. Returns how many queues it has."""
    async with _opened(store) as target:
        unfinished, summaries = await target.unfinished(), dict(target.summaries)
        if unfinished and unfinished[1] is not None:
            raise Conflict("a restore from a backup has not finished in this store; run that again")
        if not (buses := sorted({id.bus for id in summaries})):
            raise NotFound("the store has no bus, so there is nothing to move")
        # Arrivals in the future are from a wrong clock, and say nothing of when the copy was made.
        now = now_ms()
        skip = Skip(
            now, max([0, *[each.last_arrival for each in summaries.values() if each.last_arrival <= now]]), step
        )
        queues = sorted(id for id in summaries if not id.internal)
        skip.new_head(max(each.head for each in summaries.values()))  # it may refuse, before anything is written
        async with target.marked(unfinished[0] if unfinished else QueueId(buses[0], RESTORING), None):
            for id in queues:
                if _skips_now(id, summaries):
                    await target.add(id, [], partial(_skipped, skip))
            heads = {id: summary.head for id, summary in summaries.items()}
            for bus in buses:
                await _set_first_seq(target, QueueId(bus, FIRST_SEQ_OF_BUS), _highest_if_a_mirror(bus, heads), skip)
                await _set_first_seq(target, QueueId(bus, FIRST_SEQ_OF_ALL), 0, skip)
        return sum(1 for id in queues if id.announced and summaries[id].exists)
