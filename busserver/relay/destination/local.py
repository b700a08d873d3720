"""Answering a relay, in the server that has the bus."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from busserver.core.bus import Bus
from busserver.core.buses import OwnBus
from busserver.core.messages.intake import Intake
from busserver.core.messages.message import server_draft
from busserver.core.names import MIRRORED, PULLED
from busserver.core.publishing.budget import Reservation
from busserver.core.publishing.checking import checked_bson

from . import mirroring, pulling
from .comparing import SENDER
from .destination import Ask
from .requests import Answer, Check, Holes, Mark, Mirror, Positions, Pull, Request, Survey, Topics, WentBack


class LocalReceiver:
    """A bus of this server, for a relay that the server runs."""

    check_interval = 60.0  # only a drop can take anything from a server that runs

    def __init__(self, own: OwnBus) -> None:
        self._own = own

    @asynccontextmanager
    async def connected(self) -> AsyncIterator[Ask]:
        yield self._ask

    async def _ask(self, request: Request, documents: bytes) -> Answer:
        with self._own.reserve() as reservation:
            return await answer(self._own, self._own, reservation, request, documents)


async def answer(bus: Bus, own: OwnBus, reservation: Reservation, request: Request, documents: bytes) -> Answer:
    """`bus` is as the relay's user may use it."""
    is_mirror = isinstance(request, Survey | Mirror | Holes) or (request.mark is not None and request.mark.is_mirror)
    if is_mirror:
        bus.check_admin("copy messages with their numbers and senders")
    if request.mark is not None:
        await _check_mark(own, request.mark)
    drafts = await checked_bson(reservation, documents, Intake(SENDER, bus.limits, is_mirror)) if documents else []
    match request:
        case Survey():
            if not own.queue(MIRRORED).exists:  # from now on, a restore knows the bus for a mirror
                await own.publish([server_draft(MIRRORED, "BEGIN")])
            result = await mirroring.survey(own, request)
        case Mirror():
            result = await mirroring.store(own, request, drafts)
        case Holes():
            result = await mirroring.holes(own, request)
        case Positions():
            result = await pulling.positions(bus, own, request)
        case Topics():
            result = await pulling.topics(bus, own, request)
        case Pull():
            result = await pulling.store(bus, own, request, drafts)
        case Check():
            result = Answer()
    log = own.queue(MIRRORED if is_mirror else PULLED).summary
    result.mark = Mark(is_mirror, log.head - 1, log.last_arrival) if log.exists else None
    return result


async def _check_mark(own: OwnBus, mark: Mark) -> None:
    name = MIRRORED if mark.is_mirror else PULLED
    log = own.queue(name)
    if log.head <= mark.seq:
        await own.refresh([name])
    if not log.dropped <= mark.seq < log.head:
        raise WentBack
    if mark.seq == log.head - 1:
        arrivals = [log.summary.last_arrival]
    else:  # others have stored positions since. If retention has taken the mark, they have stored thousands.
        runs = own.runs_holding(name, [mark.seq])
        arrivals = [each.arrival async for run in runs for each in run.messages if each.seq == mark.seq]
    if any(arrival != mark.arrival for arrival in arrivals):
        raise WentBack
