"""Another SeedLink server, as the relay reads it. seedlink-client speaks the protocol."""

import logging
import re
from collections.abc import Callable, Iterator
from fnmatch import fnmatchcase
from typing import TYPE_CHECKING, Any, NamedTuple
from urllib.parse import unquote, urlsplit
from zlib import crc32

from busserver._version import __version__
from busserver.core.errors import Invalid, quoted
from busserver.miniseed.library import HOW_TO_INSTALL

from .positions import RANGE_3, Listing, StationPosition, valid_by_station, valid_in_ring

if TYPE_CHECKING:
    from seedlink_client import SeedLink

log = logging.getLogger(__name__)

_PORT, _TIMEOUT, _KEEPALIVE = 18000, 60, 30
_is_plain = re.compile(r"[\w-]+", re.ASCII).fullmatch  # a corrupt station's name cannot be asked for
_station_pattern = re.compile(r"\*|[A-Za-z0-9?*-]*_[A-Za-z0-9?*-]+").fullmatch


class Packet(NamedTuple):
    """A record, with the upstream server's names for it."""

    position: StationPosition
    raw: bytes


class Away(Exception):
    """The connection has failed. Another may work."""


class Upstream:
    """A SeedLink server. Each call of `packets` is a try that lasts until a connection fails."""

    def __init__(self, url: str, select: tuple[str, ...], follow: bool, password_for: Callable[[str], str]) -> None:
        try:
            import seedlink_client
        except ImportError:
            raise Invalid(f"SeedLink needs the extra `mseed`: {HOW_TO_INSTALL}") from None
        try:
            parts = urlsplit(url)
            self._host, self._port = parts.hostname or "", parts.port or _PORT
            if not self._host or parts.path.strip("/") or parts.query:
                raise ValueError
        except ValueError:
            raise Invalid("FROM: write it like seedlink://example.org:18000") from None
        self.name = f"{self._host}:{self._port}"
        self.has_answered = False
        self._library = seedlink_client
        self._follow = follow
        self._selectors = _parse_selection(select)
        self._select = crc32(repr(sorted(self._selectors.items())).encode())
        self._login = None
        if user := unquote(parts.username or ""):
            self._login = (user, unquote(parts.password or "") or password_for(user))

    def pattern_for(self, station: str) -> str | None:
        """The one whose selectors count for it."""
        if station in self._selectors:
            return station
        return next((pattern for pattern in self._selectors if fnmatchcase(station, pattern)), None)

    def packets(self, positions: dict[str, StationPosition]) -> Iterator[Packet]:
        """Each station's from after its position, or else from its oldest. It moves the positions on."""
        try:
            listing = self._listing()
            known = list(positions.values())
            if listing.shares_numbers:
                valid = valid_in_ring(known, listing, self._probe, self._select)
            else:
                valid = valid_by_station(known, listing, self._probe)
            positions.clear()
            positions |= {each.station: each for each in valid}
            yield from self._transfer(listing, positions)
        except self._library.SeedLinkAuthError as error:
            raise Invalid(f"{self.name}: {error}") from None
        except (self._library.SeedLinkError, OSError, ValueError) as error:
            raise Away(str(error)) from None
        if self._follow:
            raise Away("the server ended the transfer")

    def _link(self, is_dial_up: bool) -> "SeedLink":
        """There is one at a time, since a digitiser may allow no more."""
        return self._library.SeedLink(
            self._host,
            self._port,
            timeout=_TIMEOUT,
            keepalive=_KEEPALIVE,
            dialup=is_dial_up,
            clientname="busserver",
            clientversion=__version__,
            auth=self._login,
        )

    def _listing(self) -> Listing:
        with self._link(True) as link:
            is_ringserver = "ringserver" in (link.server_id or "").lower()
            return Listing(self.name, self._offered(link), self._is_3(link), is_ringserver)

    def _probe(self, position: StationPosition) -> bool | None:
        if not _is_plain(position.station):
            return None
        verdict = None
        with self._link(True) as link:
            self._add_station(link, position.station, [], position.seq)
            link.negotiate()
            for packet in link.collect(reconnect=False):  # a record that was packed again is several with one number
                if packet.seqnum != position.seq or (verdict := crc32(packet.payload) == position.crc):
                    break
        return verdict

    def _transfer(self, listing: Listing, positions: dict[str, StationPosition]) -> Iterator[Packet]:
        # The server may begin too early for these.
        copied = {station: each.seq for station, each in positions.items() if station in listing.stations}
        with self._link(not self._follow) as link:
            self._ask_for_the_rest(link, listing, positions)
            link.negotiate()
            self.has_answered = True
            for packet in link.collect(reconnect=False):
                station, seq = packet.station_id, packet.seqnum
                if seq is None or (station in copied and listing.is_behind(seq, copied[station])):
                    continue
                copied.pop(station, None)
                positions[station] = StationPosition(station, seq, crc32(packet.payload), self._select)
                yield Packet(positions[station], packet.payload)

    def _is_3(self, link: "SeedLink") -> bool:
        return link.protocol is self._library.Protocol.V3

    def _add_station(self, link: "SeedLink", station: str, selectors: list[str], first_seq: int) -> None:
        link.add_stream(station, selectors, seqnum=(first_seq % RANGE_3 if self._is_3(link) else first_seq) - 1)

    def _ask_for_the_rest(self, link: "SeedLink", listing: Listing, positions: dict[str, StationPosition]) -> None:
        starts = {station: each.seq + 1 for station, each in positions.items()}
        if listing.shares_numbers:
            starts = {station: seq for station, seq in starts.items() if positions[station].select == self._select}
            if not starts:  # it passes over ALL without a time
                link.set_timewindow("1970-01-02T00:00:00Z")
        elif listing.is_3:  # version 3 has no word for "the oldest", and perhaps no wildcards
            starts = {station: numbers.start for station, numbers in listing.stations.items()} | starts
        for station, seq in starts.items():
            if _is_plain(station) and (pattern := self.pattern_for(station)):
                self._add_station(link, station, self._spelled(pattern, listing.is_3), seq)
        for pattern in self._selectors:
            if pattern not in starts or not _is_plain(pattern):
                selectors = self._spelled(pattern, listing.is_3)
                link.add_stream("*_*" if pattern == "*" else pattern, selectors, all_data=True)
            is_missing = listing.stations and not any(fnmatchcase(station, pattern) for station in listing.stations)
            if is_missing and not self.has_answered:
                log.warning("%s has no station %s yet", self.name, pattern)

    def _offered(self, link: "SeedLink") -> dict[str, range]:
        """Each station's numbers. A server need not tell."""
        info: dict[str, Any] = link.info_dict("STATIONS")
        try:
            if not self._is_3(link):
                return {each["id"]: range(each["start_seq"], each["end_seq"]) for each in info.get("station", ())}
            return {
                f"{each['network']}_{each['name']}": range(int(each["begin_seq"], 16), int(each["end_seq"], 16))
                for each in info["seedlink"].get("station", ())
            }
        except (KeyError, TypeError, ValueError):
            return {}

    def _spelled(self, pattern: str, is_3: bool) -> list[str]:
        """seedlink-client translates selectors between the versions, but not those that exclude."""
        streams = self._library.streams
        translate = streams.v4_to_v3_selector if is_3 else streams.v3_to_v4_selector
        return [
            "!" + (translate(each[1:]) or each[1:]) if each.startswith("!") else each
            for each in self._selectors[pattern]
        ]


def _parse_selection(select: tuple[str, ...]) -> dict[str, list[str]]:
    """As slinktool has it: stations with commas between them, each with its selectors after a colon."""
    selectors: dict[str, list[str]] = {}
    for entry in filter(str.strip, ",".join(select).split(",")):
        station, _, streams = entry.strip().partition(":")
        if not _station_pattern(station) or not streams.isascii() or not streams.isprintable():
            raise Invalid(f"--select: write {quoted(entry)} like GE_WLF, 'GE_*' or 'GE_WLF:BH? HH?'")
        selectors.setdefault(station, []).extend(streams.split())
    return selectors or {"*": []}
