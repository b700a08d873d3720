"""From a stored message back to its record and its codes. It is meant for millions of them, and decodes little."""

import re
import struct
from functools import lru_cache
from typing import NamedTuple

from busserver.core.messages.message import Message
from busserver.core.names import REMEMBERED_NAMES

from .library import faults
from .records import MSEED, WAVE, parse, version_of

MEDIA_TYPE = "application/vnd.fdsn.mseed"

# Nearly every message is BSON with its number, some strings, and then the record, whose length is the group.
_usual_front = re.compile(rb".{4}\x12seq\0.{8}(?:\x02[^\0]*+\0.{4}[^\0]*+\0)++\x05data\0(.{4})\0", re.DOTALL).match
_TYPE = b"\x02type\0\x06\0\0\0" + MSEED.encode()
_HEADER_3 = 40
_lengths_in_3 = struct.Struct("<33xBHI").unpack_from  # of the identifier, the extra headers and the samples
_QUALITIES = {1: "R", 2: "D", 3: "Q", 4: "M"}  # by publication version
_KINDS = ("D", "L", "E", "C", "T", "O")


def record_in(message: Message) -> bytes | None:
    """None if it is not meant as one, and empty if its data is not binary."""
    body = message.body
    if message.is_bson and (front := _usual_front(body)) and body.find(_TYPE, 0, at := front.end()) > 0:
        return body[at : at + int.from_bytes(front[1], "little")]
    fields = message.document()
    return None if fields["type"] != MSEED else raw if type(raw := fields.get("data")) is bytes else b""


def station_of(queue: str) -> tuple[str, str] | None:
    """The network's code and the station's, if the queue is a station."""
    network, separator, station = queue.removeprefix(WAVE).partition("_")
    return (network, station) if separator and queue.startswith(WAVE) else None


@lru_cache(REMEMBERED_NAMES)
def channel_of(topic: str) -> tuple[str, str, str] | None:
    """The location, the channel and the kind, if the topic is like `00_BHZ_D`."""
    location, _, rest = topic.partition("_")
    channel, separator, kind = rest.rpartition("_")
    return (location, channel, kind) if separator and kind in _KINDS else None


class Sampling(NamedTuple):
    """What tells apart two series of records that have the same codes."""

    quality: str  # R, D, Q or M
    rate: float  # samples a second, to five digits; 0 for a log


_samplings: dict[tuple[bytes, bytes, int], Sampling] = {}


def sampling_of(raw: bytes) -> Sampling | None:
    """None unless it is one whole record. Of a channel's records that are alike, only the first is parsed."""
    if raw[:2] != b"MS":
        likeness = (raw[6:20], raw[32:36], len(raw))  # in version 2: its quality and codes, and its nominal rate
    elif len(raw) > _HEADER_3 and _HEADER_3 + sum(_lengths_in_3(raw)) == len(raw):
        likeness = (raw[32:33], raw[16:24], 0)
    else:
        return None
    if (sampling := _samplings.get(likeness)) is None and (sampling := _parsed_sampling(raw)) is not None:
        if len(_samplings) >= REMEMBERED_NAMES:
            _samplings.clear()
        _samplings[likeness] = sampling
    return sampling


def _parsed_sampling(raw: bytes) -> Sampling | None:
    if version_of(raw) is None:
        return None
    try:
        header = parse(raw)
    except faults():
        return None
    rate = float(f"{header.samprate:.5g}") if 1e-9 < header.samprate < 1e9 else 0.0
    return Sampling(_QUALITIES.get(header.pubversion, "D"), rate) if header.reclen == len(raw) else None
