"""A backup's bytes: a line with the format's version, and then blocks.

A block is its size and its checksum, four bytes each with the lowest first, and a Zstandard frame of that size. The
frame holds records, each after four bytes with its size. The checksum is the CRC-32 of all the frames so far, so a
block that is missing or out of place shows too.
"""

import re
import struct
import zlib
from collections.abc import Callable, Iterator

import msgspec
import zstandard

from busserver.core.errors import Invalid
from busserver.core.limits import MB

from .records import End, Record

FORMAT = 1
FIRST_LINE = b"busserver backup %04d\n" % FORMAT
BLOCK_SIZE = 1 * MB  # a block ends with the record that passes this

_LARGEST_BLOCK = 256 * MB  # far more than a few of the largest messages
_BLOCK_HEAD, _RECORD_HEAD = struct.Struct("<II"), struct.Struct("<I")
_encode = msgspec.msgpack.Encoder().encode
_decode: Callable[[memoryview], Record] = msgspec.msgpack.Decoder(Record).decode


class BlockWriter:
    """Gathers one backup's records into blocks."""

    def __init__(self) -> None:
        self._pending = bytearray()
        self._checksum = 0
        self._compressor = zstandard.ZstdCompressor(level=1)

    def add(self, record: Record) -> None:
        encoded = _encode(record)
        self._pending += _RECORD_HEAD.pack(len(encoded))
        self._pending += encoded

    @property
    def is_full(self) -> bool:
        return len(self._pending) >= BLOCK_SIZE

    def block(self) -> bytes:
        """Of the records since the last. It gives the interpreter up meanwhile, so a thread is of use."""
        frame, self._pending = self._compressor.compress(self._pending), bytearray()
        self._checksum = zlib.crc32(frame, self._checksum)
        return _BLOCK_HEAD.pack(len(frame), self._checksum) + frame


def read_records(read: Callable[[int], bytes]) -> Iterator[Record]:
    """Raises `Invalid` unless they are a whole backup. `read` gives fewer bytes than it is asked only at the end."""
    _check_first_line(read(len(FIRST_LINE)))
    at, checksum, decompressor = len(FIRST_LINE), 0, zstandard.ZstdDecompressor()
    while True:
        head = read(_BLOCK_HEAD.size)
        size, expected = _BLOCK_HEAD.unpack(head) if len(head) == _BLOCK_HEAD.size else (1, 0)
        if size > _LARGEST_BLOCK:
            raise Invalid(f"it is damaged: the block at byte {at:,} has no possible size")
        if len(frame := read(size)) < size:
            raise Invalid(
                f"it is cut short: it ends at byte {at + len(head) + len(frame):,}, in the midst of the backup"
            )
        if (checksum := zlib.crc32(frame, checksum)) != expected:
            raise Invalid(f"it is damaged: the block at byte {at:,} has a wrong checksum")
        for record in _records_in(frame, decompressor, at):
            if isinstance(record, End) and read(1):
                raise Invalid(f"it is damaged: something follows its end, at byte {at + len(head) + size:,}")
            yield record
            if isinstance(record, End):
                return
        at += len(head) + size


def _check_first_line(line: bytes) -> None:
    if line == FIRST_LINE:
        return
    if version := re.fullmatch(rb"busserver backup ([0-9]{4})\n", line):
        raise Invalid(f"it has backup format {int(version[1])}, and this busserver reads up to {FORMAT}; upgrade it")
    if FIRST_LINE.startswith(line):
        raise Invalid("it is cut short" if line else "it is empty")
    if line.startswith(b"SQLite format 3"):
        raise Invalid("it is an SQLite database, and no backup; copy it into place, and use --in-place")
    raise Invalid("it is not a backup of busserver, or it has been saved as text or compressed again")


def _records_in(frame: bytes, decompressor: zstandard.ZstdDecompressor, block_at: int) -> list[Record]:
    records, at = [], 0
    try:
        if not 0 <= zstandard.frame_content_size(frame) <= _LARGEST_BLOCK:
            raise Invalid(f"it is damaged: the block at byte {block_at:,} has no possible size")
        content = memoryview(decompressor.decompress(frame))
        while at < len(content):
            start = at + _RECORD_HEAD.size
            at = start + _RECORD_HEAD.unpack_from(content, at)[0]
            records.append(_decode(content[start:at]))
    except (zstandard.ZstdError, msgspec.DecodeError, struct.error) as error:
        raise Invalid(f"it is damaged: the block at byte {block_at:,} cannot be read: {error}") from None
    return records
