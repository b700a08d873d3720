"""The one bound on what is held for clients that are not reading.

Each holds little, but there can be thousands. Past the limit, readers are given less at a time, and the connections
that have been stalled for a while are cut. No message is lost by that, since a reader comes back with its position.
"""

import logging
from typing import Protocol

from busserver.core.clock import Clock
from busserver.core.limits import KB, MB, Limits

log = logging.getLogger(__name__)

_PATIENCE = 2.0  # seconds
_SMALL_TURN = 16 * KB


class Stalled(Protocol):
    """A connection whose socket has not taken its latest write."""

    account: str

    def cut(self) -> None: ...


class Unsent:
    """The listener owns it."""

    def __init__(self, limits: Limits, clock: Clock) -> None:
        self.total = 0
        self._limit = limits.max_unsent * MB
        self._clock = clock
        self._stalled: dict[Stalled, tuple[int, float]] = {}  # what each holds, and since when; the oldest is first

    def add(self, connection: Stalled, size: int) -> None:
        self.remove(connection)
        self._stalled[connection] = (size, self._clock.now())
        self.total += size

    def remove(self, connection: Stalled) -> None:
        self.total -= self._stalled.pop(connection, (0, 0))[0]

    def turn_size(self, usual: int) -> int:
        """How much a reader should take for its next write."""
        return usual if self.total < self._limit else min(usual, _SMALL_TURN)

    def make_room(self) -> None:
        """Called a few times a second. It begins with the caller who holds most, and with that one's oldest."""
        if self.total <= self._limit:
            return
        held: dict[str, int] = {}
        for connection, (size, _) in self._stalled.items():
            held[connection.account] = held.get(connection.account, 0) + size
        cutoff, before = self._clock.now() - _PATIENCE, len(self._stalled)
        overdue = [connection for connection, (_, since) in self._stalled.items() if since <= cutoff]
        for connection in sorted(overdue, key=lambda each: -held[each.account]):
            if self.total > self._limit:
                self.remove(connection)
                connection.cut()
        if cut := before - len(self._stalled):
            log.warning("cut off %d client(s) that were not reading (max_unsent)", cut)
