"""Which number each message gets. Every store applies these rules inside its commit."""

from collections.abc import Iterable, Mapping

import msgspec

from busserver.core.limits import MAX_SEQ
from busserver.core.messages.message import Draft, Message, same_content
from busserver.core.times import CLOCK_TOLERANCE_MS, format_ms

from .summary import Summary

# A hole this close to the head is always filled: the message is just late.
_NEAR = 100
# After a restore, a feeder's first message leaves a hole for those before it, which may still come; up to this many.
_MOST_LEFT_FREE = 100_000


class SameRecord(msgspec.Struct, gc=False):
    """A waveform record that is to be stored once. The drafts that hold it share this."""

    seq: int | None = None  # once it is stored or placed


SameRecords = Mapping[int, SameRecord]  # by the `id` of a draft


def wanted_numbers(drafts: Iterable[Draft], queue: Summary) -> set[int]:
    """The numbers asked for that may be taken. `Numbering` needs the messages that have them."""
    asked = {draft.seq for draft in drafts if draft.seq is not None}
    numbers = {seq for each in asked for seq in (each, each + queue.offset) if queue.floor <= seq < queue.head}
    return {seq for seq in numbers if queue.past_skip(seq) == seq} if queue.skips else numbers


class Numbering:
    """Places one commit's messages in one queue.

    A message goes to the head, or to the free number that it asks for. If the same message has
    that number already, nothing is stored. If another has it, or retention has passed it, the
    message goes to the head: a restarted feeder reuses numbers, and would retry a refusal for ever.
    So does new data that asks for a free number far below the head, where no live reader would get it.
    A feeder whose numbers a restore has skipped goes on after the skip.

    In those two cases `offset` says how far the feeder's numbers have been moved up, and the store keeps it in the
    summary. With it, the next numbers follow the first one, and a retry finds its message where that was put.

    A draft that asks for no number is not stored if `same` says that its record is. `stores/repeats.py` finds that out.
    """

    __slots__ = (
        "_arrival",
        "_floor",
        "_indexed",
        "_lowest_seq",
        "_queue",
        "_same",
        "_taken",
        "head",
        "offset",
        "placed",
        "renumbered",
        "repeats",
    )

    def __init__(
        self, queue: Summary, arrival: int, taken: Iterable[Message] = (), same: SameRecords | None = None
    ) -> None:
        self.head = queue.head
        self.placed: list[Message] = []
        self.renumbered = self.repeats = 0
        self._same = same
        self._queue = queue
        self.offset = queue.offset
        self._floor = queue.floor
        self._lowest_seq = queue.first_seq if queue.count else MAX_SEQ  # of the oldest message
        self._taken = {message.seq: message for message in taken}
        self._indexed = 0  # how much of `placed` is in `_taken`
        self._arrival = arrival

    def place(self, draft: Draft) -> int:
        """The draft's number. If it is to be stored, its message is now the last of `placed`."""
        record = self._same.get(id(draft)) if self._same else None
        if record is None:
            return self._place(draft)
        if record.seq is not None and draft.seq is None:
            self.repeats += 1
        else:
            record.seq = self._place(draft)
        return record.seq

    def place_copy(self, draft: Draft) -> int:
        """For a mirror, whose message has its source's number or is left out. It has seen to it that this is free."""
        seq = self.head if draft.seq is None else draft.seq
        if seq >= self._floor and self._queue.past_skip(seq) == seq and self._holder(seq) is None:
            self._store(draft.numbered(seq, self._arrival))
        return seq

    def _place(self, draft: Draft) -> int:
        if draft.seq is not None:
            place = self._place_moved_up if self._queue.skips and self._is_moved_up(draft.seq) else self._place_as_asked
            if (seq := place(draft, draft.seq)) is not None:
                return seq
            self.renumbered += 1
        self.placed.append(draft.numbered(self.head, self._arrival))
        self.head += 1
        return self.head - 1

    def _place_as_asked(self, draft: Draft, seq: int) -> int | None:
        """None if it must go to the head."""
        message, is_free = draft.numbered(seq, self._arrival), seq >= self._floor and self._holder(seq) is None
        if not is_free or seq < self.head - _NEAR:
            if (stored_at := self._stored_at(draft, seq, seq + self.offset)) is not None:
                return stored_at
            if not is_free:
                return None
            if seq + self.offset == self.head or not self._is_late(message):
                self.offset = self.head - seq
                return None
        return self._store(message)

    def _is_moved_up(self, asked: int) -> bool:
        """Whether it is skipped, or from a feeder that was moved up and has since counted past the skip's end."""
        if self._queue.past_skip(asked) != asked:
            return True
        is_just_late = self.head - asked <= _NEAR < self.offset // 2  # from one that knows the real numbers
        return self.offset > 0 and self._queue.skips[0][1] <= asked < self.head and not is_just_late

    def _place_moved_up(self, draft: Draft, asked: int) -> int | None:
        """None if it must go to the head."""
        seq = asked + self.offset
        if (stored_at := self._stored_at(draft, seq, asked)) is not None:
            return stored_at
        if skip := next((each for each in self._queue.skips if each[0] <= seq < each[1]), None):
            seq = min(self.head + min(seq - skip[0], _MOST_LEFT_FREE), max(self.head, MAX_SEQ))
            self.offset, self.renumbered = seq - asked, self.renumbered + 1
        if self._floor <= seq <= MAX_SEQ and self._holder(seq) is None:
            message = draft.numbered(seq, self._arrival)
            if seq >= self.head - _NEAR or self._is_late(message):
                return self._store(message)
        self.offset = self.head - asked
        return None

    def _stored_at(self, draft: Draft, *numbers: int) -> int | None:
        """The first of these that has this same message already."""
        for seq in numbers:
            holder = self._holder(seq) if seq >= self._floor else None
            if holder is not None and same_content(holder, draft.numbered(seq, self._arrival)):
                return seq
        return None

    def _store(self, message: Message) -> int:
        self.placed.append(message)
        self.head = max(self.head, message.seq + 1)
        self._lowest_seq = min(self._lowest_seq, message.seq)
        return message.seq

    def _is_late(self, message: Message) -> bool:
        """Whether a message for a hole far below the head belongs there, and is not a restarted feeder's new data."""
        last = self._holder(self.head - 1) if self.head > self._queue.head else None
        last_end_time = last.end_time if last else self._queue.last_end_time
        is_from_a_wrong_clock = message.start_time <= format_ms(self._arrival + CLOCK_TOLERANCE_MS) < last_end_time
        if message.start_time and last_end_time and not is_from_a_wrong_clock:
            # One that only touches the last one's end comes after it too.
            return message.start_time < last_end_time or message.end_time <= last_end_time
        return message.seq > min([self._lowest_seq, *[each.seq for each in self.placed[:1]]])

    def place_all(self, drafts: list[Draft], is_copy: bool = False) -> tuple[int, list[Message], int]:
        """The first draft's number, the messages to store in order of number, and how many of them are renumbered."""
        count, renumbered = len(self.placed), self.renumbered
        first_seq, *_ = map(self.place_copy if is_copy else self.place, drafts)
        return first_seq, sorted(self.placed[count:], key=lambda message: message.seq), self.renumbered - renumbered

    def _holder(self, seq: int) -> Message | None:
        if seq >= self.head:
            return None
        self._taken.update((message.seq, message) for message in self.placed[self._indexed :])
        self._indexed = len(self.placed)
        return self._taken.get(seq)
