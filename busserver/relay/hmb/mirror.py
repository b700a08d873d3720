"""The queues that one round copies: where each is, and storing what the source sends of them."""

from dataclasses import dataclass, field

from busserver.client.messages import Received
from busserver.core.limits import KB
from busserver.core.messages.message import Gap
from busserver.core.names import NOT_IN_A_QUEUE, escaped
from busserver.core.storage.summary import Summary
from busserver.core.tasks import slices

from ..destination.destination import Destination, store_or_narrow
from ..destination.requests import QUEUES_AT_ONCE, Answer, Copy, Mirror, Part
from ..status import Status
from .holes import KnownHoles
from .listing import Listed
from .session import Item, queue_of, seq_of

# So many of a copy's last messages are compared. One alone may be the same by chance.
_MOST_COMPARED, _MOST_COMPARED_SIZE = 16, 64 * KB


@dataclass(eq=False, slots=True)
class MirroredQueue:
    """One queue, on both sides."""

    name: str
    listed: Listed
    head: int = 0  # of the copy, as far as that is known
    cursor: int = 0  # all that the source has from the start of the comparison up to this is in the copy
    dropped: int = 0  # the copy's head at its latest drop
    is_stopped: bool = False
    awaits_refill: bool = False
    passed: Listed | None = None  # an earlier listing, if the copy had all of it by the next one
    holes: KnownHoles = field(default_factory=KnownHoles)

    @property
    def target(self) -> str:
        """Its name in the copy. httpmsgbus takes any name that a damaged waveform record gives."""
        return str(escaped(self.name, NOT_IN_A_QUEUE))

    @property
    def behind(self) -> int:
        source = self.listed.numbers
        return source.numbers_between(max(self.cursor, self.head, source.first_seq), source.head)

    @property
    def is_whole(self) -> bool:
        """As of the source's last listing."""
        source = self.listed.numbers
        return not self.is_stopped and max(self.cursor, source.first_seq) >= max(self.head, source.head)

    @property
    def whole_as_of(self) -> Listed | None:
        """A busy queue is always a little short of the latest listing."""
        if self.is_stopped:
            return None
        return self.listed if self.is_whole else self.passed

    def note(self, listed: Listed) -> None:
        if self.cursor >= self.listed.numbers.head:
            self.passed = self.listed
        if listed.numbers.first_seq < self.listed.numbers.first_seq:  # a late message has gone in front
            self.holes.has_earlier_ones = False
        self.listed = listed

    def go_back(self, count: int) -> None:
        """To where the comparison is to begin. In the source's skip there is nothing to compare."""
        source = self.listed.numbers
        stop = min(self.head, source.head)
        stop = min([stop, *[start for start, end in source.skips if start < stop <= end]])
        self.cursor, self.passed = max(0, source.back_from(stop, count)), None

    def part(self, count: int = 0) -> Part:
        return Part(self.target, count, self.cursor, self.head)


