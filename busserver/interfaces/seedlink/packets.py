"""What a SeedLink server sends: replies, and packets that hold records."""

import struct
from typing import Any, NamedTuple

from busserver.core import errors
from busserver.core.messages.bsonio import load_bson
from busserver.core.reading.run import Run
from busserver.miniseed.records import MSEED, WAVE, version_of

from .streams import Selection, Stream

OK, END = b"OK\r\n", b"END"
RECORD_LENGTH_3 = 512  # the only one that version 3 has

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
    return "".join(char if " " <= char <= "~" else "?" for char in str(text).replace("…", "...")).encode()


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


class Framed(NamedTuple):
    """A run, as one selection has it."""

    pieces: list[bytes | Packet]  # a packet here must be packed again before it is sent
    messages: int


def frame(queue: str, selection: Selection, run: Run) -> Framed:
    """Messages that are not miniSEED are left out."""
    station, is_3 = plain(queue.removeprefix(WAVE)), selection.version == 3
    choices: dict[tuple[str, int], tuple[int | None, str, bytes]] = {}
    pieces: list[bytes | Packet] = []
    ready: list[bytes] = []
    count = 0
    for fields in _documents(run):
        raw, seq = fields.get("data"), fields["seq"]
        if type(raw) is not bytes or fields["type"] != MSEED or not (stored := version_of(raw)):
            continue
        if (choice := choices.get(key := (fields.get("topic", ""), stored))) is None:
            stream = Stream.of(key[0])
            choice = choices[key] = (
                selection.format_for(stream, stored),
                stream.kind,
                f"SE{stored}{stream.kind}".encode(),
            )
        format, kind, start_4 = choice
        if format is None:
            continue
        count += 1
        if format != stored or (is_3 and len(raw) != RECORD_LENGTH_3):
            pieces += [b"".join(ready), Packet(selection.version, station, seq, kind, format, raw)]
            ready = []
        elif is_3:
            ready += (b"SL%06X" % (seq & 0xFFFFFF), raw)
        else:
            ready += (_header_4(start_4, len(raw), seq, len(station)), station, raw)
    return Framed([*pieces, b"".join(ready)], count)


def _documents(run: Run) -> list[dict[str, Any]]:
    body = run.packed.bson if run.packed else b"".join([each.body for each in run.messages if each.is_bson])
    return load_bson(body)
