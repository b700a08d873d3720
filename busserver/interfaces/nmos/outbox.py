"""A socket that is fed by the mirror."""

from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Generic, TypeVar

from busserver.interfaces.nmos.state.mirror import Listener
from busserver.web.sockets import POLICY, TRY_LATER, Socket

from .base import NmosHandler

T = TypeVar("T")

# They are references to bytes that the mirror has made already.
_MOST_WAITING = 50_000


class MirrorSocket(NmosHandler, Socket, Generic[T]):
    """The mirror's listeners put items into `waiting`, and the socket's task writes them."""

    interface = "nmos"
    queue: str

    def admitted(self) -> None:
        self.waiting: deque[T] = deque()

    @contextmanager
    def listening(self, queue: str, listener: Listener) -> Iterator[None]:
        self.mirror.listeners[queue].add(listener)
        try:
            yield
        finally:
            self.mirror.listeners[queue].discard(listener)

    def has_room(self, held: int) -> bool:
        """A client that is too far behind is cut off. When it connects again, it gets the state as it is then."""
        if held >= _MOST_WAITING + len(self.mirror.entries[self.queue]):
            self.waiting.clear()
            self.close(TRY_LATER, "too far behind; connect again")
        return self.is_open

    def enqueue(self, item: T) -> None:
        if self.has_room(len(self.waiting)):
            self.waiting.append(item)
            self.reader.interrupt()

    def check_access(self) -> None:
        if not self.bus.may_read(self.queue):
            self.close(POLICY, "the grant was taken away")
