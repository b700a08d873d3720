"""Where a request's body ends. Each kind takes bytes as they arrive, and leaves what belongs to the next request."""

from typing import Protocol

import httptools

from busserver.core.errors import Invalid

from .head import LARGEST_HEAD


class Body(Protocol):
    """An exchange has one."""

    is_complete: bool

    def take(self, data: bytes) -> tuple[bytes, bytes]:
        """The content that is in `data`, and what is left after the body's end. Raises `Invalid`."""


class BodyOfLength:
    """With Content-Length, or with no body at all."""

    __slots__ = ("_left", "is_complete")

    def __init__(self, length: int) -> None:
        self._left = length
        self.is_complete = not length

    def take(self, data: bytes) -> tuple[bytes, bytes]:
        content, rest = data[: self._left], data[self._left :]
        self._left -= len(content)
        self.is_complete = not self._left
        return content, rest


class EndlessBody:
    """All that a client sends once the connection has become a WebSocket."""

    is_complete = False

    def take(self, data: bytes) -> tuple[bytes, bytes]:
        return data, b""


class ChunkedBody:
    """llhttp takes the chunks apart, and calls the `on_` methods. Extensions and trailers are ignored."""

    def __init__(self) -> None:
        self.is_complete = False
        self._pieces: list[bytes] = []
        self._since_content = 0  # bytes of sizes, extensions and trailers, which llhttp does not bound
        self._parser = httptools.HttpRequestParser(self)
        self._parser.feed_data(b"POST / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n")

    def on_body(self, piece: bytes) -> None:
        self._pieces.append(piece)

    def on_message_complete(self) -> None:
        self.is_complete = True

    def take(self, data: bytes) -> tuple[bytes, bytes]:
        at = 0
        while at < len(data) and not self.is_complete:
            stop = _next_possible_end(data, at)
            try:
                self._parser.feed_data(data[at:stop])
            except httptools.HttpParserError as error:
                raise Invalid(f"the chunks of the body are broken: {error}") from None
            at = stop
        content, self._pieces = b"".join(self._pieces), []
        self._since_content = 0 if content else self._since_content + at
        if self._since_content > LARGEST_HEAD:
            raise Invalid("the chunks of the body are broken: an extension or a trailer is too long")
        if self.is_complete:
            del self._parser  # it refers to us
        return content, data[at:]


def _next_possible_end(data: bytes, at: int) -> int:
    """llhttp would run on into the next request, and does not say where the body ended.

    That is always after two line ends in a row, whose last three bytes may be the first of `data`.
    """
    if at < 3 and data[at] in b"\r\n":
        return at + 1
    found = data.find(b"\r\n\r\n", max(0, at - 3))
    return len(data) if found < 0 else found + 4
