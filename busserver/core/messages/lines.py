"""Text that arrives in pieces: decoding it, and cutting it into lines."""

import codecs
import io
from collections.abc import Iterator

from busserver.core.errors import Invalid
from busserver.core.limits import MAX_MESSAGE, MB

from .text import detect_encoding

# No codec produces a lone surrogate, so one can mark where decoding failed.
UNDECODABLE = "\udcff"
codecs.register_error("busserver.mark", lambda error: (UNDECODABLE, error.end))


class Decoder:
    """For one file or body. Every kind of line end becomes a newline."""

    def __init__(self, declared: str | None, errors: str = "busserver.mark") -> None:
        self.encoding = ""  # once the first bytes have shown it
        self._declared = declared
        self._errors = errors
        self._start = b""
        self._decoder: io.IncrementalNewlineDecoder | None = None

    @property
    def name(self) -> str:
        return self.encoding.removesuffix("-sig").upper()

    def decode(self, chunk: bytes) -> str:
        """An empty chunk is the end."""
        is_final = not chunk
        if self._decoder is None:
            self._start = chunk = self._start + chunk
            if len(chunk) < 4 and not is_final and not chunk.endswith(b"\n"):
                return ""
            self.encoding = detect_encoding(chunk, self._declared)
            self._decoder = io.IncrementalNewlineDecoder(
                codecs.getincrementaldecoder(self.encoding)(self._errors), True
            )
        try:
            return self._decoder.decode(chunk, is_final)
        except UnicodeError:
            raise Invalid(
                f"it has no byte-order mark; give the encoding as {self.encoding}-le or {self.encoding}-be"
            ) from None


class Lines:
    """The lines that are not blank. `line` is the number of the latest."""

    def __init__(self) -> None:
        self.line = 1
        self.unfinished_size = 0
        self._pieces: list[str] = []

    def feed(self, piece: str, final: bool) -> Iterator[str]:
        *whole, rest = (piece + "\n" if final else piece).split("\n")
        for end in whole:
            text, self._pieces, self.unfinished_size = "".join([*self._pieces, end]).removeprefix("\ufeff"), [], 0
            if text.strip():
                yield text
            self.line += 1
        self._pieces.append(rest)
        self.unfinished_size += len(rest)
        if self.unfinished_size > MAX_MESSAGE:
            raise Invalid(f"the line is longer than {MAX_MESSAGE // MB} MB, the limit for one message")
