"""Which of its stored positions a relay can trust. No I/O.

A server that has lost its data uses its numbers again, so a number alone proves nothing. A position also has the
checksum of its packet, and is proven when that packet comes again before any later one.
"""

from collections.abc import Iterable
from enum import Enum
from typing import NamedTuple

from ..destination.requests import StationPosition

RANGE_3 = 2**24  # of version 3's numbers


class Listing(NamedTuple):
    """What a server says of itself."""

    stations: dict[str, range]  # each one's numbers; it need not tell
    is_3: bool
    has_one_ring: bool  # ringserver numbers all its stations together, and has one place for all of a client's

    def is_behind(self, seq: int, other: int) -> bool:
        """Or equal to it. Version 3's numbers go round."""
        return (other - seq) % RANGE_3 < RANGE_3 // 2 if self.is_3 else seq <= other

    def had(self, station: str, seq: int) -> bool:
        """Whether the station had got as far as this number. Version 3 may list the last, or the next."""
        return station in self.stations and self.is_behind(seq + 1, self.stations[station].stop + self.is_3)


class Doubt(Enum):
    """Why a position is not trusted. The value is what the relay says of it, if anything."""

    NEXT_IS_OLDEST = ""  # retention has taken its packet, and nothing after it
    NOT_LISTED = None
    PASSED = "the source no longer has what came after the last packet that was copied, so there is a gap"
    BEGUN_AGAIN = "the source has lost packets, or has begun its numbers again, so all that it has is read again"
    NOT_FOUND = "the source no longer has the last packet that was copied, so all is read again; there may be a gap"


class Resumption:
    """For one connection: the positions that it asks for, until each is proven or is in doubt."""

    def __init__(self, positions: Iterable[StationPosition], listing: Listing) -> None:
        """The positions are in the order in which they were stored."""
        self.starts: dict[str, StationPosition] = {}  # by station, the packet to ask for
        self.doubts: dict[str, Doubt] = {}  # by station; those that were found on this connection need another
        self.has_failed = False
        self._listing = listing
        latest = list({each.station: each for each in positions}.values())
        if listing.has_one_ring:
            latest = list(positions)[-1:]
        self.positions = {each.station: each for each in latest}
        for position in latest:
            if doubt := self._doubt_by_listing(position):
                self.doubts[position.station] = doubt
            else:
                self.starts[position.station] = position
        self._unproven = dict(self.starts)
        self._failed: set[str] = set()

    def _doubt_by_listing(self, position: StationPosition) -> Doubt | None:
        listing, numbers = self._listing, self._listing.stations.get(position.station)
        if numbers is None:
            return (Doubt.NOT_FOUND if listing.has_one_ring else Doubt.NOT_LISTED) if listing.stations else None
        if listing.has_one_ring and listing.is_3:  # its numbers are cut to 24 bits, and may go round within the ring
            return None
        if not listing.had(position.station, position.seq):
            return Doubt.BEGUN_AGAIN
        if listing.is_behind(numbers.start, position.seq):
            return None
        if listing.has_one_ring:
            return Doubt.NOT_FOUND
        return Doubt.NEXT_IS_OLDEST if listing.is_behind(numbers.start, position.seq + 1) else Doubt.PASSED

    @property
    def is_decided(self) -> bool:
        return not self._unproven

    def is_new(self, station: str, seq: int, crc: int) -> bool:
        """Whether this packet follows on from what has been copied. If not, it is left out."""
        if not (self._unproven or self._failed):
            return True
        if self._listing.has_one_ring:
            station = next(iter(self.starts))
        if (position := self._unproven.get(station)) is None:
            return station not in self._failed
        if crc == position.crc:
            del self._unproven[station]
        elif not self._listing.is_behind(seq, position.seq):  # a server may begin early, and give one number to several
            self._fail(station)
        return False

    def give_up(self) -> None:
        """The server has sent all that it has stored."""
        for station in list(self._unproven):
            self._fail(station)

    def _fail(self, station: str) -> None:
        del self._unproven[station]
        self._failed.add(station)
        self.doubts[station], self.has_failed = Doubt.NOT_FOUND, True
