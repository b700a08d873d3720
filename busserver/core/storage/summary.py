"""What is known of a queue without reading its messages."""

from collections.abc import Sequence

import msgspec
from msgspec.structs import replace

from busserver.core.messages.message import Message

# Arrival times go back by this much between servers whose clocks differ a little. More is a wrong clock.
SMALL_SETBACK_MS = 60_000
# Beside those above the floor. A feeder may still be using the numbers of one that is far below it.
_SKIPS_KEPT = 8


class Outline(msgspec.Struct, gc=False):
    """As much of a message as retention needs to know."""

    seq: int
    size: int
    arrival: int
    start_time: str


class Summary(msgspec.Struct, frozen=True, array_like=True, omit_defaults=True, gc=False):
    """A queue's numbers and totals at one moment. The order of the fields is part of both storage formats.

    A store makes a new one for each change to a queue, and hands it to the core. So the server has
    every queue's in memory, and opens, lists and trims thousands of queues without asking the store.
    """

    head: int = 0  # the next number
    floor: int = 0  # retention has passed every number below this
    dropped: int = 0  # the head at the latest drop
    fills: int = 0  # rises whenever a hole below the head is filled
    count: int = 0  # of the retained messages
    size: int = 0  # their bytes
    first_seq: int = 0  # of the retained message with the lowest number, or the head if there is none
    first_start_time: str = ""
    first_arrival: int = 0
    last_end_time: str = ""  # of the message with the highest number
    last_arrival: int = 0  # of the message that was stored last
    own_limit: int = 0  # the size of the capped collection that this queue was converted from
    # From this number on, no message has arrived more than SMALL_SETBACK_MS before one with a lower number.
    rising_from: int = -1  # -1 if nothing is known of that
    setback: int = 0  # by how much `last_arrival` lies before the latest of those
    offset: int = 0  # by how much a feeder's own numbers have been moved up; see `numbering.py`
    skips: tuple[tuple[int, int], ...] = ()  # the start and stop of each range that a restore has left unused
    refilled: int = 0  # for a mirror, the bus's first number at the latest restore that a relay has made good

    @property
    def exists(self) -> bool:
        return self.head > self.dropped

    @property
    def average_size(self) -> int:
        return self.size // self.count + 1 if self.count else 1

    def adding(self, messages: Sequence[Message], size: int) -> "Summary":
        """After storing these messages, which are in order and have `size` bytes."""
        first, last = messages[0], messages[-1]
        in_front = not self.count or first.seq < self.first_seq
        at_head = last.seq >= self.head
        rising_from, setback = self.rising_from, self.last_arrival + self.setback - last.arrival
        if rising_from < 0 or setback > SMALL_SETBACK_MS:
            rising_from, setback = self.head, 0
        elif first.seq < self.head:  # a hole is filled, long after its neighbours have arrived
            rising_from = max(rising_from, min(self.head, last.seq + 1))
        return Summary(
            last.seq + 1 if at_head else self.head,
            self.floor,
            self.dropped,
            self.fills + (first.seq < self.head),
            self.count + len(messages),
            self.size + size,
            first.seq if in_front else self.first_seq,
            first.start_time if in_front else self.first_start_time,
            first.arrival if in_front else self.first_arrival,
            last.end_time if at_head else self.last_end_time,
            last.arrival,
            self.own_limit,
            rising_from,
            setback if setback > 0 else 0,
            self.offset,
            self.skips,
            self.refilled,
        )

    def without(self, oldest: Sequence[Outline], following: Outline) -> "Summary":
        """After retention has taken its `oldest` messages, so that `following` is the first."""
        return replace(
            self,
            floor=oldest[-1].seq + 1,
            count=self.count - len(oldest),
            size=self.size - sum([outline.size for outline in oldest]),
            first_seq=following.seq,
            first_start_time=following.start_time,
            first_arrival=following.arrival,
        )

    def emptied(self) -> "Summary":
        """After retention has taken every message."""
        head = self.head
        return replace(self, floor=head, count=0, size=0, first_seq=head, first_start_time="", first_arrival=0)

    def after_drop(self) -> "Summary":
        """The numbers are left, so that they go on if the queue returns, and the times at which it ended."""
        head, numbers = self.head, {"offset": self.offset, "skips": self.skips, "refilled": self.refilled}
        left = Summary(head, head, head, self.fills, first_seq=head, last_end_time=self.last_end_time)
        return replace(left, last_arrival=self.last_arrival + self.setback, **numbers)

    def has_no_arrival_by(self, time: int, above: Message) -> bool:
        """Whether it is sure that every message above this one has arrived after `time`."""
        return 0 <= self.rising_from <= above.seq and above.arrival > time + SMALL_SETBACK_MS

    # Skips. A skip is neither a hole nor a floor: nothing fills it, and nothing counts it.

    def skipping_to(self, head: int) -> "Summary":
        """After a restore has moved the head this far forward."""
        skips, start = list(self.skips), self.head
        if skips and skips[-1][1] == start:
            start = skips.pop()[0]
        kept = [each for each in skips[:-_SKIPS_KEPT] if each[1] > self.floor] + skips[-_SKIPS_KEPT:]
        after = replace(self, head=head, skips=(*kept, (start, head)), first_seq=self.first_seq if self.count else head)
        return after if self.exists else after.after_drop()

    def awaits_refill(self, first_seq: int) -> bool:
        """For a queue of a mirror, in which new queues begin at `first_seq` since a restore."""
        return self.head < first_seq and self.refilled < first_seq

    def past_skip(self, seq: int) -> int:
        """`seq`, or if that has been skipped, the first number after the skip."""
        for start, stop in self.skips:
            if start <= seq < stop:
                return stop
        return seq

    def up_to_skip(self, start_seq: int, stop_seq: int) -> int:
        """`stop_seq`, or the start of a skip that comes before it."""
        return min([stop_seq, *[start for start, _ in self.skips if start >= start_seq]])

    def skipped_between(self, start_seq: int, stop_seq: int) -> int:
        return sum([max(0, min(stop, stop_seq) - max(start, start_seq)) for start, stop in self.skips])

    def numbers_between(self, start_seq: int, stop_seq: int) -> int:
        """How many there are that could have a message."""
        return max(0, stop_seq - start_seq - (self.skipped_between(start_seq, stop_seq) if self.skips else 0))

    def back_from(self, seq: int, count: int) -> int:
        """The number that lies this many such numbers before `seq`, which is not skipped. It may be negative."""
        found = seq - count
        for start, stop in reversed(self.skips):
            if found < stop <= seq:
                found -= stop - start
        return found

    def back_from_head(self, count: int) -> int:
        return self.back_from(self.head, count)


NEVER_WRITTEN = Summary()
