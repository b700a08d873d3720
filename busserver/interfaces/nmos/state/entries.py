"""One topic's state, as the mirror holds it, and the stamps by which lists are paged."""

from dataclasses import dataclass
from typing import Any

from busserver.core.messages.jsonio import dump_json
from busserver.core.messages.message import Message
from busserver.core.publishing.checking import SMALL_BODY
from busserver.interfaces.nmos.model.shapes import LEAP_SECONDS
from busserver.interfaces.nmos.model.versions import NEW, OLD, translated

# The field of a message that keeps the stamp of its resource's first registration.
CREATED_FIELD = "created"


@dataclass(slots=True)
class MirrorEntry:
    """A resource, a type, an event, or something of the server's own. A change makes a new one."""

    queue: str
    topic: str
    seq: int
    type: str  # of its message, which tells how it was written
    data: Any
    json: bytes
    version: str  # of the API that it was registered with
    created: int  # stamps
    updated: int
    _translation: "MirrorEntry | None" = None
    on_the_socket: bytes | None = None  # an event's JSON with its flow, once a socket has needed it

    def holds(self, data: Any, json: bytes) -> bool:
        """Large data counts as the same only if it is spelled the same, since comparing it takes long."""
        return self.json == json or (len(json) <= SMALL_BODY and self.data == data)

    def for_version(self, version: str) -> "MirrorEntry":
        """As a client of that version is shown it."""
        if (self.version, version) != (NEW, OLD):
            return self
        if self._translation is None:
            if (data := translated(self.queue, self.data)) is self.data:
                return self
            times = self.created, self.updated
            self._translation = MirrorEntry(
                self.queue, self.topic, self.seq, self.type, data, dump_json(data), OLD, *times
            )
        return self._translation


def stamp(message: Message, latest: int) -> int:
    """Its arrival in TAI nanoseconds, made unique by its number, so that every server works out the same.

    It is later than the queue's `latest` stamp even if a clock has gone back, or a client that follows the
    `next` links would miss the change.
    """
    return max((message.arrival + 1000 * LEAP_SECONDS) * 10**6 + message.seq % 10**6, latest + 1)
