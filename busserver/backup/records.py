"""What a backup holds. These structs are its format, with `Message` and `StoredParts`.

A backup is `Start`, the buses, and `End`. A bus is `BusStart`, its `Keys`, and its queues. A queue is `QueueStart`,
any of `Messages`, `StatesStart` and `States`, and `QueueEnd`.

Retention goes on while a queue is copied. So only its `QueueEnd` says which of the records before it count: the
messages from its `floor` on, and after the last `StatesStart`, the states from its `dropped` on.
"""

from msgspec import Struct

from busserver.core.messages.message import Message
from busserver.core.storage.store import StoredParts, Times


class _Record(Struct, tag_field="type", tag=True):
    """Each is a MessagePack map, whose `type` is the name of its class."""


class Start(_Record):
    """When the backup began, in Unix milliseconds, and by what."""

    made: int
    software: str
    first_seq: int | None  # where the queues of a new bus begin; None in the backup of one bus


class BusStart(_Record):
    """A bus, and where a new queue begins in it."""

    name: str
    first_seq: int


class Keys(_Record):
    """Idempotency keys, each with what is stored of its request. A key may come several times."""

    keys: list[tuple[bytes, StoredParts]]


class QueueStart(_Record):
    """A queue, which may be an internal one, or one that has been dropped."""

    name: str


class Messages(_Record):
    """In order of number, and after those before."""

    messages: list[Message]


class StatesStart(_Record):
    """The queue's earlier `States` do not count."""


class States(_Record):
    """Topics' latest messages, from below the floor. In order of number, and after those before."""

    messages: list[Message]


class QueueEnd(_Record):
    """What does not follow from the queue's messages. All but `times` are as in its `Summary`."""

    head: int
    floor: int
    dropped: int
    fills: int
    last_end_time: str
    last_arrival: int
    own_limit: int
    rising_from: int
    setback: int
    offset: int
    skips: tuple[tuple[int, int], ...]
    times: dict[str, Times]  # by topic, if retention has taken messages
    refilled: int = 0


class End(_Record):
    """Without it, the backup is not whole."""


Record = Start | BusStart | Keys | QueueStart | Messages | StatesStart | States | QueueEnd | End
OF_THE_SUMMARY = tuple(name for name in QueueEnd.__struct_fields__ if name != "times")
