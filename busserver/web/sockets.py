"""The base of every WebSocket: a task that writes, bounded writes, and a bounded frame size."""

import asyncio
import logging
import struct
from collections.abc import Coroutine, Iterable
from contextlib import suppress
from typing import Any

from tornado.iostream import StreamClosedError
from tornado.websocket import WebSocketHandler

from busserver.core.errors import Refusal
from busserver.core.limits import KB
from busserver.core.reading.reader import Reader

from .handler import Handler

log = logging.getLogger(__name__)

NORMAL, GOING_AWAY, POLICY, TOO_BIG, SERVER_FAULT, TRY_LATER = 1000, 1001, 1008, 1009, 1011, 1013
# Tornado answers every ping, also to a client that does not read.
_UNREAD_PONGS = 1000
_JOINED = 64 * KB


def text_header(size: int) -> bytes:
    """Of a whole text frame from a server (RFC 6455, section 5.2). With it, readers can share a frame's bytes."""
    if size < 126:
        return bytes((0x81, size))
    return struct.pack("!BBH", 0x81, 126, size) if size < 2**16 else struct.pack("!BBQ", 0x81, 127, size)


def text_frame(text: bytes) -> list[bytes]:
    return [text_header(len(text)), text]


def coalesced(pieces: Iterable[bytes]) -> list[bytes]:
    """Small pieces joined. A large one is left as it is, because others may share it."""
    writes: list[bytes] = []
    small: list[bytes] = []
    for piece in pieces:
        if len(piece) < _JOINED:
            small.append(piece)
        else:
            writes += [b"".join(small), piece]
            small = []
    return [*writes, b"".join(small)]


class Socket(Handler, WebSocketHandler):
    """One connection. A subclass writes in `serve`, and is given the client's frames in `take`."""

    interface: str
    reader: Reader
    _unread_pongs = 0

    def check_origin(self, origin: str) -> bool:
        return True  # `Handler` has checked it

    @property
    def ping_interval(self) -> float:
        return self.site.settings.socket_ping

    @property
    def ping_timeout(self) -> float:
        return self.site.settings.socket_ping

    @property
    def max_message_size(self) -> int:
        # Past its limit Tornado cuts the connection, and the client may never read why. Up to it, we close in order.
        return 2 * self.site.settings.max_body * KB

    def open(self, *args: str, **path: str) -> None:
        self.set_nodelay(True)
        self.reader = Reader()
        self.site.sockets.add(self)
        self.site.followers.add(self)
        self._task = asyncio.ensure_future(self._guarded(self.serve()))

    async def serve(self) -> None:
        """Write to the socket for as long as it is open. It is cancelled at the close."""
        raise NotImplementedError

    async def take(self, frame: str | bytes) -> None:
        """A frame from the client. The next is not read until this returns."""

    def check_access(self) -> None:
        raise NotImplementedError

    async def _guarded(self, work: Coroutine[Any, Any, None]) -> None:
        try:
            await work
        except Refusal:
            self.close(TRY_LATER, "the store is not available")
        except Exception:
            log.exception("a fault in %s", type(self).__name__)
            self.close(SERVER_FAULT)

    async def on_message(self, message: str | bytes) -> None:
        limit = self.site.settings.max_body
        if len(message if isinstance(message, bytes) or message.isascii() else message.encode()) > limit * KB:
            self.close(TOO_BIG, f"a frame is larger than {limit} KB (max_body)")
        elif self.is_open:
            await self.take(message)

    def on_ping(self, data: bytes) -> None:
        if self.ws_connection and (stream := self.ws_connection.stream):
            self._unread_pongs = self._unread_pongs + 1 if stream.writing() else 0
            if self._unread_pongs > _UNREAD_PONGS:
                stream.close()

    def on_close(self) -> None:
        if self in self.site.sockets:
            self.site.sockets.remove(self)
            self.site.followers.remove(self)
            self._task.cancel()
            self.reader.close()

    def shut_down(self) -> None:
        self.close(GOING_AWAY, "the server is shutting down")

    @property
    def is_open(self) -> bool:
        return self.ws_connection is not None and not self.ws_connection.is_closing()

    def write_frames(self, pieces: list[bytes]) -> "asyncio.Future[None] | None":
        """Queue whole frames. The future, if there is one, ends when the socket has taken them."""
        written = None
        if self.ws_connection and self.is_open and (stream := self.ws_connection.stream):
            with suppress(StreamClosedError):
                for piece in pieces if len(pieces) == 1 else coalesced(pieces):
                    written = stream.write(piece)
        return None if written is None or written.done() else written

    async def send(self, pieces: list[bytes]) -> None:
        """Returns once the socket has taken these frames, or has closed."""
        if (written := self.write_frames(pieces)) is not None:
            await asyncio.wait([written])