class MirroredBus:
    """`HmbSource` makes one for each round."""

    def __init__(self, destination: Destination, status: Status) -> None:
        self.queues: dict[str, MirroredQueue] = {}
        self._destination = destination
        self._status = status
        self._unfinished: set[MirroredQueue] = set()  # those that were behind at the last listing
        self._is_first_copy = True  # then it begins wherever the source does, and that is no gap

    async def take_on(self, listed: dict[str, Listed]) -> None:
        """Read the positions of the queues that are new to this round."""
        new = [MirroredQueue(name, each) for name, each in listed.items() if name not in self.queues]
        copies = await self._destination.copies([queue.target for queue in new])
        for queue in new:
            copy = copies[queue.target]
            queue.head, queue.awaits_refill = copy.head, copy.awaits_refill
            queue.go_back(max(1, min(_MOST_COMPARED, _MOST_COMPARED_SIZE // copy.average_size)))
            self.queues[queue.name] = queue
            self._is_first_copy &= not copy.head
            self._report_a_drop(queue, copy)

    async def survey(self) -> dict[MirroredQueue, Copy]:
        """The copies as they are now. Others may have written to them, or dropped them."""
        queues = [queue for queue in self.queues.values() if not queue.is_stopped]
        copies = await self._destination.copies([queue.target for queue in queues])
        for queue in queues:
            self._report_a_drop(queue, copies[queue.target])
        return {queue: copies[queue.target] for queue in queues}

    def _report_a_drop(self, queue: MirroredQueue, copy: Copy) -> None:
        source = queue.listed.numbers
        if source.numbers_between(source.first_seq, min(copy.dropped, source.head)) and copy.dropped > queue.dropped:
            what = f"the copy has been dropped, so it cannot have the source's messages below {copy.dropped} again"
            self._status.gap(queue.name, what)
        queue.dropped = copy.dropped

    def note(self, listed: dict[str, Listed], heads: dict[str, int]) -> None:
        """A new listing. `heads` are the copy's from before it, when they cannot have been ahead by chance."""
        for name in listed.keys() & self.queues.keys():
            queue, head = self.queues[name], heads.get(name, 0)
            queue.note(listed[name])
            if head > queue.listed.numbers.head:
                self._status.stop(name, _why_ahead(head, queue.listed.numbers.head))
            elif queue.is_whole:
                self._status.resume(name)
        self._unfinished = {queue for queue in self.queues.values() if queue.behind}
        self._count_behind()

    def heads(self) -> dict[str, int]:
        return {name: queue.head for name, queue in self.queues.items()}

    def keep_only(self, names: set[str]) -> None:
        for name in (self.queues.keys() | self._status.stopped.keys()) - names:
            self.queues.pop(name, None)
            self._status.forget(name)

    def _count_behind(self) -> None:
        counts = {queue: queue.behind for queue in self._unfinished if not queue.is_stopped}
        self._unfinished = {queue for queue, count in counts.items() if count}
        self._status.behind = sum(counts.values())

    def stop(self, queue: MirroredQueue, reason: str) -> None:
        queue.is_stopped = True
        self._status.stop(queue.name, reason)

    async def store(self, items: list[Item]) -> None:
        """A reply of the source."""
        if appeared := {queue_of(item): item for item in reversed(items) if queue_of(item) not in self.queues}:
            await self._take_on_appeared(appeared)
        await store_or_narrow([item for item in items if queue_of(item) in self.queues], self._store, self._refuse)
        self._count_behind()

    async def _take_on_appeared(self, first_items: dict[str, Item]) -> None:
        """The session follows these from their first message, and says nothing of the numbers before it.

        So one whose copy ends earlier is left for the next session.
        """
        firsts = {name: item.seq if isinstance(item, Gap) else seq_of(item) for name, item in first_items.items()}
        await self.take_on({name: Listed(Summary(seq, first_seq=seq)) for name, seq in firsts.items()})
        for name, seq in firsts.items():
            self.queues[name].cursor = seq
            if 0 < self.queues[name].head < seq:
                del self.queues[name]

    def report_gap_before(self, queue: MirroredQueue, first_seq: int) -> None:
        """For a source that will send no notice of it. Its queue may well have begun at a high number."""
        if 0 < queue.head < first_seq:
            self._status.gap(queue.name, _gone(queue.head, first_seq - 1))

    def _refuse(self, item: Item, cause: str) -> None:
        where = "" if isinstance(item, Gap) else f"message {seq_of(item)}: "
        self.stop(self.queues[queue_of(item)], where + cause)

    async def _store(self, items: list[Item]) -> None:
        """In as many requests as it takes, since a queue's part in one ends with a gap."""
        while items:
            messages: dict[MirroredQueue, list[Received]] = {}
            gaps: dict[MirroredQueue, Gap] = {}
            later = []
            for item in items:
                queue = self.queues[queue_of(item)]
                if queue.is_stopped or (item.endseq if isinstance(item, Gap) else seq_of(item)) < queue.cursor:
                    continue
                if queue in gaps or (queue not in messages and len(messages) == QUEUES_AT_ONCE):
                    later.append(item)
                elif isinstance(item, Gap):
                    messages.setdefault(queue, [])
                    gaps[queue] = item
                else:
                    messages.setdefault(queue, []).append(item)
            if messages:
                await self._store_parts(messages, gaps)
            items = later

    async def _store_parts(self, messages: dict[MirroredQueue, list[Received]], gaps: dict[MirroredQueue, Gap]) -> None:
        parts = {queue: queue.part(len(own)) for queue, own in messages.items()}
        for queue, gap in gaps.items():
            parts[queue].skip_to = gap.endseq + 1 if gap.restored else 0
        answer = await self._ask(parts, [each for own in messages.values() for each in own])
        for queue, own in messages.items():
            if queue.is_stopped:
                continue
            for seq in map(seq_of, own):
                if seq > queue.cursor:
                    queue.holes.add(queue.cursor, seq, queue.listed.numbers.fills)
                queue.cursor = seq + 1
            if queue in gaps:
                self._pass_gap(queue, gaps[queue], answer.heads[queue.target])
            queue.head = answer.heads[queue.target]
            if queue.name in self._status.stopped and queue.is_whole:
                self._status.resume(queue.name)

    def _pass_gap(self, queue: MirroredQueue, gap: Gap, head: int) -> None:
        if head > gap.endseq + 1 and gap.restored:  # the skip is the copy's own, and has come back
            queue.head = head
        # Without the floor, a new queue may only have begun at a high number.
        has_missed_its_start = not (gap.restored or self._is_first_copy) and queue.listed.numbers.floor > 0
        is_a_loss = has_missed_its_start or queue.head > (queue.dropped if gap.restored else 0)
        if is_a_loss and (first_seq := max(gap.seq, queue.head, queue.cursor)) <= gap.endseq:
            restored = f"the source was restored, and goes on at number {gap.endseq + 1}; the copy keeps what it has"
            self._status.gap(queue.name, restored if gap.restored else _gone(first_seq, gap.endseq))
        queue.cursor = gap.endseq + 1

    async def _ask(self, parts: dict[MirroredQueue, Part], messages: list[Received]) -> Answer:
        answer = await self._destination.ask(Mirror(list(parts.values())), [each.raw for each in messages])
        self._status.count(answer.stored)
        for queue in parts if answer.conflicts else ():
            if reason := answer.conflicts.get(queue.target):
                self.stop(queue, reason)
        return answer

    async def fill(self, messages: list[Received]) -> None:
        """What the source has now where the copy had holes."""
        for some in slices(messages, QUEUES_AT_ONCE):
            await store_or_narrow(some, self._fill, self._refuse)

    async def _fill(self, messages: list[Received]) -> None:
        by_queue: dict[MirroredQueue, list[Received]] = {}
        for message in messages:
            if (queue := self.queues.get(queue_of(message))) and not queue.is_stopped:
                by_queue.setdefault(queue, []).append(message)
        parts = {queue: Part(queue.target, len(own), 0, queue.head, fills=True) for queue, own in by_queue.items()}
        await self._ask(parts, [each for own in by_queue.values() for each in own])

    async def end_refills(self) -> None:
        """Tell a restored destination which of its queues have all again that they had lost."""
        listings = {queue: queue.whole_as_of for queue in self.queues.values() if queue.awaits_refill}
        is_done = [queue for queue, listed in listings.items() if listed and not listed.is_refilling]
        for some in slices(is_done, QUEUES_AT_ONCE):
            await self._ask({queue: Part(queue.target, 0, 0, queue.head, is_whole=True) for queue in some}, [])
            for queue in some:
                queue.awaits_refill = False


def _gone(first_seq: int, last_seq: int) -> str:
    return f"messages {first_seq} to {last_seq} are gone from the source, and are a gap in the copy"


def _why_ahead(head: int, source_head: int) -> str:
    return (
        f"the copy has used the numbers below {head}, and the source only those below {source_head}. "
        "It goes on if the source gets the same messages"
    )
