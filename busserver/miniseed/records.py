"""One miniSEED record, and the message that it becomes: the same as httpmsgbus's wavefeed sends."""

import re
import struct
from datetime import datetime, timedelta
from functools import lru_cache
from typing import Any, NamedTuple

from busserver.core.errors import Invalid
from busserver.core.names import REMEMBERED_NAMES
from busserver.core.times import format_time

from .library import faults, first_line, pymseed

MSEED = "MSEED"  # the messages' type
WAVE = "WAVE_"  # a station's queue is this, its network, "_" and its code
SHORTEST_RECORD = 128  # of version 2, whose lengths are powers of two
CODES = slice(8, 20)  # in a record of version 2

_EPOCH = datetime(1970, 1, 1)
_VERSION_3 = b"MS\x03"
# A record of version 2 begins with a number and a quality. Its hour, minute and second are at bytes 24 to 26.
_version_2 = re.compile(rb"[0-9 \0]{6}+[DRQM][ \0].{16}+[\0-\x17][\0-\x3b][\0-\x3c]", re.DOTALL).match
_NUMBER_LENGTH, _YEAR_AT, _FRACTION_AT, _FIRST_LINK_AT = 6, 20, 28, 44
_TICKS = 10_000  # in a second
_TEXT, _OPAQUE = 0, 100  # encodings
# What a record without samples is, by the first of these that its extra headers hold.
_KINDS = {'"Detection"': "E", '"Calibration"': "C", '"Exception"': "T"}


class Codes(NamedTuple):
    """Where a record comes from."""

    network: str
    station: str
    location: str
    channel: str


class Record(NamedTuple):
    """A record's bytes, and what its header says."""

    raw: bytes
    queue: str
    stream: str  # the location, "_" and the channel
    kind: str  # as SeedLink has them: Data, Event, Calibration, Timing, Log or Opaque
    start_time: str
    end_time: str  # of the sample after its last, so that consecutive records touch

    def fields(self) -> dict[str, Any]:
        return {
            "type": MSEED,
            "queue": self.queue,
            "topic": f"{self.stream}_{self.kind}",
            "starttime": self.start_time,
            "endtime": self.end_time,
            "data": self.raw,
        }


def version_of(raw: bytes) -> int | None:
    """2 or 3, if it seems to begin with a record."""
    return 2 if _version_2(raw) else 3 if raw.startswith(_VERSION_3) else None


def content_of(raw: bytes) -> bytes:
    """What makes a record the one that it is. In version 2, each server may put its own number in front of that."""
    return raw if raw.startswith(_VERSION_3) else raw[_NUMBER_LENGTH:]


def parse(raw: bytes, with_samples: bool = False) -> Any:
    """pymseed's record. It may raise any of `faults()`."""
    try:
        return pymseed().MS3Record.parse(raw, unpack_data=with_samples)
    except faults():
        if version_of(raw) != 2:
            raise
    # An old record may not say how long it is. libmseed then tells that by where the next one begins.
    return pymseed().MS3Record.parse(with_sound_time(raw) + raw[:SHORTEST_RECORD], unpack_data=with_samples)


def _byte_order(raw: bytes) -> str:
    """Of a header of version 2, for `struct`. Only the year and the day tell it."""
    year, day = struct.unpack_from(">HH", raw, _YEAR_AT)
    return ">" if 1900 <= year <= 2100 and 1 <= day <= 366 else "<"


def sample_count(raw: bytes) -> int:
    """As its header says. This is far quicker than `parse`."""
    if raw.startswith(_VERSION_3):
        return int.from_bytes(raw[24:28], "little")
    return int.from_bytes(raw[30:32], "big" if _byte_order(raw) == ">" else "little")


def with_sound_time(raw: bytes) -> bytes:
    """Some digitisers round a fraction of a second up to 10,000 ticks, and do not carry it. libmseed refuses that."""
    if len(raw) < _FRACTION_AT + 2 or version_of(raw) != 2:
        return raw
    layout = struct.Struct(_byte_order(raw) + "HHBBBxH")
    year, day, hour, minute, second, ticks = layout.unpack_from(raw, _YEAR_AT)
    if ticks != _TICKS:
        return raw
    carried = (datetime(year, 1, 1) + timedelta(day - 1, hours=hour, minutes=minute, seconds=second + 1)).timetuple()
    time = layout.pack(carried.tm_year, carried.tm_yday, carried.tm_hour, carried.tm_min, carried.tm_sec, 0)
    return raw[:_YEAR_AT] + time + raw[_YEAR_AT + layout.size :]


def read_record(raw: bytes) -> Record:
    """Raises `Invalid` unless `raw` is exactly one record."""
    try:
        header = parse(raw)
        if header.reclen != len(raw):
            raise ValueError(f"the record has {header.reclen} bytes, and {len(raw)} were given")
        count, rate = header.samplecnt, header.samprate
        start = _EPOCH + timedelta(microseconds=header.starttime // 1000)
        end = start + timedelta(seconds=count / rate) if rate > 0 else start
        network, station, location, channel = codes_of(header, raw)
        queue, stream = f"{WAVE}{network}_{station}", f"{location}_{channel}"
        kind = "D" if count and rate else _kind_without_samples(header)
        # What libmseed could read only once it was mended is stored mended, or it would stop every reader.
        return Record(header.record, queue, stream, kind, format_time(start), format_time(end))
    except faults() as error:
        raise Invalid(f"not valid miniSEED: {first_line(error)}") from None


def codes_of(header: Any, raw: bytes) -> Codes:
    return _codes_in_3(header.sourceid) if raw.startswith(_VERSION_3) else _codes_in_2(raw[CODES])


@lru_cache(REMEMBERED_NAMES)
def _codes_in_2(codes: bytes) -> Codes:
    """A code ends at a zero. Spaces and what is not ASCII are left out of it, as ObsPy does."""
    station, location, channel, network = (
        code.partition(b"\0")[0].decode("ascii", "ignore").replace(" ", "")
        for code in (codes[:5], codes[5:7], codes[7:10], codes[10:])
    )
    return Codes(network, station, location, channel)


@lru_cache(REMEMBERED_NAMES)
def _codes_in_3(source_id: str) -> Codes:
    network, station, location, channel = pymseed().sourceid2nslc(source_id)
    return Codes(network, station, location, channel if channel.strip("_") else "")


def _kind_without_samples(header: Any) -> str:
    if header.encoding == _OPAQUE:
        return "O"
    if header.samplecnt:
        return "L" if header.encoding == _TEXT else "D"
    extra = header.extra
    return next((kind for name, kind in _KINDS.items() if name in extra), "O" if _has_opaque_blockette(header) else "D")


def _has_opaque_blockette(header: Any) -> bool:
    """libmseed passes over blockette 2000, so the chain is followed here. Each link is a type and the next's place."""
    raw, link = header.record, struct.Struct(_byte_order(header.record) + "HH")
    at = link.unpack_from(raw, _FIRST_LINK_AT)[1] if header.formatversion == 2 else 0
    while 0 < at <= len(raw) - link.size:
        kind, following = link.unpack_from(raw, at)
        if kind == 2000:
            return True
        at = following if following > at else 0
    return False
