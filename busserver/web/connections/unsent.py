"""The one bound on what is held for clients that are not reading.

Each holds little, but there can be thousands. Past the limit, readers are given less at a time, and a connection is cut
once its client has taken nothing for a while. One that is only slow is not.
"""

import logging
from collections import Counter
from dataclasses import dataclass
from typing import Protocol

from busserver.core.clock import Clock
from busserver.core.limits import KB, MB, Limits

log = logging.getLogger(__name__)

_PATIENCE = 10.0  # seconds
_SMALL_TURN = 16 * KB


class Stalled(Protocol):
    """A connection whose socket has not taken its latest write."""

    account: str

    @property
    def unread_size(self) -> int: ...

    def cut(self) -> None: ...


@dataclass(slots=True)
class _Stall:
    """What one connection holds, and when its client was last seen to take some."""

    size: int  # a message that several readers share counts for each
    unread_size: int
    since: float


class Unsent:
    """The listener owns it."""

    def __init__(self, limits: Limits, clock: Clock) -> None:
        self.total = 0
        self._limit = limits.max_unsent * MB
        self._clock = clock
        self._stalled: dict[Stalled, _Stall] = {}  # the oldest is first

    def add(self, connection: Stalled, size: int) -> None:
        self.remove(connection)
        self._stalled[connection] = _Stall(size, connection.unread_size, self._clock.now())
        self.total += size

    def remove(self, connection: Stalled) -> None:
        if stall := self._stalled.pop(connection, None):
            self.total -= stall.size

    def turn_size(self, usual: int) -> int:
        """How much a reader should take for its next write."""
        return usual if self.total < self._limit else min(usual, _SMALL_TURN)

    def make_room(self) -> None:
        """Called a few times a second. It begins with the caller who holds most, and with that one's oldest."""
        if self.total <= self._limit:
            return
        held: Counter[str] = Counter()
        now, before = self._clock.now(), len(self._stalled)
        for connection, stall in self._stalled.items():
            held[connection.account] += stall.size
            if (unread_size := connection.unread_size) < stall.unread_size:
                stall.since = now
            stall.unread_size = unread_size
        overdue = [connection for connection, stall in self._stalled.items() if now - stall.since >= _PATIENCE]
        for connection in sorted(overdue, key=lambda each: -held[each.account]):
            if self.total > self._limit:
                self.remove(connection)
                connection.cut()
        if cut := before - len(self._stalled):
            log.warning("cut off %d client(s) that were not reading (max_unsent)", cut)
