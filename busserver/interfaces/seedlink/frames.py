"""DataLink on the wire. A frame is `DL`, a byte with the length of a header in ASCII, that header, and perhaps data."""

from typing import NamedTuple

from busserver._version import __version__
from busserver.core.errors import Invalid, TooLarge, quoted
from busserver.core.limits import MB

from .packets import plain

SOFTWARE = f"busserver/{__version__}"
LARGEST_DATA = 1 * MB
# Which word of its header is the size of a command's data, if it has any.
_SIZE_AT = {"WRITE": 5, "MATCH": 1, "REJECT": 1, "AUTH": 2, "INFO": 2}


class Frame(NamedTuple):
    """One command."""

    words: list[str]  # of its header; the first, in capitals, is the command
    data: bytes

    @property
    def wants_an_answer(self) -> bool:
        return self.words[0] != "WRITE" or "A" in self.words[4]


def next_frame(input: bytes, start: int) -> tuple[Frame | None, int]:
    """The frame that begins there and where it ends; or None, and how long the input must be to tell more.

    After `Invalid`, nothing further on this connection can be understood.
    """
    if not b"DL".startswith(input[start : start + 2]):
        raise Invalid("this port speaks DataLink, whose commands begin with DL")
    data_at = start + 3 + (input[start + 2] if len(input) > start + 2 else 0)
    if len(input) < data_at:
        return None, data_at
    command, *arguments = input[start + 3 : data_at].decode("latin-1").split() or [""]
    words = [command.upper(), *arguments]
    end = data_at + _data_size(words)
    return Frame(words, input[data_at:end]) if end <= len(input) else None, end


def _data_size(words: list[str]) -> int:
    at = _SIZE_AT.get(words[0])
    if at is None or (len(words) <= at and words[0] != "WRITE"):
        return 0
    if len(words) <= at or not (words[at].isascii() and words[at].isdigit()):
        if words[0] == "INFO":  # some clients put its pattern in the header
            return 0
        raise Invalid(f"the header {quoted(' '.join(words))} does not give the size of its data")
    if int(words[at]) > LARGEST_DATA:
        raise TooLarge(f"a packet has at most {LARGEST_DATA // MB} MB")
    return int(words[at])


def _frame(header: bytes, data: bytes = b"") -> bytes:
    return b"DL%c%b%b" % (len(header), header, data)


END_OF_STREAM = _frame(b"ENDSTREAM")


def capabilities(may_write: bool) -> str:
    return f"DLPROTO:1.1 PACKETSIZE:{LARGEST_DATA} AUTH" + (" WRITE" if may_write else "")


def identity(may_write: bool) -> bytes:
    return _frame(f"ID DataLink {SOFTWARE} :: {capabilities(may_write)}".encode())


def packet(stream: str, id: int, times: tuple[int, int, int], record: bytes) -> bytes:
    """The times are those of its arrival, its start and its end, in microseconds."""
    return _frame(b"PACKET %b %d %d %d %d %d" % (stream.encode(), id, *times, len(record)), record)


def info(item: str, xml: bytes) -> bytes:
    return _frame(b"INFO %b %d" % (item.encode(), len(xml)), xml)


def ok(value: int = 0) -> bytes:
    return _frame(b"OK %d 0" % value)


def error(cause: object) -> bytes:
    text = plain(cause)
    return _frame(b"ERROR 0 %d" % len(text), text)
