"""Reading what `send` publishes, as it arrives and in bounded memory."""

import codecs
import io
from collections.abc import Callable, Iterator
from typing import Any

from busserver.core.errors import Invalid
from busserver.core.limits import MAX_MESSAGE, MB
from busserver.core.messages.jsonstream import JsonValues
from busserver.core.messages.text import detect_encoding

Read = Callable[[], bytes]  # what has arrived; empty at the end

# No codec produces a lone surrogate, so one can mark where decoding failed.
_UNDECODABLE = "\udcff"
codecs.register_error("busserver.mark", lambda error: (_UNDECODABLE, error.end))


class Source:
    """Its values are a file's JSON values or lines. `place` is where the latest one, or an error, is."""

    def __init__(self, read: Read, encoding: str | None, as_text: bool) -> None:
        self._read = read
        self._encoding = encoding
        self._parser = _Lines() if as_text else JsonValues(spread=True)
        self._bad_line: int | None = None

    @property
    def place(self) -> str:
        return f"line {self._bad_line or self._parser.line}"

    def __iter__(self) -> Iterator[Any]:
        chunk = self._read()
        while 0 < len(chunk) < 4 and not chunk.endswith(b"\n") and (more := self._read()):
            chunk += more
        encoding = detect_encoding(chunk, self._encoding)
        decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)("busserver.mark"), translate=True)
        line = 1
        while True:
            try:
                text, bad, _ = decoder.decode(chunk, final=not chunk).partition(_UNDECODABLE)
            except UnicodeError:
                raise Invalid(f"it has no byte-order mark; use --encoding {encoding}-le or {encoding}-be") from None
            yield from self._parser.feed(text[: text.rfind("\n") + 1] if bad else text, final=not chunk and not bad)
            line += text.count("\n")
            if bad:
                self._bad_line = line
                raise Invalid(f"the text is not valid {encoding.removesuffix('-sig').upper()}; name its --encoding")
            if not chunk:
                return
            chunk = self._read()


class _Lines:
    """The lines of text that arrives in pieces. Blank ones are skipped."""

    def __init__(self) -> None:
        self.line = 1
        self._pieces: list[str] = []
        self._size = 0

    def feed(self, piece: str, final: bool) -> Iterator[str]:
        *whole, rest = (piece + "\n" if final else piece).split("\n")
        for end in whole:
            text, self._pieces, self._size = "".join([*self._pieces, end]).removeprefix("\ufeff"), [], 0
            if text.strip():
                yield text
            self.line += 1
        self._pieces.append(rest)
        self._size += len(rest)
        if self._size > MAX_MESSAGE:
            raise Invalid(f"the line is longer than {MAX_MESSAGE // MB} MB, the limit for one message")
