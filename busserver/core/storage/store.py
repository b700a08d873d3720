"""What the core needs from a store: a `LogWriter`, a `LogReader`, a `TopicIndex`, `Restorable`, and perhaps
`Sharing`.

The store has the last word on sequence numbers, so that several servers can share one. It tells
the core of every change to a queue, whoever made it, and only once a crash cannot take it back.
A method that cannot reach the data raises `Unavailable`. Reading creates nothing.

A bus may have thousands of slow queues, so most methods take many queues at once.
"""

from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Mapping
from typing import NamedTuple, Protocol

import msgspec

from busserver.core.clock import Clock
from busserver.core.errors import Refusal
from busserver.core.messages.message import Draft, Message, server_draft
from busserver.core.names import ANNOUNCEMENT, QueueId

from .summary import Outline, Summary

# An idempotency key is promised for ten minutes. The rest allows for servers' clocks to differ.
KEY_LIFETIME_MS = 15 * 60 * 1000
LISTED_TOPICS = 10_000
WHOLE_REQUEST = -1
_MOST_ON_THE_LOOP = 5000  # messages, and one more for every 512 bytes


# The number of each of a request's messages, by its queue and its index in that queue's batch.
Numbers = dict[tuple[str, int], int]


class LeftOut(msgspec.Struct):
    """What a store has not stored of a request, although it has not refused it."""

    repeats: int = 0  # records that it had already
    queues: set[str] = set()  # whose head was not the one that was expected


class AppendRequest(msgspec.Struct, gc=False):
    """One publisher's messages, by queue. Those that are already stored under `key` are not stored again."""

    bus: str
    batches: dict[str, list[Draft]]
    key: bytes | None = None
    count: int = 0  # of all its messages, if it may have many
    size: int = 0
    numbers: Numbers | None = None  # if given, the store fills it in. Then no draft asks for a number.
    # If given, it has one draft, which asks for no number. That is stored only if the queue's head is this, and
    # otherwise the outcome is `HeadDiffers`, with a head that is committed.
    expect: int | None = None
    once: bool = False  # a waveform record that is retained is not stored again, and has the number that it has there
    # For a mirror, the head that each queue must have, or its batch is left out. Messages keep their numbers.
    heads: Mapping[str, int] | None = None
    left_out: LeftOut | None = None  # if given, the store fills it in


