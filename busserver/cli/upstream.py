"""Another SeedLink server, as `relay` reads it. seedlink-client speaks the protocol."""

import re
from collections.abc import Iterator
from fnmatch import fnmatchcase
from typing import TYPE_CHECKING, Any, NamedTuple
from urllib.parse import unquote, urlsplit

from busserver._version import __version__
from busserver.core.errors import Invalid, quoted
from busserver.miniseed.library import HOW_TO_INSTALL

from .remote import password_for, warn

if TYPE_CHECKING:
    from seedlink_client import SeedLink

_PORT, _TIMEOUT, _KEEPALIVE = 18000, 60, 30
_RANGE_3 = 2**24  # of version 3's numbers
_station_pattern = re.compile(r"\*|[A-Za-z0-9?*-]*_[A-Za-z0-9?*-]+").fullmatch


class Packet(NamedTuple):
    """A record, with the upstream server's names for it."""

    station: str
    seq: int
    raw: bytes


class Away(Exception):
    """The connection has failed. Another may work."""


class Upstream:
    """One for the command. Each call of `packets` is a connection."""

    def __init__(self, url: str, select: tuple[str, ...], follow: bool) -> None:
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
        self._login = None
        if user := unquote(parts.username or ""):
            self._login = (user, unquote(parts.password or "") or password_for(user, "BUSSERVER_FROM_PASSWORD"))

    def pattern_for(self, station: str) -> str | None:
        """The one whose selectors count for it."""
        if station in self._selectors:
            return station
        return next((pattern for pattern in self._selectors if fnmatchcase(station, pattern)), None)

    def packets(self, positions: dict[str, int]) -> Iterator[Packet]:
        """Each station's from after its position, or else from its oldest. It moves the positions on."""
        library = self._library
        link = library.SeedLink(
            self._host,
            self._port,
            timeout=_TIMEOUT,
            keepalive=_KEEPALIVE,
            dialup=not self._follow,
            clientname="busserver",
            clientversion=__version__,
            auth=self._login,
        )
        try:
            with link:
                stored = self._ask_for_the_rest(link, positions)
                link.negotiate()
                self.has_answered = True
                for packet in link.collect(reconnect=False):
                    station, seq = packet.station_id, packet.seqnum
                    # ringserver has one place for all of a client's stations, so it may begin too early for some.
                    if seq is None or (station in stored and _is_behind(seq, stored[station], self._is_3(link))):
                        continue
                    stored.pop(station, None)
                    positions[station] = seq
                    yield Packet(station, seq, packet.payload)
        except library.SeedLinkAuthError as error:
            raise Invalid(f"{self.name}: {error}") from None
        except (library.SeedLinkError, OSError, ValueError) as error:
            raise Away(str(error)) from None
        if self._follow:
            raise Away("the server ended the transfer")

    def _is_3(self, link: "SeedLink") -> bool:
        return link.protocol is self._library.Protocol.V3

    def _ask_for_the_rest(self, link: "SeedLink", positions: dict[str, int]) -> dict[str, int]:
        """Returns the positions that the server's own list of its stations bears out."""
        is_3, offered = self._is_3(link), self._offered(link)
        # ringserver numbers all its stations together, and begins at the newest number that it is given.
        shares_numbers = "ringserver" in (link.server_id or "").lower()
        self._forget_what_is_void(positions, offered, is_3, shares_numbers)
        starts = {station: seq + 1 for station, seq in positions.items()}
        if shares_numbers and not positions:  # it passes over ALL without a time
            link.set_timewindow("1970-01-02T00:00:00Z")
        elif is_3 and not shares_numbers:  # version 3 has no word for "the oldest", and perhaps no wildcards
            starts = {station: numbers.start for station, numbers in offered.items()} | starts
        for station, seq in starts.items():
            if pattern := self.pattern_for(station):
                link.add_stream(station, self._spelled(pattern, is_3), seqnum=(seq % _RANGE_3 if is_3 else seq) - 1)
        for pattern in self._selectors:
            if pattern not in starts:
                link.add_stream("*_*" if pattern == "*" else pattern, self._spelled(pattern, is_3), all_data=True)
            if offered and not any(fnmatchcase(station, pattern) for station in offered) and not self.has_answered:
                warn(f"{self.name} has no station {pattern} yet")
        return {station: positions[station] for station in positions.keys() & offered.keys()}

    def _forget_what_is_void(
        self, positions: dict[str, int], offered: dict[str, range], is_3: bool, shares_numbers: bool
    ) -> None:
        listed = sorted(positions.keys() & offered.keys())
        for station in listed:
            if not _is_behind(positions[station], offered[station].stop, is_3):
                warn(f"{self.name} has begun the numbers of {station} again, so all that it has is copied")
                del positions[station]
        needed = 0 if shares_numbers else 1  # ringserver must still have the last packet, and not only the next
        passed = [
            station
            for station in listed
            if station in positions and not _is_behind(offered[station].start, positions[station] + needed, is_3)
        ]
        if shares_numbers and len(passed) < len(positions.keys() & offered.keys()):  # one position is enough
            return
        for station in passed:
            warn(f"{self.name} no longer has {station} from where it was left, so there may be a gap")
            del positions[station]
        if shares_numbers and passed:
            positions.clear()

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


def _is_behind(seq: int, other: int, is_3: bool) -> bool:
    """Or equal to it. Version 3's numbers go round."""
    return (other - seq) % _RANGE_3 < _RANGE_3 // 2 if is_3 else seq <= other


def _parse_selection(select: tuple[str, ...]) -> dict[str, list[str]]:
    """As slinktool has it: stations with commas between them, each with its selectors after a colon."""
    selectors: dict[str, list[str]] = {}
    for entry in filter(str.strip, ",".join(select).split(",")):
        station, _, streams = entry.strip().partition(":")
        if not _station_pattern(station) or not streams.isascii() or not streams.isprintable():
            raise Invalid(f"--select: write {quoted(entry)} like GE_WLF, 'GE_*' or 'GE_WLF:BH? HH?'")
        selectors.setdefault(station, []).extend(streams.split())
    return selectors or {"*": []}
