"""Which stations and streams a relay wants."""

import re
from fnmatch import fnmatchcase
from itertools import chain
from zlib import crc32

from busserver.core.errors import Invalid, quoted

_is_station_pattern = re.compile(r"\*|[A-Za-z0-9?*-]*_[A-Za-z0-9?*-]+").fullmatch


class Selection:
    """As slinktool has it: stations with commas between them, each with its selectors after a colon."""

    def __init__(self, select: tuple[str, ...]) -> None:
        entries: dict[str, list[list[str]]] = {}
        for entry in filter(str.strip, ",".join(select).split(",")):
            station, _, streams = entry.strip().partition(":")
            if not _is_station_pattern(station) or not streams.isascii() or not streams.isprintable():
                raise Invalid(f"select: write {quoted(entry)} like GE_WLF, 'GE_*' or 'GE_WLF:BH? HH?'")
            entries.setdefault(station, []).append(streams.split())
        # By pattern, in the order in which they are sent. None at all means every stream.
        self.selectors = {
            pattern: list(chain(*entries[pattern])) if all(entries[pattern]) else []
            for pattern in sorted(entries, key=_as_sent)
        } or {"*": []}
        self.checksum = crc32(repr(sorted(self.selectors.items())).encode())  # positions have it, so it must not change
        self._checksums = {pattern: crc32(repr(sorted(own)).encode()) for pattern, own in self.selectors.items()}

    def pattern_for(self, station: str) -> str | None:
        """The one whose selectors count for it."""
        if station in self.selectors:
            return station
        return next((pattern for pattern in self.selectors if fnmatchcase(station, pattern)), None)

    def rival(self, station: str, pattern: str) -> str | None:
        """Another wildcard, with other selectors, that counts for a station which `pattern` matches too."""
        other = self.pattern_for(station) or pattern
        return other if other != station and self.selectors[other] != self.selectors[pattern] else None

    def checksum_for(self, station: str) -> int:
        """Of its own selectors. With others, it is another copy, and has another position."""
        return self._checksums.get(self.pattern_for(station) or "", 0)


def _as_sent(pattern: str) -> tuple[bool, bool, str]:
    """seedlink-client sorts them, as slinktool does, and a server takes the first that matches."""
    return "*" in pattern, "?" in pattern and "*" not in pattern, "*_*" if pattern == "*" else pattern
