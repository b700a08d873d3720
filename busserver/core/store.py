"""What the core needs from a store.

The store has the last word on sequence numbers, so that several servers can share one. It tells
the core of every change to a queue, whoever made it, and only once a crash cannot take it back.
A method that cannot reach the data raises `Unavailable`. Reading creates nothing.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from .errors import Refusal
from .message import Draft, Message, server_draft
from .names import ANNOUNCEMENT, QueueId
from .retention import Retention

# An idempotency key is promised for ten minutes. The rest allows for servers' clocks to differ.
KEY_LIFETIME_MS = 15 * 60 * 1000
LISTED_TOPICS = 10_000
# Stores record the range of times in each span of this many numbers, so that a window skips the rest.
SPAN = 1024


class Batch(NamedTuple):
    """One request's messages for one queue. Those already stored under `key` are not stored again."""

    queue: QueueId
    drafts: list[Draft]
    key: bytes | None = None


def announcement(queue: QueueId, key: bytes | None = None) -> Batch:
    """What a store appends when a queue gets its first message."""
    draft = server_draft(ANNOUNCEMENT, "NEW_QUEUE", data={"name": queue.name})
    return Batch(QueueId(queue.bus, ANNOUNCEMENT), [draft], key)


class Extent(NamedTuple):
    """A queue's numbers. All but `first` only rise, and a queue never written to has zeros."""

    head: int = 0  # the next number
    floor: int = 0  # retention has passed every number below this
    dropped: int = 0  # the head at the latest drop; the queue exists while its head is above this
    first: int = 0  # the oldest stored message, or the head if there is none


@dataclass(slots=True)
class Change:
    queue: QueueId
    head: int
    floor: int = 0
    dropped: int = 0
    base: int = 0  # `messages`, if there are any, are all that is stored from `base` up to `head`
    messages: Sequence[Message] = ()
    filled: int | None = None  # the lowest number below the old head that may have gained a message
    renumbered: int = 0


class Bounds(NamedTuple):
    """What a reader is after. A store may skip messages outside it, and need not."""

    start: str | None = None
    end: str | None = None
    since: int | None = None


class Packed(NamedTuple):
    """Consecutive messages as a BSON reply has them. A plain replay sends these bytes, and never unpacks them."""

    numbers: range
    bson: bytes
    unpack: Callable[[], list[Message]]


class Page(NamedTuple):
    messages: list[Message] | Packed
    end: int  # the next page starts here
    floor: int = 0  # as it was after the read, if messages may have been lost to retention


@dataclass(slots=True)
class Description:
    name: str
    first: int
    head: int
    count: int
    size: int
    start: str  # of the first message
    end: str  # of the last message
    arrival: int  # of the last message
    topics: dict[str, tuple[str, str]] = field(default_factory=dict)  # the first start seen, and the latest end


class Store(Protocol):
    name: str  # for the operator, without credentials
    shared: bool  # whether other servers may be writing too

    async def open(self, listener: Callable[[Change], None]) -> None:
        """Raises `CannotStart`."""

    async def close(self) -> None: ...

    async def check_name(self, queue: QueueId) -> None:
        """Raise `Invalid` if somebody else's data is where this new queue would go."""

    async def append(self, batches: list[Batch]) -> list[int | Refusal]:
        """Commit the batches in order, and announce new queues. For each, its first message's number.

        The core makes one call at a time.
        """

    async def read(self, queue: QueueId, start: int, stop: int, size: int, bounds: Bounds) -> Page:
        """About `size` bytes of messages from `start`, in order, and none from `stop` on."""

    async def starts_after(self, queue: QueueId, time: str) -> bool:
        """Whether the queue holds a message that starts after `time`."""

    async def state(self, queue: QueueId, topic: str) -> Message | None: ...

    async def states(self, queue: QueueId, start: int, stop: int, size: int) -> Page:
        """As `read`, but of the messages that are now a topic's state, whether retained or not."""

    async def count_topics(self, queue: QueueId, adding: Collection[str]) -> int:
        """How many topics would have state if these had it too."""

    async def extent(self, queue: QueueId) -> Extent: ...

    async def buses(self) -> list[str]: ...

    async def queues(self, bus: str) -> list[str]:
        """The names of those that exist, internal ones included."""

    async def describe(self, bus: str, topics: bool, only: str | None = None) -> list[Description]: ...

    async def size(self) -> int:
        """The bytes of all retained messages."""

    async def trim(self, retention: Retention) -> None:
        """Apply retention, and do the store's other chores. Called about once a second."""

    async def drop(self, queue: QueueId) -> None:
        """Remove the queue's messages and state. Its numbering goes on if it returns."""

    async def probe(self, size: int) -> None:
        """Raise `Unavailable` unless a commit of about `size` bytes would work."""
