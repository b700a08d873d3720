"""Checking a body of any size without holding the event loop.

A small body is checked at once. Large ones take turns, because each takes many times its size while it is
checked. A turn lasts until the budget has room for the messages, so that they are never left uncounted.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

from busserver.core.lanes import Lane, in_thread
from busserver.core.limits import KB, Limits
from busserver.core.messages.bsonio import pieces_of_batch
from busserver.core.messages.intake import Intake, check_batch_size
from busserver.core.messages.message import Draft, size_in_flight
from busserver.core.tasks import paced

from .budget import Claim

T = TypeVar("T")

# At worst, checking this much of a batch takes a few hundredths of a second.
SMALL_BODY = 128 * KB
_DECODED = 20  # times the size of its text, as objects in memory


class Checker:
    """The hub owns it. A `size` is of the body, or more for a format that costs more for each byte."""

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._lane = Lane(1, limits.commit_timeout)

    async def parsed(self, claim: Claim, size: int, parse: Callable[[], T]) -> T:
        """For a body that stays decoded until it is answered. The request must not ask for another turn."""
        if size <= SMALL_BODY:
            return parse()
        async with self._lane.turn(claim.account):
            claim.is_whole = True
            await claim.cover(size * _DECODED)
            return await in_thread(parse)

    async def drafts(self, claim: Claim, size: int, check: Callable[[], list[Draft]]) -> list[Draft]:
        if size <= SMALL_BODY:
            return check()
        async with self._lane.turn(claim.account):
            drafts = await in_thread(check)
            await self._cover(claim, size_in_flight(drafts))
        return drafts

    async def bson_drafts(self, claim: Claim, body: bytes, intake: Intake) -> list[Draft]:
        """BSON is easily cut between its messages, and slices on the loop are quicker than a thread."""
        if len(body) <= SMALL_BODY:
            return intake.bson_batch(body)
        drafts: list[Draft] = []
        size = 0
        async with self._lane.turn(claim.account):
            async for first_index, piece in paced(pieces_of_batch(body, SMALL_BODY)):
                check = partial(intake.bson_batch, piece, first_index)
                more = check() if len(piece) <= SMALL_BODY else await in_thread(check)
                drafts += more
                size += size_in_flight(more)
                check_batch_size(size, self._limits)
            await self._cover(claim, size)
        return drafts

    async def _cover(self, claim: Claim, size: int) -> None:
        check_batch_size(size, self._limits)
        claim.is_whole = True
        await claim.cover(size)
