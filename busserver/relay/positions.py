"""Where the relay has got to in a SeedLink server, and whether that still means anything there.

A server that has lost its data uses its numbers again. So a position also has a checksum of its packet, and that packet
is asked for before the position is trusted.
"""

import logging
from collections.abc import Callable
from functools import cmp_to_key
from typing import NamedTuple

log = logging.getLogger(__name__)

RANGE_3 = 2**24  # of version 3's numbers


class StationPosition(NamedTuple):
    """A station's last packet that was copied. Each message has its own, in the field `upstream`."""

    station: str
    seq: int
    crc: int  # of the record
    select: int  # a checksum of `--select`


class Listing(NamedTuple):
    """What a server says of itself."""

    name: str
    stations: dict[str, range]  # each one's numbers; it need not tell
    is_3: bool
    shares_numbers: bool  # ringserver numbers all its stations together, and has one place for all of a client's

    def is_behind(self, seq: int, other: int) -> bool:
        """Or equal to it. Version 3's numbers go round."""
        return (other - seq) % RANGE_3 < RANGE_3 // 2 if self.is_3 else seq <= other


# Whether the server has that very packet. None if it gave none with its number.
Probe = Callable[[StationPosition], bool | None]


def valid_by_station(positions: list[StationPosition], listing: Listing, probe: Probe) -> list[StationPosition]:
    """For a server on which each station has its own numbers."""
    void, passed, held = [], [], []
    for each in positions:
        if (numbers := listing.stations.get(each.station)) is None:
            continue
        if not listing.is_behind(each.seq + 1, numbers.stop + listing.is_3):  # version 3 may give the last, or the next
            void.append(each)
        elif listing.is_behind(numbers.start, each.seq):
            held.append(each)
        elif not listing.is_behind(numbers.start, each.seq + 1):
            log.warning("%s no longer has %s from where it was left, so there may be a gap", listing.name, each.station)
            passed.append(each)
    if void or any(probe(each) is False for each in held[:1]):
        void += [each for each in held if probe(each) is False]
    for each in void:
        log.warning("%s has begun the numbers of %s again, so all that it has is copied", listing.name, each.station)
    forgotten = {*void, *passed}
    return [each for each in positions if each not in forgotten]


def valid_in_ring(
    positions: list[StationPosition], listing: Listing, probe: Probe, select: int
) -> list[StationPosition]:
    """For ringserver. They are newest first, down to one that was reached with this same selection, if there is one.

    All before that one has been copied. Without it, the ring must be read from its start.
    """

    def newest_first(one: StationPosition, other: StationPosition) -> int:
        return 1 if listing.is_behind(one.seq, other.seq) else -1

    valid = []
    for each in sorted(positions, key=cmp_to_key(newest_first)):
        numbers = listing.stations.get(each.station)
        if numbers is not None and (listing.is_3 or each.seq in numbers) and probe(each):
            valid.append(each)
            if each.select == select:
                break
    if positions and not valid:
        log.warning(
            "%s no longer has the last packet that was copied, so all is copied; there may be a gap", listing.name
        )
    return valid
