"""The one bound on what is in flight: bodies and frames as they arrive, and the messages that are made from them.

A request is charged for what it holds, and never for what it says will come. One that finds no room waits.

- An account holds no more than its share.
- Large requests leave a quarter of the budget, and of their account's share, to small ones.
- Requests that each hold a part and wait for more would wait for ever. So a few may overdraw: one that is whole,
  and two that are still arriving. Those two are of different accounts, because a client can stall there.
- A whole request gives its reservation up before it waits for its client, so its place always comes free.
"""

import asyncio

from busserver.core.errors import Refusal
from busserver.core.limits import MB, Limits, past_limit
from busserver.core.shares import SERVER, Quota
from busserver.core.threads import FairQueue

_LARGE = 1 * MB
_ARRIVING_OVERDRAWN = 2
_LEAST_LINE = 64 * MB  # a request waits with what one read of its socket gave, however small the budget is


class Budget:
    """The hub owns it. Requests use it through a `Reservation` each."""

    def __init__(self, limits: Limits) -> None:
        self._held = Quota(limits.max_pending * MB, limits.max_share, "bytes in flight", "max_pending")
        self._wanted = Quota(
            max(limits.max_pending * MB, _LEAST_LINE), limits.max_share, "bytes waiting for room", "max_pending"
        )
        self.limits = limits
        self.checking = FairQueue(1, limits.commit_timeout)  # large bodies take turns; see `checking.py`
        self._overdrawn: dict[Reservation, bool] = {}  # with whether it has the place for a whole one; not in `_held`
        self._line: dict[asyncio.Future[None], tuple[Reservation, int]] = {}  # with the size that each asks for
        self._will_serve = False

    @property
    def used(self) -> int:
        return self._held.total + sum(reservation.size for reservation in self._overdrawn)

    def try_grow(self, reservation: "Reservation", size: int) -> bool:
        overdrawn = self._overdrawn
        if overdrawn and overdrawn.get(reservation) == reservation.is_whole:
            reservation.size = size
            return True
        fits = self._fits(reservation, size)
        if fits and reservation not in overdrawn:
            self._held.add(reservation.account, size - reservation.size)
        elif fits or self._may_overdraw(reservation):
            self.empty(reservation)
            if fits:
                self._held.add(reservation.account, size)
            else:
                overdrawn[reservation] = reservation.is_whole
        else:
            return False
        reservation.size = size
        return True

    def _may_overdraw(self, reservation: "Reservation") -> bool:
        accounts = [other.account for other, is_whole in self._overdrawn.items() if is_whole == reservation.is_whole]
        return (
            not accounts
            if reservation.is_whole
            else len(accounts) < _ARRIVING_OVERDRAWN and reservation.account not in accounts
        )

    def _fits(self, reservation: "Reservation", size: int) -> bool:
        held, quarters = self._held, 3 if size > _LARGE else 4
        more = size if reservation in self._overdrawn else size - reservation.size
        if 4 * (held.total + more) > quarters * held.limit:
            return False
        return (
            reservation.account == SERVER or 4 * (held.held.get(reservation.account, 0) + more) <= quarters * held.share
        )

    async def wait_to_grow(self, reservation: "Reservation", size: int) -> None:
        """Those that wait have the further bytes in hand already, so the line is bounded too."""
        self._wanted.check(reservation.account)
        more, turn = size - reservation.size, asyncio.get_running_loop().create_future()
        self._wanted.add(reservation.account, more)
        self._line[turn] = (reservation, size)
        try:
            await asyncio.wait([turn], timeout=self.limits.commit_timeout)
        finally:
            self._wanted.add(reservation.account, -more)
            self._line.pop(turn, None)
        if not turn.done():
            raise self._refusal(reservation.account)

    def _refusal(self, account: str) -> Refusal:
        if 2 * self._held.held.get(account, 0) > self._held.share:
            return past_limit("max_pending", "this caller has too much being uploaded or committed", "max_share of")
        return past_limit("max_pending", f"the server is busy: {self._held.limit // MB} MB may be in flight")

    def empty(self, reservation: "Reservation") -> None:
        if self._overdrawn.pop(reservation, None) is None:
            self._held.add(reservation.account, -reservation.size)
        reservation.size = 0
        if self._line and not self._will_serve:  # once, however many reservations a commit ends
            self._will_serve = True
            asyncio.get_running_loop().call_soon(self._serve_line)

    def _serve_line(self) -> None:
        self._will_serve = False
        for turn, (reservation, size) in list(self._line.items()):
            if self.try_grow(reservation, size):
                del self._line[turn]
                turn.set_result(None)


class Reservation:
    """One upload's part of the budget. The upload owns it, and releases it when its request has been answered."""

    __slots__ = ("account", "budget", "is_whole", "size")

    def __init__(self, budget: Budget, account: str) -> None:
        self.account = account
        self.budget = budget
        self.size = 0
        self.is_whole = False  # the request has arrived, so its client can no longer hold it up

    def try_cover(self, size: int) -> bool:
        """Grow to at least `size` bytes, if there is room now."""
        return size <= self.size or self.budget.try_grow(self, size)

    async def cover(self, size: int) -> None:
        """Grow to at least `size` bytes. Raises `Unavailable` if there is no room in time."""
        if not self.try_cover(size):
            await self.budget.wait_to_grow(self, size)

    async def cover_whole(self, size: int) -> None:
        """The same, for what is made of a request that has arrived."""
        self.is_whole = True
        if not self.try_cover(size):
            await self.budget.wait_to_grow(self, size)

    def release(self) -> None:
        """It may then be used for another request."""
        if self.size:
            self.budget.empty(self)
        self.is_whole = False

    def __enter__(self) -> "Reservation":
        return self

    def __exit__(self, *error: object) -> None:
        self.release()
