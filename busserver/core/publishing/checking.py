"""Checking a body of any size without holding the event loop.

A small body is checked at once. Large ones take turns, because each takes many times its size while it is
checked. A turn lasts until the budget has room for the messages, so that they are never left uncounted.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

from busserver.core.limits import KB
from busserver.core.messages.bsonio import pieces_of_batch
from busserver.core.messages.intake import Intake, check_batch_size
from busserver.core.messages.message import Draft, size_in_flight
from busserver.core.tasks import paced
from busserver.core.threads import in_thread

from .budget import Reservation

T = TypeVar("T")

# At worst, checking this much of a batch takes a few hundredths of a second.
SMALL_BODY = 128 * KB
_DECODED = 20  # times the size of its text, as objects in memory


# A `size` here is of the body, or more for a format that costs more for each byte.


async def parsed(reservation: Reservation, size: int, parse: Callable[[], T]) -> T:
    """For a body that stays decoded until it is answered. The request must not ask for another turn."""
    if size <= SMALL_BODY:
        return parse()
    async with reservation.budget.checking.turn(reservation.account):
        await reservation.cover_whole(size * _DECODED)
        return await in_thread(parse)


async def checked(reservation: Reservation, size: int, check: Callable[[], list[Draft]]) -> list[Draft]:
    """What `check` makes, once the reservation covers it."""
    if size <= SMALL_BODY:
        drafts = check()
        await reservation.cover_whole(size_in_flight(drafts))
        return drafts
    async with reservation.budget.checking.turn(reservation.account):
        drafts = await in_thread(check)
        check_batch_size(size := size_in_flight(drafts), reservation.budget.limits)
        await reservation.cover_whole(size)
    return drafts


async def checked_bson(reservation: Reservation, body: bytes, intake: Intake) -> list[Draft]:
    """BSON is easily cut between its messages, and slices on the loop are quicker than a thread."""
    if len(body) <= SMALL_BODY:
        return await checked(reservation, len(body), partial(intake.bson_batch, body))
    drafts: list[Draft] = []
    size = 0
    async with reservation.budget.checking.turn(reservation.account):
        async for first_index, piece in paced(pieces_of_batch(body, SMALL_BODY)):
            check = partial(intake.bson_batch, piece, first_index)
            more = check() if len(piece) <= SMALL_BODY else await in_thread(check)
            drafts += more
            size += size_in_flight(more)
            check_batch_size(size, reservation.budget.limits)
        await reservation.cover_whole(size)
    return drafts
