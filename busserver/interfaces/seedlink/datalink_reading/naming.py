"""DataLink's names for a stream and for a packet, the patterns that choose streams, and the frame of a packet."""

import re
from datetime import datetime, timedelta
from typing import NamedTuple
from zlib import crc32

from busserver.core.errors import Invalid
from busserver.core.limits import KB, Limits, past_limit
from busserver.core.messages.message import Message
from busserver.core.regexes import Regex, TooComplex, least_size
from busserver.miniseed.records import WAVE

from .. import frames
from ..handshake import SEQ_RANGE_3
from ..packets import Piece, documents_of, record_in
from ..streams import Stream

EPOCH, MICROSECOND = datetime(1970, 1, 1), timedelta(microseconds=1)

_LONGEST_NAME = 52  # with its type, libdali has room for no more
_LONGEST_PATTERN = 16 * KB
_not_in_a_name = re.compile(r"[^!-~]")


def packet_id(queue: str, seq: int) -> int:
    """One number must name a packet of any station. So it is a checksum of the station, and 24 bits of its number."""
    return (1 + crc32(queue.encode())) * SEQ_RANGE_3 + seq % SEQ_RANGE_3


def stream_name(queue: str, stream: Stream, format: int) -> str:
    """As in `FDSN:GE_WLF__B_H_Z/MSEED`."""
    name = _not_in_a_name.sub("?", f"FDSN:{queue.removeprefix(WAVE)}_{stream.id}")[:_LONGEST_NAME]
    return name + ("/MSEED3" if format == 3 else "/MSEED")


def pattern_of(data: bytes, limits: Limits) -> Regex | None:
    """An empty one is none."""
    if len(data) > _LONGEST_PATTERN:
        raise Invalid(f"a pattern has at most {_LONGEST_PATTERN // KB} KB")
    source = data.decode(errors="replace")
    try:
        return Regex(source, limits.max_regex_size, least_size(source)) if source else None
    except TooComplex:
        raise past_limit("max_regex_size", "the pattern is too complex") from None


def _microseconds(time: str) -> int:
    return (datetime.fromisoformat(time[:-1]) - EPOCH) // MICROSECOND if time else 0


class DataLinkFramer(NamedTuple):
    """A client's patterns, and its packets."""

    match: Regex | None = None
    reject: Regex | None = None

    def wants(self, queue: str, stream: Stream, format: int) -> bool:
        """A pattern may also be for the older form of a name, `GE_WLF__BHZ/MSEED`."""
        name = stream_name(queue, stream, format)
        older = f"{queue.removeprefix(WAVE)}_{stream.location}_{stream.channel}/{name.rpartition('/')[2]}"
        names = (name, older)
        is_matched = self.match is None or any(map(self.match.found_in, names))
        return is_matched and not (self.reject and any(map(self.reject.found_in, names)))

    def __call__(self, queue: str, messages: list[Message], stamps: list[int]) -> list[Piece | None]:
        names: dict[tuple[str, int], str | None] = {}
        pieces: list[Piece | None] = []
        for message, fields in zip(messages, documents_of(messages), strict=True):
            raw, format = record_in(fields) or (b"", 0)
            if (key := (message.topic, format)) not in names:
                stream = Stream.of(message.topic)
                names[key] = stream_name(queue, stream, format) if raw and self.wants(queue, stream, format) else None
            if name := names[key]:
                times = (1000 * message.arrival, _microseconds(message.start_time), _microseconds(message.end_time))
                pieces.append(frames.packet(name, packet_id(queue, message.seq), times, raw))
            else:
                pieces.append(None)
        return pieces
