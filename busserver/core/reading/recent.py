"""The latest messages of the queues that have readers, so that a reader near the head needs no store."""

from collections import OrderedDict

from busserver.core.limits import MB
from busserver.core.messages.message import MESSAGE_OVERHEAD, Message, size_in_memory

from .run import Run

_QUEUE_SIZE = 8 * MB
_SERVER_SIZE = 48 * MB
# What a `Recent` takes in memory beside its messages.
_OVERHEAD = 800


class Recent:
    """Every stored message of one queue from `start_seq` up to its head."""

    __slots__ = ("latest_made", "messages", "newest", "size", "start_seq")

    def __init__(self) -> None:
        self.messages: list[Message] = []
        self.start_seq = 0
        self.size = 0  # in memory
        self.newest: Run | None = None  # the latest commit, which is what a reader that keeps up takes next
        self.latest_made: Run | None = None  # held so that the next reader at its position shares it


class RecentMessages:
    """Keeps every queue's `Recent` within a limit of its own, and all of them within one for the server."""

    def __init__(self, per_queue: int) -> None:
        self._per_queue = per_queue
        self._size = 0
        self._by_age: OrderedDict[Recent, None] = OrderedDict()  # the one that was written to longest ago is first

    def add(self, recent: Recent, commit: Run) -> None:
        """The whole commit stays, whatever its size, so that the readers who wait for it get it from memory."""
        messages = commit.messages
        if recent.newest is None:
            recent.start_seq = commit.start_seq
            self._by_age[recent] = None
            self._grow(recent, _OVERHEAD)
        else:
            self._by_age.move_to_end(recent)
            if len(recent.messages) > self._per_queue or recent.size > _QUEUE_SIZE:
                self._shorten(recent, spare=len(messages))
        recent.messages += messages
        recent.newest, recent.latest_made = commit, None
        self._grow(recent, commit.size + commit.count * MESSAGE_OVERHEAD)

    def _shorten(self, recent: Recent, spare: int) -> None:
        messages = recent.messages
        excess = max(0, len(messages) - max(self._per_queue, spare))
        self._grow(recent, -size_in_memory(messages[:excess]))
        while recent.size > _QUEUE_SIZE:
            self._grow(recent, -size_in_memory(messages[excess : excess + 1]))
            excess += 1
        if excess:
            recent.start_seq = messages[excess - 1].seq + 1
            del messages[:excess]

    def _grow(self, recent: Recent, size: int) -> None:
        recent.size += size
        self._size += size

    def forget(self, recent: Recent) -> None:
        if recent.newest is not None:
            del self._by_age[recent]
            self._grow(recent, -recent.size)
            recent.messages, recent.newest, recent.latest_made = [], None, None

    def evict(self) -> None:
        while self._size > _SERVER_SIZE:
            self.forget(next(iter(self._by_age)))
