"""Which stations and streams a relay wants."""

import re
from fnmatch import fnmatchcase
from zlib import crc32

from busserver.core.errors import Invalid, quoted

_is_station_pattern = re.compile(r"\*|[A-Za-z0-9?*-]*_[A-Za-z0-9?*-]+").fullmatch


class Selection:
    """As slinktool has it: stations with commas between them, each with its selectors after a colon."""

    def __init__(self, select: tuple[str, ...]) -> None:
        selectors: dict[str, list[str]] = {}
        for entry in filter(str.strip, ",".join(select).split(",")):
            station, _, streams = entry.strip().partition(":")
            if not _is_station_pattern(station) or not streams.isascii() or not streams.isprintable():
                raise Invalid(f"select: write {quoted(entry)} like GE_WLF, 'GE_*' or 'GE_WLF:BH? HH?'")
            selectors.setdefault(station, []).extend(streams.split())
        self.selectors = selectors or {"*": []}  # by pattern
        self.checksum = crc32(repr(sorted(self.selectors.items())).encode())  # positions have it, so it must not change
        self._checksums = {pattern: crc32(repr(sorted(own)).encode()) for pattern, own in self.selectors.items()}

    def pattern_for(self, station: str) -> str | None:
        """The one whose selectors count for it."""
        if station in self.selectors:
            return station
        return next((pattern for pattern in self.selectors if fnmatchcase(station, pattern)), None)

    def checksum_for(self, station: str) -> int:
        """Of its own selectors. With others, it is another copy, and has another position."""
        return self._checksums.get(self.pattern_for(station) or "", 0)
