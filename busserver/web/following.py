"""Responses that follow a reader: the one loop behind every HTTP stream, and its bounded writes."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import ClassVar, Protocol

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
    """A response that stays open, and writes what its reader gets.

    A client that has stopped sending may have gone, or may still be reading, as `nc -N` is. Such a response goes on
    until it would wait. One that moves a position on the server ends at once, so that a client that has gone loses
    nothing.
    """

    needs = Need.BUS_GRANT
    moves_a_position: ClassVar[bool] = False
    interface: str
    reader: Reader
    stopped = False
    _unwritten = 0  # bytes of the latest `send` that have not been given to an open connection

    @contextmanager
    def following(self, reader: Reader, content_type: str) -> Iterator[None]:
        self.reader = reader
        self.site.followers.add(self)
        self.set_header("Content-Type", content_type)
        self.set_header("Cache-Control", "no-store")
        self.set_header("X-Accel-Buffering", "no")  # tells nginx to pass each write on at once
        if self.exchange.wire.input_has_ended:
            self.on_connection_close()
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
                self.exchange.wire.cut()

    def on_connection_close(self) -> None:
        if self.moves_a_position or self.exchange.wire.transport.is_closing():
            self.stop()
        elif self in self.site.followers:
            self.reader.interrupt()

    def shut_down(self) -> None:
        self.stop()

    def check_access(self) -> None:
        if self.caller.revoked or not all(map(self.bus.may_read, self.reader.subscriptions)):
            self.stop()

    @property
    def behind(self) -> bool:
        """Whether the socket has yet to take some of the latest `send`, or never will."""
        return bool(self._unwritten) or self.exchange.wire.is_behind

    async def send(self, pieces: list[bytes]) -> bool:
        """Returns once the socket has taken it all, or False if it never will."""
        exchange = self.exchange
        size = self._unwritten = sum(map(len, pieces))
        for content in pieces if len(pieces) == 1 and size <= LARGEST_RUN else _writes(pieces):
            if exchange.has_begun:
                exchange.send(content)
            else:
                self.write(content)
                self.flush()
            if exchange.wire.transport.is_closing():
                return False
            self._unwritten -= len(content)
            if exchange.wire.is_behind and not await exchange.wire.drain():
                return False
        self.sent(size)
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
            if self.exchange.wire.input_has_ended and not reader.busy:
                break
            await reader.wait(heartbeat and max(0.001, heartbeat - (clock() - quiet_since)))
        return False

    def sent(self, size: int) -> None:
        """The socket has taken this many more bytes."""
