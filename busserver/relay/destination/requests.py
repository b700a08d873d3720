"""What a relay asks of its destination, and the answer. As JSON, these are the route `POST /{bus}/relay`."""

from typing import Annotated

import msgspec
from msgspec import Meta, Struct

from busserver.core.errors import Invalid, Unavailable
from busserver.core.limits import MAX_SEQ, MB

QUEUES_AT_ONCE = 2000
_LONGEST_LINE = 2 * MB

Seq = Annotated[int, Meta(ge=0, le=MAX_SEQ + 1)]
Checksum = Annotated[int, Meta(ge=0, lt=2**32)]
Name = Annotated[str, Meta(max_length=300)]


class WentBack(Unavailable):
    """The bus has lost some of what this relay has stored. It must read its position again."""

    code = "went_back"

    def __init__(self, text: str = "the destination has been restored, replaced or dropped") -> None:
        super().__init__(text)


class Mark(Struct, frozen=True, array_like=True):
    """The last message in the bus's log of positions, as a relay last heard of it.

    Positions are stored after what they cover, and are backed up before it. So while this is there, so is all that the
    relay has stored.
    """

    is_mirror: bool  # which of the two logs
    seq: Seq
    arrival: int


class StationPosition(Struct, frozen=True, omit_defaults=True):
    """The last packet that was copied of a station, from one SeedLink server."""

    station: Annotated[str, Meta(max_length=40)]
    seq: Annotated[int, Meta(ge=0, le=2**63 - 1)]
    crc: Checksum  # of the record
    select: Checksum  # of the relay's whole selection
    streams: Checksum | None = None  # of the station's selectors; busserver 1.1 did not store it
    time: Annotated[str, Meta(max_length=30)] = ""  # the record's start


class Part(Struct, omit_defaults=True):
    """One queue's part in a `Mirror`."""

    queue: Name
    count: Seq  # of the request's messages. They come in order, and may be none.
    since: Seq  # they are all that the source has from this number to the last of them
    least_head: Seq  # the head that the copy is known to have reached
    fills: bool = False  # they are for holes, and are not all
    skip_to: Seq = 0  # after them, a restore of the source has skipped all below this
    is_whole: bool = False  # the copy has now all that the source has


class _Request(Struct, tag_field="ask", tag=str.lower, kw_only=True, omit_defaults=True):
    """It is refused with `WentBack` unless the bus still has the `mark`, which is from an earlier answer."""

    mark: Mark | None = None


class Check(_Request):
    """Only that."""


class Survey(_Request):
    """How far a mirror's queues have got."""

    queues: Annotated[list[Name], Meta(max_length=QUEUES_AT_ONCE)]


class Mirror(_Request):
    """Compare what the copy has under these messages' numbers, and store the others."""

    parts: Annotated[list[Part], Meta(max_length=QUEUES_AT_ONCE)]


class Holes(_Request):
    """The first of a mirrored queue's holes from this number on."""

    queue: Name
    start_seq: Seq


class Positions(_Request):
    """Where the stations that match have got to, from this SeedLink server."""

    server: Name
    stations: Annotated[list[Name], Meta(max_length=20_000)]  # patterns


class Topics(_Request):
    """The streams that the bus has had of these stations, also if retention has taken their records."""

    stations: Annotated[list[Name], Meta(max_length=QUEUES_AT_ONCE)]


class Pull(_Request):
    """Store the records that the bus does not have, and then these positions."""

    server: Name
    positions: Annotated[list[StationPosition], Meta(max_length=QUEUES_AT_ONCE)]


Request = Check | Survey | Mirror | Holes | Positions | Topics | Pull


class Copy(Struct, omit_defaults=True):
    """A queue of a mirror."""

    head: int = 0
    floor: int = 0
    dropped: int = 0
    first_seq: int = 0
    count: int = 0
    average_size: int = 1
    skips: tuple[tuple[int, int], ...] = ()
    awaits_refill: bool = False


class Answer(Struct, omit_defaults=True):
    """Each request gets the fields that it has a use for."""

    mark: Mark | None = None
    stored: int = 0
    repeats: int = 0
    copies: dict[str, Copy] = {}
    heads: dict[str, int] = {}  # after a `Mirror`
    conflicts: dict[str, str] = {}  # by queue, why nothing of its part is stored
    holes: list[tuple[int, int]] = []  # each one's start and stop
    next_seq: int | None = None  # from which to ask for more holes
    positions: list[StationPosition] = []  # in the order in which they were stored
    expired: dict[str, str] = {}  # by station, the time before which retention has taken its records
    topics: dict[str, set[str]] = {}  # by station


_decode_request = msgspec.json.Decoder(Request).decode


def pack(request: Request, documents: bytes) -> bytes:
    """A line of JSON, and then its messages as BSON."""
    return b"%b\n%b" % (msgspec.json.encode(request), documents)


def unpack(body: bytes) -> tuple[Request, bytes]:
    line, _, documents = body.partition(b"\n")
    if len(line) > _LONGEST_LINE:
        raise Invalid(f"the first line is longer than {_LONGEST_LINE // MB} MB")
    try:
        return _decode_request(line), documents
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise Invalid(f"the first line is not a relay's request: {str(error)[:200]}") from None
