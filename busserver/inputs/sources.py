"""Sources of values: lines of text, and JSON, either of which may be gzipped."""

import zlib
from collections.abc import Callable, Generator, Iterator
from typing import Any, NamedTuple, Protocol

from busserver.core.errors import Invalid
from busserver.core.limits import KB
from busserver.core.messages.jsonstream import JsonValues
from busserver.core.messages.lines import UNDECODABLE, Decoder, Lines

Read = Callable[[], bytes]  # what has arrived; empty at the end
Warn = Callable[[str], None]

_GZIP = 16 + zlib.MAX_WBITS
_UNZIPPED_AT_ONCE = 256 * KB
_OTHER_FORMATS = {
    b"PK\x03\x04": "a zip archive, or a workbook; unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save it as CSV",
    b"BZh91AY&SY": "compressed with bzip2; pipe it through bzcat",
    b"\xfd7zXZ\0": "compressed with xz; pipe it through xzcat",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; pipe it through zstdcat",
}
_MOST_HELD = 1000  # values of one line
_MOST_WARNINGS = 10


class Source(Protocol):
    """The values in one file."""

    @property
    def place(self) -> str:
        """Where the latest value, or an error, is."""

    def __iter__(self) -> Iterator[Any]: ...


def unpacked(read: Read) -> Read:
    """The same, unzipped if it is gzip."""
    chunks = _unpacked_chunks(read)
    return lambda: next(chunks, b"")


def _unpacked_chunks(read: Read) -> Iterator[bytes]:
    chunk = read()
    if chunk == b"\x1f":
        chunk += read()
    for start, what in _OTHER_FORMATS.items():
        if chunk.startswith(start):
            raise Invalid(f"it is {what}")
    if chunk.startswith(b"\x1f\x8b"):
        yield from _unzipped_chunks(chunk, read)
    elif chunk:
        yield chunk
        yield from iter(read, b"")


def _unzipped_chunks(chunk: bytes, read: Read) -> Iterator[bytes]:
    stream, piece = zlib.decompressobj(_GZIP), b""
    try:
        while chunk or (len(piece) == _UNZIPPED_AT_ONCE and not stream.eof) or (chunk := read()):
            if stream.eof:  # files that were joined
                stream = zlib.decompressobj(_GZIP)
            if piece := stream.decompress(chunk, _UNZIPPED_AT_ONCE):
                yield piece
            chunk = stream.unused_data if stream.eof else stream.unconsumed_tail
    except zlib.error:
        raise Invalid("the gzip data is damaged") from None
    if not stream.eof:
        raise Invalid("the gzip data is cut short")


class TextSource:
    """Its values are the lines that are not blank. `place` is where the latest one, or an error, is."""

    def __init__(self, read: Read, encoding: str | None, warn: Warn) -> None:
        self._read = read
        self._decoder = Decoder(encoding)
        self._lines = Lines()
        self._warn = warn
        self._warnings = 0

    @property
    def place(self) -> str:
        return f"line {self._lines.line}"

    def __iter__(self) -> Iterator[str]:
        while True:
            chunk = self._read()
            for line in self._lines.feed(self._decoder.decode(chunk), final=not chunk):
                yield self._mended(line) if UNDECODABLE in line else line
            if not chunk:
                return

    def _mended(self, line: str) -> str:
        """One stray byte in a log must not end the command that follows it."""
        self._warnings += 1
        if self._warnings <= _MOST_WARNINGS:
            last = "; further such lines are not reported" if self._warnings == _MOST_WARNINGS else ""
            self._warn(
                f"{self.place}: a byte that is not {self._decoder.name} is stored as U+FFFD; see --encoding{last}"
            )
        return line.replace(UNDECODABLE, "\ufffd")


class _Value(NamedTuple):
    """A JSON value, with the line on which it begins."""

    line: int
    data: Any
    is_element: bool  # of a top-level array


class JsonSource:
    """Its values are JSON's. With `by_line`, an array is one value, and otherwise its elements are.

    The values of a line are held until it has ended, so that `404 500 not found` stores nothing.
    """

    def __init__(self, read: Read, encoding: str | None, by_line: bool, warn: Warn) -> None:
        self._read = read
        self._decoder = Decoder(encoding)
        self._parser = JsonValues(spread=not by_line)
        self._by_line = by_line
        self._warn = warn
        self._held: list[_Value] = []
        self._line = 1
        self._has_warned = False

    @property
    def place(self) -> str:
        return f"line {self._line}"

    def __iter__(self) -> Iterator[Any]:
        lines_read = 0
        while True:
            chunk = self._read()
            text, bad, _ = self._decoder.decode(chunk).partition(UNDECODABLE)
            yield from self._parse(text[: text.rfind("\n") + 1] if bad else text, final=not chunk and not bad)
            lines_read += text.count("\n")
            if bad:
                self._line = lines_read + 1
                raise Invalid(f"the text is not valid {self._decoder.name}; name its --encoding")
            if not chunk:
                return

    def _parse(self, text: str, final: bool) -> Iterator[Any]:
        parser, values = self._parser, self._parser.feed(text, final)
        while (value := (yield from self._next(values))) is not None:
            if self._held and (value.line != self._held[0].line or len(self._held) >= _MOST_HELD):
                yield from self._release()
            if parser.arrays > 1 and parser.is_in_array:
                self._warn_once(value.line, "each element of these arrays is a message; for one a line, use --lines")
            self._held.append(value)
        is_whole = final or parser.is_in_array or text.endswith(("}", "]"))  # a producer may write no line ends
        if self._held and (is_whole or parser.line != self._held[0].line):
            yield from self._release()

    def _next(self, values: Iterator[Any]) -> Generator[Any, None, _Value | None]:
        """At a fault, it first gives what is held from earlier lines."""
        try:
            for data in values:
                return _Value(self._parser.line, data, self._parser.is_in_array)
        except Invalid as error:
            if self._held and (self._held[0].line != self._parser.line or self._parser.is_in_array):
                yield from self._release()
            self._line = self._parser.line
            is_inside = self._parser.is_in_array or not str(error).startswith("invalid JSON")
            raise Invalid(str(error) if is_inside else f"{error} (if it is not JSON, use --text or --csv)") from None
        return None

    def _release(self) -> Iterator[Any]:
        held, self._held = self._held, []
        self._line = held[0].line
        if len(held) > 1 and not all(each.is_element or isinstance(each.data, dict) for each in held):
            if self._by_line:
                raise Invalid("it holds several JSON values (if it is not JSON, use --text or --csv)")
            self._warn_once(self._line, "each of its values is a message; for one a line, use --text or --csv")
        for each in held:
            yield each.data

    def _warn_once(self, line: int, text: str) -> None:
        if not self._has_warned:
            self._has_warned = True
            self._warn(f"line {line}: {text}")