def takes_long(requests: list[AppendRequest]) -> bool:
    """Whether a store should number and encode these in a thread, and not hold the event loop."""
    return sum([each.count + each.size // 512 for each in requests]) > _MOST_ON_THE_LOOP


def announcement(queue: str) -> Draft:
    """What a store appends to ANNOUNCEMENT when a queue gets its first message."""
    return server_draft(ANNOUNCEMENT, "NEW_QUEUE", data={"name": queue})


class Change(msgspec.Struct, gc=False):
    """A queue as it is now. A store reports each queue's changes in order, and may leave some out."""

    queue: QueueId
    summary: Summary
    messages: list[Message] | None = None  # if known: all that was stored since the change reported before
    renumbered: int = 0  # how many asked for a number that they could not have
    by_another_server: bool = False


Listener = Callable[[list[Change]], None]

# From a queue's summary at the moment of the commit to what it becomes, or None to leave it.
# This is how a queue is trimmed or dropped. A store may call it more than once.
Amendment = Callable[[Summary], Summary | None]


class Bounds(NamedTuple):
    """What a reader is after. A store may skip messages outside it, and need not."""

    start_time: str | None = None
    end_time: str | None = None
    since: int | None = None


UNBOUNDED = Bounds()


class Read(NamedTuple):
    """Asks for about `size` bytes of a queue's messages from `start_seq`, and none from `stop_seq` on."""

    queue: str
    start_seq: int
    stop_seq: int
    size: int
    bounds: Bounds = UNBOUNDED


class Packed(NamedTuple):
    """Consecutive messages as a BSON reply has them. A plain replay sends these bytes, and never unpacks them."""

    numbers: range
    bson: bytes
    unpack: Callable[[], list[Message]]


class Page(NamedTuple):
    """The answer to a `Read`: every message from its start up to `stop_seq`, in order."""

    messages: list[Message] | Packed
    stop_seq: int  # the next page starts here


class Outlines(NamedTuple):
    """A `Page` for retention."""

    outlines: list[Outline]
    stop_seq: int  # as in `Page`


class Times(NamedTuple):
    """The range of a topic's times. A missing time is the empty string."""

    start_time: str
    end_time: str


class StoredParts(msgspec.Struct, array_like=True, gc=False):
    """Some of a keyed request's messages for one queue, by their indexes there. It is part of the backup's format."""

    queue: str
    start: int
    stop: int  # or WHOLE_REQUEST, which says that its messages for the other queues are stored too
    seq: int  # of the one at `start`; the others follow it
    arrival: int


class Restored(NamedTuple):
    """What a restore adds to one queue at a time."""

    messages: list[Message]  # with their numbers, in order, from the head on
    amendment: Amendment | None = None  # for after them
    times: Mapping[str, Times] = {}  # of topics, where these do not follow from the messages that are left


class LogWriter(Protocol):
    """The part of a store that changes queues."""

    def append(self, requests: list[AppendRequest]) -> Awaitable[list[int | Refusal]]:
        """Commit the requests in order, and announce new queues. For each, its first message's number.

        No two of the requests have the same key. Calls that overlap are committed in the order in which they began.
        """

    def may_overlap(self, request: AppendRequest) -> bool:
        """Whether a commit that ends with this request should begin while earlier ones are still under way."""

    async def amend(self, bus: str, amendments: Mapping[str, Amendment]) -> None:
        """Commit these changes to queues, in a bus that is ready for them. What they hide is deleted later."""

    async def probe(self, size: int) -> None:
        """Raise `Unavailable` unless a commit of about `size` bytes would work."""


class LogReader(Protocol):
    """The part of a store that reads a queue's messages in order."""

    async def read(self, bus: str, reads: list[Read]) -> list[Page]:
        """If retention has taken some of the messages, the new floor is reported before this returns."""

    async def outlines(self, bus: str, reads: list[Read]) -> list[Outlines]:
        """As `read`, for retention."""

    async def starts_after(self, queue: QueueId, time: str) -> bool:
        """Whether the queue holds a message that starts after `time`."""


class TopicIndex(Protocol):
    """The part of a store that knows each topic's state."""

    async def state(self, queue: QueueId, topic: str) -> Message | None:
        """What it costs does not grow with the queue's other topics."""

    async def states(self, queue: QueueId, start_seq: int, stop_seq: int, size: int) -> Page:
        """As `read`, but of the messages that are now a topic's state, whether retained or not."""

    async def with_new_topics(self, bus: str, asked: Mapping[str, Collection[str]]) -> set[str]:
        """The queues in which one of these topics has no state. Its cost does not grow with the other topics either."""

    async def count_topics(self, bus: str, adding: Mapping[str, Collection[str]]) -> dict[str, int]:
        """For each queue, how many topics would have state if these had it too."""

    async def most_topics(self, bus: str, queues: Collection[str]) -> dict[str, int]:
        """For each queue, about how many topics `topics` would look at. It is much cheaper than that."""

    async def topics(self, bus: str, queues: Collection[str]) -> dict[str, dict[str, Times]]:
        """For each queue, the LISTED_TOPICS topics whose state is newest."""


class Sharing(Protocol):
    """The part that a store has only if other servers and programs use its database too."""

    has_other_writers: bool  # whether other servers may be writing to our buses

    async def discover(self) -> None:
        """Report the buses that have appeared without this server's hearing of them."""

    async def refresh(self, bus: str, queues: Collection[str] | None) -> None:
        """Report all that other servers have acknowledged in these queues. None asks only for new queues."""

    def may_write(self, bus: str) -> bool: ...

    async def prepare(self, bus: str) -> None:
        """Make the bus ready for a new queue, or raise `Invalid` if it cannot be ours."""


class Restorable(Protocol):
    """The part that backups and restores need beside the others."""

    def recent_keys(self, bus: str) -> AsyncIterator[list[tuple[bytes, StoredParts]]]:
        """All that is recorded of the idempotency keys that have not expired, a page at a time."""

    async def check_alone(self) -> None:
        """Raise `Unavailable` if a server is using the store."""

    async def load(self, bus: str, queues: Mapping[str, Restored]) -> None:
        """Commit them as they are, and announce nothing. Only for a restore, which has the store to itself."""

    async def erase(self, bus: str) -> None:
        """Delete all of it, even its numbers. Afterwards the store must be closed."""


class Store(LogWriter, LogReader, TopicIndex, Restorable, Protocol):
    """All the parts, and their life cycle. The daemon makes it from the database URL, and the hub owns it."""

    name: str  # for the operator, without credentials
    sharing: Sharing | None

    async def open(self, listener: Listener, clock: Clock) -> None:
        """Convert an earlier format, and report every queue. Raises `CannotStart`."""

    async def maintain(self) -> bool:
        """Do the store's own chores, such as deleting what is hidden. Called once a second, or at once after True."""

    async def close(self) -> None: ...
