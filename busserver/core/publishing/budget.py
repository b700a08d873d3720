"""A bound on bytes in memory, for which callers wait their turn."""

import asyncio
from collections import deque

from busserver.core.errors import Unavailable


class Budget:
    """Bytes that callers take and give back. One that finds too few waits in line, for `patience` seconds.

    The committer has one for what waits for a commit, and the site one for what is being uploaded.
    """

    def __init__(self, limit: int, patience: float, refusal: str) -> None:
        self.used = 0
        self._limit = limit
        self._patience = patience
        self._refusal = refusal
        self._line: deque[tuple[int, asyncio.Future[None]]] = deque()

    def _fits(self, size: int) -> bool:
        return self.used == 0 or self.used + size <= self._limit

    def try_take(self, size: int) -> bool:
        if self._line or not self._fits(size):
            return False
        self.used += size
        return True

    async def take(self, size: int) -> None:
        """Raises `Unavailable` if there is no room in time."""
        if self.try_take(size):
            return
        turn = asyncio.get_running_loop().create_future()
        self._line.append((size, turn))
        try:
            await asyncio.wait([turn], timeout=self._patience)
        except asyncio.CancelledError:
            self.give(0 if turn.cancel() else size)
            raise
        if turn.cancel():
            self.give(0)
            raise Unavailable(self._refusal)

    def give(self, size: int) -> None:
        self.used -= size
        while self._line and (self._line[0][1].cancelled() or self._fits(self._line[0][0])):
            wanted, turn = self._line.popleft()
            if not turn.cancelled():
                self.used += wanted
                turn.set_result(None)
