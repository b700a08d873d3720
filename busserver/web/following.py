"""Responses that follow a reader: the one loop behind every HTTP stream, and its bounded writes."""

import asyncio
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol

from tornado.iostream import StreamClosedError

from busserver.core.limits import KB
from busserver.core.messages.message import Gap
from busserver.core.reading.queue import LARGEST_RUN
from busserver.core.reading.reader import Delivery, Reader
from busserver.core.reading.run import Run

from .handler import Handler, Need

# A run is written whole. One with a large message in it goes in slices, which all its readers cut from the same bytes.
_SLICE = 64 * KB


class Encoder(Protocol):
    """One response's wire form."""

    content_type: str

    def encode(self, deliveries: list[Delivery]) -> list[bytes]: ...

    def heartbeat(self) -> bytes: ...


def gap_notice(gap: Gap) -> dict[str, object]:
    return {"type": "GAP", "gap": gap._asdict()}


def joined(run: Run, parts: list[bytes]) -> list[bytes]:
    return [b"".join(parts)] if run.size <= LARGEST_RUN else parts


def _writes(pieces: list[bytes]) -> Iterator[bytes]:
    gathered: list[bytes] = []
    size = 0
    for piece in pieces:
        for part in (
            [piece] if len(piece) <= LARGEST_RUN else (piece[at : at + _SLICE] for at in range(0, len(piece), _SLICE))
        ):
            gathered.append(part)
            size += len(part)
            if size >= _SLICE:
                yield b"".join(gathered)
                gathered, size = [], 0
    if gathered:
        yield b"".join(gathered)


class Following(Handler):
    """A response that stays open, and writes what its reader gets."""

    needs = Need.BUS_GRANT
    interface: str
    reader: Reader
    stopped = False
    _more_to_write = False
    _last_write: asyncio.Future[None] | None = None

    @contextmanager
    def following(self, reader: Reader, content_type: str) -> Iterator[None]:
        self.reader = reader
        self.site.followers.add(self)
        self.stopped = self.stream.closed()
        self.stream.set_nodelay(True)
        if self.request.version == "HTTP/1.0":  # it has no chunks, so only closing can end a stream
            self.request.headers.pop("Connection", None)
            self.request.connection._disconnect_on_finish = True  # type: ignore[union-attr]
        self._headers["Content-Type"] = content_type
        self._headers["Cache-Control"] = "no-store"
        self._headers["X-Accel-Buffering"] = "no"  # tells nginx to pass each write on at once
        try:
            yield
        finally:
            self.site.followers.discard(self)

    def stop(self) -> None:
        """End the response: in good order if it is waiting, and at once if its client is not reading."""
        self.stopped = True
        if self in self.site.followers:
            self.reader.interrupt()
            if self.behind:
                self.stream.close()

    def on_connection_close(self) -> None:
        self.stop()

    def shut_down(self) -> None:
        self.stop()

    def check_access(self) -> None:
        if self.caller.revoked or not all(map(self.bus.may_read, self.reader.subscriptions)):
            self.stop()

    @property
    def behind(self) -> bool:
        """Whether the socket has yet to take some of the latest `send`, or has failed to."""
        write = self._last_write
        return self._more_to_write or (write is not None and (not write.done() or write.exception() is not None))

    async def send(self, pieces: list[bytes]) -> bool:
        """Returns once the socket has taken it all, or False if it never will."""
        stream, left = self.stream, sum(map(len, pieces))
        try:
            for chunk in pieces if len(pieces) == 1 and left <= LARGEST_RUN else _writes(pieces):
                self._more_to_write = True
                if self._headers_written:
                    self.request.connection.write(chunk)  # type: ignore[union-attr]
                else:
                    self.write(chunk)
                    self.flush()
                # Tornado's HTTP futures do not tell a failed write from a good one. The stream's own do.
                self._last_write = stream.write(b"") if stream.closed() or stream.writing() else None
                left -= len(chunk)
                self._more_to_write = left > 0
                if self._last_write is not None:
                    await self._last_write
        except StreamClosedError:
            return False
        self.sent(pieces)
        return True

    def count(self, deliveries: list[Delivery]) -> None:
        for delivery in deliveries:
            if isinstance(delivery.content, Run):
                self.site.delivered += delivery.content.count

    async def follow(self, encoder: Encoder, heartbeat: float | None) -> bool:
        """Write what the reader gets until it has ended (True), or the response is stopped."""
        reader, clock = self.reader, time.monotonic
        quiet_since = clock()
        while not self.stopped:
            deliveries = reader.poll()
            pieces = encoder.encode(deliveries) if deliveries else []
            if not pieces and heartbeat and not reader.ended and clock() - quiet_since >= heartbeat:
                pieces = [encoder.heartbeat()]
            if pieces:
                self.count(deliveries)
                if not await self.send(pieces):
                    return False
                quiet_since = clock()
            del deliveries, pieces  # a waiting reader holds no messages
            if self.stopped:
                break
            if reader.ended:
                return True
            await reader.wait(heartbeat and max(0.001, heartbeat - (clock() - quiet_since)))
        return False

    def sent(self, pieces: list[bytes]) -> None:
        """The socket has taken these."""
