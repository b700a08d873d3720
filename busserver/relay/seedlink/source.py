"""One round of a relay from SeedLink: connections, until one has proven every position that it asked for."""

import asyncio
from collections import deque
from collections.abc import Callable
from fnmatch import fnmatchcase
from zlib import crc32

from busserver.client.protocol import BusError
from busserver.core.clock import Clock
from busserver.core.limits import KB
from busserver.core.tasks import first_to_end

from ..destination.destination import Destination
from ..destination.requests import Positions
from ..status import Status
from .link import Address, Link, Packet, connected
from .resuming import Doubt, Listing, Resumption
from .selection import Selection
from .storing import Storing

_BATCH_SIZE, _BATCH_COUNT = 640 * KB, 1000  # with the request around it, this passes a proxy that takes 1 MB
_PACKETS_IN_A_TURN = 100
_AFTER_A_FAILED_PROOF = 2.0  # seconds for the others to fail too
_QUIET = 10.0  # a server that has sent nothing for so long has sent all that it has stored
_STOPPED_FOR = 600.0  # then a station is tried again


class SeedLinkSource:
    """A SeedLink server of version 3 or 4."""

    def __init__(self, address: Address, selection: Selection, clock: Clock) -> None:
        self.url = address.url
        self._address, self._selection, self._clock = address, selection, clock

    async def copy(self, destination: Destination, status: Status, follow: bool) -> None:
        distrusted: set[tuple[str, int]] = set()  # each position's station and number
        while True:
            async with connected(self._address, not follow, self._clock, status.hear) as link:
                listing = await link.listing()
                storing, resumption = await self._resume(destination, status, listing, distrusted)
                await link.ask_for(self._selection, listing, resumption, is_dial_up=not follow)
                if not status.has_worked:
                    self._warn_of_the_selection(status, listing)
                status.work()
                transfer = _Transfer(link, resumption, storing, status, self._clock)
                await transfer.run()
            if resumption.has_failed:
                storing.report(resumption)
                distrusted |= {
                    (each.station, each.seq) for each in resumption.starts.values() if each.station in resumption.doubts
                }
            elif transfer.has_ended and follow:
                raise BusError(f"{self.url} has ended the transfer")
            elif transfer.has_ended:
                return

    async def _resume(
        self, destination: Destination, status: Status, listing: Listing, distrusted: set[tuple[str, int]]
    ) -> tuple[Storing, Resumption]:
        selection, server = self._selection, self._address.server
        stored = await destination.ask(Positions(server, list(selection.selectors)))
        # On one ring, a position covers every station. Elsewhere it covers its own, with the streams that it had then.
        ours = [
            each
            for each in stored.positions
            if each.select == selection.checksum
            or (each.streams == selection.checksum_for(each.station) and not listing.has_one_ring)
        ]
        latest = ours[-1:] if listing.has_one_ring else {each.station: each for each in ours}.values()
        resumption = Resumption([each for each in latest if (each.station, each.seq) not in distrusted], listing)
        storing = Storing(destination, status, server, selection, listing)
        storing.report(resumption)
        goes_on = {name for name, doubt in resumption.doubts.items() if doubt in (Doubt.PASSED, Doubt.NEXT_IS_OLDEST)}
        if not (listing.has_one_ring and resumption.starts):
            again = [each for each in stored.positions if each.station not in goes_on.union(resumption.starts)]
            await storing.leave_out_expired(again, stored.expired)
        return storing, resumption

    def _warn_of_the_selection(self, status: Status, listing: Listing) -> None:
        selection = self._selection
        for pattern in selection.selectors if listing.stations else ():
            stations = [station for station in listing.stations if fnmatchcase(station, pattern)]
            if not stations:
                status.warn(f"{self.url} has no station {pattern} yet")
            elif other := next(filter(None, (selection.rival(each, pattern) for each in stations)), None):
                status.warn(
                    f"select: a station that matches both {other} and {pattern} may get only the first's streams"
                )


class _Transfer:
    """One connection's packets. All that arrive while one batch is being stored go into the next."""

    def __init__(self, link: Link, resumption: Resumption, storing: Storing, status: Status, clock: Clock) -> None:
        self.has_ended = False  # the server has sent END
        self._link, self._resumption, self._storing, self._status, self._clock = (
            link,
            resumption,
            storing,
            status,
            clock,
        )
        self._arrived: deque[tuple[Packet, int]] = deque()  # with their checksums
        self._size = self._count = 0  # of those; of all packets
        self._has_some, self._has_room = asyncio.Event(), asyncio.Event()
        self._is_storing = False
        self._failure: Exception | None = None

    async def run(self) -> None:
        """It returns when the server has sent all, or when another connection is needed."""
        await first_to_end(self._receive(), self._store(), self._until_outdated())

    async def _receive(self) -> None:
        try:
            while packet := await self._link.next_packet():
                self._count += 1
                if self._resumption.is_new(packet.station, packet.seq, crc := crc32(packet.raw)):
                    self._arrived.append((packet, crc))
                    self._size += len(packet.raw)
                    self._has_some.set()
                if self._size >= _BATCH_SIZE or len(self._arrived) >= _BATCH_COUNT:
                    self._has_room.clear()
                    await self._has_room.wait()
                elif not self._count % _PACKETS_IN_A_TURN:
                    await asyncio.sleep(0)
            self.has_ended = True
            self._resumption.give_up()
        except Exception as error:  # what came before it is stored first
            self._failure = error
        self._has_some.set()
        await asyncio.Event().wait()

    async def _store(self) -> None:
        self._status.catch_up()
        while self._arrived or not (self.has_ended or self._failure):
            await self._has_some.wait()
            batch, self._size = list(self._arrived), 0
            self._arrived.clear()
            self._has_some.clear()
            self._has_room.set()
            if batch:
                self._is_storing = True
                await self._storing.store(batch)
                self._is_storing = False
        if self._failure:
            raise self._failure

    async def _until_outdated(self) -> None:
        clock, resumption = self._clock, self._resumption
        if self._link.last_stored:
            self.has_ended = await self._falls_quiet(unless=lambda: False)
            return
        if await self._falls_quiet(unless=lambda: resumption.is_decided or resumption.has_failed):
            resumption.give_up()
        if resumption.has_failed:
            return await clock.sleep(0 if resumption.is_decided else _AFTER_A_FAILED_PROOF)
        await clock.sleep(_STOPPED_FOR)
        while not self._storing.can_try_stopped_again:
            await clock.sleep(_STOPPED_FOR)

    async def _falls_quiet(self, unless: Callable[[], bool]) -> bool:
        count, since = self._count, self._clock.now()
        while not unless():
            if self._count != count or self._is_storing:
                count, since = self._count, self._clock.now()
            elif self._clock.now() >= since + _QUIET:
                return True
            await self._clock.sleep(1)
        return False
