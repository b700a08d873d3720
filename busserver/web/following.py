"""Responses that follow a reader: what every HTTP stream does with its turns, and its bounded writes."""

import math
from collections.abc import Iterator
from typing import ClassVar

from busserver.core.errors import Refusal
from busserver.core.limits import KB
from busserver.core.messages.message import Gap
from busserver.core.reading.following import Turns
from busserver.core.reading.queue import LARGEST_RUN
from busserver.core.reading.reader import Delivery, Reader
from busserver.core.reading.run import Run

from .declaring import Need
from .handler import Handler

# A run is written whole. One with a large message in it goes in slices, which all its readers cut from the same bytes.
_SLICE = 64 * KB


def gap_notice(gap: Gap) -> dict[str, object]:
    notice: dict[str, object] = {"type": "GAP", "gap": gap._asdict()}
    return notice | {"restored": True} if gap.restored else notice


def error_fields(error: Refusal) -> dict[str, object]:
    return {"type": "ERROR", "error": str(error), "code": error.code}


def on_one_line(json: bytes) -> bytes:
    """JSON may hold three characters raw that some clients take for the end of a line."""
    if json.isascii():
        return json
    return (
        json.replace(b"\xc2\x85", b"\\u0085").replace(b"\xe2\x80\xa8", b"\\u2028").replace(b"\xe2\x80\xa9", b"\\u2029")
    )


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
    interface: ClassVar[str]  # its label in /metrics and /status
    reader: Reader
    turns: Turns
    stopped = False
    _unwritten = 0  # bytes of the latest `send` that have not been given to an open connection

    def begin_following(self, reader: Reader, content_type: str) -> None:
        """The response is one of the site's followers until it is finished."""
        self.reader, self.turns = reader, Turns(reader)
        self.turns.is_stopped = self.stopped
        self.site.followers.add(self)
        self.set_header("Content-Type", content_type)
        self.set_header("Cache-Control", "no-store")
        self.set_header("X-Accel-Buffering", "no")  # tells nginx to pass each write on at once
        if self.exchange.wire.input_has_ended:
            self.on_connection_close()

    def on_finish(self) -> None:
        self.site.followers.discard(self)
        self.exchange.wire.also_holds = 0

    def stop(self) -> None:
        """End the response: in good order if it is waiting, and at once if its client is not reading."""
        self.stopped = True
        if self in self.site.followers:
            self.turns.stop()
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
        wire = self.exchange.wire
        size = self._unwritten = sum(map(len, pieces))
        wire.also_holds = size + self.reader.fetched_size  # a write is a copy
        for content in pieces if len(pieces) == 1 and size <= LARGEST_RUN else _writes(pieces):
            if self.exchange.has_begun:
                self.exchange.send(content)
            else:
                self.write(content)
                self.flush()
            if wire.transport.is_closing():
                return False
            self._unwritten -= len(content)
            if wire.is_behind and not await wire.drain():
                return False
        self.on_written(size)
        return True

    async def follow(self, heartbeat: float) -> bool:
        """Write what the reader gets until it has ended (True), or the response is stopped. 0 is no heartbeat."""
        reader, turns, wire, now = self.reader, self.turns, self.exchange.wire, self.site.clock.now
        turns.deadline = now() + (heartbeat or math.inf)
        usual_size, unsent = turns.size, wire.admissions.unsent
        turns.size = unsent.turn_size(usual_size)
        try:
            async for deliveries in turns:
                pieces = self.encode(deliveries)
                if not pieces and now() >= turns.deadline and not reader.ended:
                    pieces = [self.heartbeat()]
                if pieces:
                    if not await self.send(pieces):
                        return False
                    turns.deadline, turns.size = now() + (heartbeat or math.inf), unsent.turn_size(usual_size)
                del deliveries, pieces  # a waiting reader holds no messages
                if wire.input_has_ended and not (reader.busy or reader.ended or reader.failure):
                    return False
        except Refusal as failure:
            await self.send([self.error_notice(failure)])
            return False
        return not self.stopped

    def encode(self, deliveries: list[Delivery]) -> list[bytes]:
        """For `follow`: their bytes in this response's form. It also counts them in `site.delivered`."""
        raise NotImplementedError

    def heartbeat(self) -> bytes:
        raise NotImplementedError

    def error_notice(self, error: Refusal) -> bytes:
        """The last thing that a reader gets if it cannot go on."""
        raise NotImplementedError

    def on_written(self, size: int) -> None:
        """The socket has taken this many more bytes."""
