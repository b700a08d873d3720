"""One request and its response, as a handler has them."""

import time
from collections.abc import Callable
from copy import copy
from functools import lru_cache
from typing import Any, NamedTuple

from tornado.httputil import HTTPConnection, HTTPHeaders, format_timestamp

from busserver.core.errors import Invalid, Refusal
from busserver.core.limits import MB
from busserver.core.publishing.budget import Reservation

from .accepted import Accepted
from .bodies import Body, BodyOfLength, ChunkedBody, EndlessBody
from .head import Head

# A client that is still sending may lose an early answer if we close. So this much of an unwanted body is dropped.
_MOST_DROPPED = 80 * MB
_WITHOUT_CONTENT = (101, 204, 304)


@lru_cache(1)
def _common_headers(second: int) -> str:
    return f"Server: busserver\r\nDate: {format_timestamp(second)}"


class Peer(NamedTuple):
    """The other end of a connection."""

    remote_ip: str
    port: int
    protocol: str  # http or https


class Exchange(HTTPConnection):
    """The connection makes one for each request. The handler has it as `request.connection`.

    A route takes the body
    from `read`. Tornado calls `set_close_callback`, `write_headers`, `write` and `finish`. It only passes on
    what the writing methods return, so they make no futures; a handler that must wait uses `wire.drain`.
    """

    __slots__ = (
        "_awaits_continue", "_chunks_output", "_dropped", "_failure", "_is_head", "_is_old", "_on_close", "body",
        "content_type", "context", "has_begun", "is_answered", "is_timed", "keeps_alive", "length", "wire",
    )  # fmt: skip

    def __init__(self, wire: Accepted, peer: Peer, head: Head) -> None:
        self.wire = wire
        self.context = peer
        self.content_type = head.content_type
        self.length = head.length  # as declared, or 0
        self.body: Body = ChunkedBody() if head.is_chunked else BodyOfLength(head.length)
        self.keeps_alive = head.keeps_alive
        self.has_begun = False  # the response's head is written
        self.is_answered = False  # and so is all the rest
        self.is_timed = True  # the body must arrive within `request_timeout`
        self._is_head = head.method == "HEAD"
        self._is_old = head.version == "HTTP/1.0"
        self._awaits_continue = head.awaits_continue
        self._chunks_output = False
        self._dropped = 0
        self._failure: Refusal | None = None
        self._on_close: Callable[[], None] | None = None

    # The request.

    async def read(self) -> bytes:
        """The next piece of the body, or nothing at its end. Raises a `Refusal` if there will be no proper end."""
        while not self.body.is_complete:
            if self._failure is not None:
                raise copy(self._failure)  # or its traceback would tie the handler and its pieces into a cycle
            if content := self._take_input():
                return content
            if self.body.is_complete or self._failure is not None:
                continue
            if self.wire.input_has_ended:
                self.fail(Invalid("the connection ended before the body did"))
                continue
            if self._awaits_continue:
                self._awaits_continue = False
                self.wire.write(b"HTTP/1.1 100 Continue\r\n\r\n")
            await self.wire.more_input()
        return b""

    async def wait_for_room(self, reservation: Reservation, size: int) -> None:
        """Until the reservation covers `size` bytes. Meanwhile the socket is not read."""
        self.wire.hold_input()
        try:
            await reservation.cover(size)
        finally:
            self.wire.leave(self.wire.input)

    def _take_input(self) -> bytes:
        try:
            content, rest = self.body.take(self.wire.input)
        except Invalid as error:
            self.fail(error)
            return b""
        self.wire.leave(rest)
        return content

    def fail(self, error: Refusal) -> None:
        """The body will not be complete. The handler hears of it when it next reads."""
        self._failure, self.keeps_alive = copy(error), False
        self.wire.wake_reader()

    @property
    def has_failed(self) -> bool:
        return self._failure is not None

    def drop_input(self) -> None:
        """For the rest of a body that has been answered without it."""
        self._dropped += len(self.wire.input)
        self._take_input()
        if not self.body.is_complete and (self._dropped > _MOST_DROPPED or self.wire.input_has_ended):
            self.fail(Invalid("the body is not wanted"))

    def become_socket(self) -> None:
        """From now on, `read` gives whatever the client sends."""
        self.body, self.keeps_alive, self.is_timed = EndlessBody(), False, False

    @property
    def is_socket(self) -> bool:
        return isinstance(self.body, EndlessBody)

    def end_socket(self, in_order: bool) -> None:
        """Once the handler has finished, close at once, or else give the client time to read why."""
        if in_order:
            self.body = BodyOfLength(0)
        else:
            self.fail(Invalid("the socket has failed"))

    def set_close_callback(self, callback: Callable[[], None] | None) -> None:
        """It is called when the client has stopped sending, and again when the connection is closed."""
        self._on_close = callback

    def notice_close(self) -> None:
        if self._on_close is not None:
            self._on_close()

    # The response.

    def write_headers(self, start_line: Any, headers: HTTPHeaders, chunk: bytes | None = None) -> Any:
        _, status, reason = start_line
        lines = [f"HTTP/1.1 {status} {reason}", _common_headers(int(time.time()))]
        lines += map(": ".join, headers.get_all())
        if not (status in _WITHOUT_CONTENT or self._is_head or "Content-Length" in headers):
            if self._is_old:  # it has no chunks, so only closing can end the response
                self.keeps_alive = False
            else:
                self._chunks_output = True
                lines.append("Transfer-Encoding: chunked")
        if not self.body.is_complete and status != 101 and (self._awaits_continue or self.length > _MOST_DROPPED):
            self.fail(Invalid("the body is not wanted"))
        if status != 101 and (self._is_old or not self.keeps_alive):
            lines.append("Connection: Keep-Alive" if self.keeps_alive else "Connection: close")
        self.has_begun = True
        self.wire.write("\r\n".join([*lines, "\r\n"]).encode("latin-1") + self._framed(chunk or b""))

    def _framed(self, content: bytes) -> bytes:
        return b"%x\r\n%b\r\n" % (len(content), content) if self._chunks_output and content else content

    def send(self, content: bytes) -> None:
        """Write more of the response."""
        self.wire.write(self._framed(content))

    def write(self, chunk: bytes) -> Any:
        if chunk:
            self.send(chunk)

    def finish(self) -> None:
        if self._chunks_output:
            self.wire.write(b"0\r\n\r\n")
        self.is_answered = True
        self.wire.on_change()
