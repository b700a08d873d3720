"""What is known of a queue without reading its messages."""

from collections.abc import Sequence

import msgspec
from msgspec.structs import replace

from busserver.core.messages.message import Message


class Outline(msgspec.Struct, gc=False):
    """As much of a message as retention needs to know."""

    seq: int
    size: int
    arrival: int
    start_time: str


class Summary(msgspec.Struct, frozen=True, array_like=True, gc=False):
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
        """Only the numbers are left, so that they go on if the queue returns."""
        return Summary(self.head, self.head, self.head, self.fills, first_seq=self.head)


NEVER_WRITTEN = Summary()
