"""What a bus, a queue and a topic may be called. The rules are the same on every store."""

import re
from functools import lru_cache
from typing import NamedTuple

from .errors import Invalid, quoted

ANNOUNCEMENT = "ANNOUNCEMENT"
INTERNAL = "busserver."
# Internal queues that a restore writes. docs/storage.md says what each holds.
RESTORING, RESTORED_KEYS = INTERNAL + "restoring", INTERNAL + "keys"
FIRST_SEQ_OF_BUS, FIRST_SEQ_OF_ALL = INTERNAL + "first", INTERNAL + "first.all"
# This one tells other servers that its bus keeps one of each waveform record.
ONE_OF_EACH = INTERNAL + "records"
# Where relays keep their positions. A bus that has ever had the first is a *mirror*.
MIRRORED, PULLED = INTERNAL + "relay.queues", INTERNAL + "relay.stations"
NOT_IN_A_QUEUE = "/$,"

# Enough for a large network, whose every channel comes round once in a while.
REMEMBERED_NAMES = 2**16

_BUS = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_-]{0,59}")
_RESERVED_BUSES = {"admin", "local", "config", "x-nmos"}
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff]")


class QueueId(NamedTuple):
    """A queue's full name."""

    bus: str
    name: str

    def __str__(self) -> str:
        return f"{self.bus}/{self.name}"

    @property
    def internal(self) -> bool:
        """The server's own memory, which no interface lists or serves."""
        return self.name.startswith(INTERNAL)

    @property
    def announced(self) -> bool:
        """Whether it is a user's queue, whose first message is told of in ANNOUNCEMENT."""
        return self.name != ANNOUNCEMENT and not self.internal


def check_bus(name: str) -> str:
    if not _BUS.fullmatch(name):
        raise Invalid(f"bus {quoted(name)}: a name is 1 to 60 of A-Z a-z 0-9 _ -, and does not start with -")
    if name.lower() in _RESERVED_BUSES:
        raise Invalid(f"bus {quoted(name)}: this name is reserved")
    return name


def check_text(field: str, value: object, limit: int = 256) -> str:
    """A topic, a type or a client id."""
    if type(value) is not str:
        raise Invalid(f"{field}: expected a string, not {quoted(value)}")
    if len(value) <= limit and _CONTROL.search(value):
        raise Invalid(f"{field}: {quoted(value)} holds a control character")
    if len(value) > limit or len(value.encode()) > limit:
        raise Invalid(f"{field}: {quoted(value)} is longer than {limit} bytes")
    return value


def escaped(name: object, also: str = "") -> object:
    """With each control character, and each of `also`, as in a URL: `AB$` becomes `AB%24`."""
    if type(name) is not str or len(name) > 256:
        return name
    return "".join(f"%{ord(char):02X}" if char in also or _CONTROL.match(char) else char for char in name)


def check_queue(value: object) -> str:
    if value is None or value == "":
        raise Invalid("queue: a name is required")
    name = check_text("queue", value, 120)
    if any(mark in name for mark in NOT_IN_A_QUEUE):
        raise Invalid(f"queue: {quoted(name)} may not hold /, $ or a comma")
    if name.startswith(("system.", INTERNAL)):
        raise Invalid(f"queue: {quoted(name)} may not start with 'system.' or '{INTERNAL}'")
    return name


@lru_cache(REMEMBERED_NAMES)
def check_names(kind: object, queue: object, topic: object) -> tuple[str, str]:
    """A message's queue and topic."""
    if kind is None or kind == "":
        raise Invalid("type: a type is required")
    if check_text("type", kind) in ("EOF", "NEW_QUEUE"):
        raise Invalid(f"type: {quoted(kind)} is reserved for the server")
    return check_queue(queue), "" if topic is None else check_text("topic", topic)
