"""What a SeedLink server sends: replies, and packets that hold records."""

import re
import struct
from functools import lru_cache
from typing import Any, NamedTuple, cast

from busserver.core import errors
from busserver.core.messages.bsonio import load_bson
from busserver.core.messages.message import Message
from busserver.core.reading.run import Run
from busserver.miniseed.records import MSEED, WAVE, version_of

from .streams import Selection, Stream

OK, END = b"OK\r\n", b"END"
RECORD_LENGTH_3 = 512  # the only one that version 3 has

_EMPTY_DOCUMENT = b"\5\0\0\0\0"
_not_plain = re.compile(r"[^ -~]")
_header_4 = struct.Struct("<4sIQB").pack
_CODES = {
    errors.TooLarge: "LIMIT",
    errors.Invalid: "ARGUMENTS",
    errors.Unsupported: "UNSUPPORTED",
    errors.Conflict: "UNEXPECTED",
    errors.Unauthenticated: "AUTH",
    errors.Throttled: "AUTH",
    errors.Forbidden: "UNAUTHORIZED",
    errors.Unavailable: "LIMIT",
}


def error_code(refusal: errors.Refusal) -> str:
    return next((code for kind, code in _CODES.items() if isinstance(refusal, kind)), "INTERNAL")


def plain(text: object) -> bytes:
    """On one line, and in ASCII, which is all that some clients read."""
    return _not_plain.sub("?", str(text).replace("…", "...")).encode()


def error_line(refusal: errors.Refusal, version: int, is_explained: bool) -> bytes:
    """Version 3 has a cause only for a client that has asked for extended replies."""
    if version == 4:
        return b"ERROR %b %b\r\n" % (error_code(refusal).encode(), plain(refusal))
    return b"ERROR\r%b\r\n" % plain(refusal) if is_explained else b"ERROR\r\n"


def packet_4(format: str, kind: str, payload: bytes, seq: int = 0, station: bytes = b"") -> bytes:
    return _header_4(f"SE{format}{kind}".encode(), len(payload), seq, len(station)) + station + payload


class Packet(NamedTuple):
    """A record that a client has selected."""

    version: int  # of the protocol
    station: bytes
    seq: int
    kind: str
    format: int  # the version of miniSEED that the client gets
    raw: bytes

    def framed(self, records: list[bytes]) -> bytes:
        """With `records` as its content.

        Where one record has become several, only the last has its number, and the others have the one before. So a
        client that resumes in between asks for the whole record again, and loses nothing.
        """
        numbers = [self.seq - 1] * (len(records) - 1) + [self.seq]
        if self.version == 3:
            return b"".join([b"SL%06X%b" % (seq & 0xFFFFFF, raw) for seq, raw in zip(numbers, records, strict=False)])
        return b"".join([packet_4(str(self.format), self.kind, raw, self.seq, self.station) for raw in records])


Piece = bytes | Packet  # ready to be sent, or to be packed again first


class Framed(NamedTuple):
    """A run, as one selection has it."""

    pieces: list[Piece]
    messages: int


def frame(queue: str, selection: Selection, run: Run) -> Framed:
    """For a client that has named all its stations."""
    documents = load_bson(run.packed.bson) if run.packed else documents_of(run.messages)
    pieces = list(filter(None, _pieces(queue, selection, documents, [each.get("seq", 0) for each in documents])))
    return Framed(joined(pieces), len(pieces))


class SeedLinkFramer(NamedTuple):
    """For a client that has a wildcard."""

    selection: Selection
    has_stamps: bool  # as its packets' numbers

    def __call__(self, queue: str, messages: list[Message], stamps: list[int]) -> list[Piece | None]:
        numbers = stamps if self.has_stamps else [each.seq for each in messages]
        return _pieces(queue, self.selection, documents_of(messages), numbers)


def joined(pieces: list[Piece]) -> list[Piece]:
    """As one, unless some must be packed again."""
    return pieces if Packet in map(type, pieces) else [b"".join(cast(list[bytes], pieces))]


def size_of(piece: Piece) -> int:
    return len(piece if isinstance(piece, bytes) else piece.raw)


def documents_of(messages: list[Message]) -> list[dict[str, Any]]:
    """One in JSON cannot hold a record, so it is not decoded."""
    return load_bson(b"".join([each.body if each.is_bson else _EMPTY_DOCUMENT for each in messages]))


def record_in(fields: dict[str, Any]) -> tuple[bytes, int] | None:
    """A message's record and its version of miniSEED, if it has one."""
    raw = fields.get("data")
    return (raw, version) if type(raw) is bytes and fields["type"] == MSEED and (version := version_of(raw)) else None


@lru_cache(4096)
def _choice(selection: Selection, topic: str, stored: int) -> tuple[int | None, str, bytes]:
    """The format in which the client gets such a record, its kind, and how its packet begins in version 4."""
    stream = Stream.of(topic)
    return selection.format_for(stream, stored), stream.kind, f"SE{stored}{stream.kind}".encode()


def _pieces(
    queue: str, selection: Selection, documents: list[dict[str, Any]], numbers: list[int]
) -> list[Piece | None]:
    """None for each message that is not miniSEED, or is not selected."""
    station, is_3 = plain(queue.removeprefix(WAVE)), selection.version == 3
    pieces: list[Piece | None] = []
    for fields, number in zip(documents, numbers, strict=True):
        if (record := record_in(fields)) is None:
            pieces.append(None)
            continue
        raw, stored = record
        format, kind, start_4 = _choice(selection, fields.get("topic", ""), stored)
        if format is None:
            pieces.append(None)
        elif format != stored or (is_3 and len(raw) != RECORD_LENGTH_3):
            pieces.append(Packet(selection.version, station, number, kind, format, raw))
        elif is_3:
            pieces.append(b"SL%06X%b" % (number & 0xFFFFFF, raw))
        else:
            pieces.append(_header_4(start_4, len(raw), number, len(station)) + station + raw)
    return pieces
