"""The base of every WebSocket: the handshake, a task that writes, bounded writes, and a bounded message size.

The `websockets` library's protocol, which does no I/O, parses the client's frames and makes the control frames.
"""

import asyncio
import logging
import struct
from collections.abc import Iterable
from typing import ClassVar

from websockets.exceptions import PayloadTooBig
from websockets.frames import Close, Frame, Opcode
from websockets.protocol import Protocol, Side, State
from websockets.utils import accept_key

from busserver.core.errors import Invalid, Refusal
from busserver.core.limits import KB
from busserver.core.publishing.budget import Reservation
from busserver.core.reading.reader import Reader
from busserver.core.tasks import paced

from .handler import Handler
from .refusals import WrongSocketVersion

log = logging.getLogger(__name__)

NORMAL, GOING_AWAY, NOT_TEXT, POLICY, TOO_BIG, SERVER_FAULT, TRY_LATER = 1000, 1001, 1007, 1008, 1009, 1011, 1013
_VERSIONS = ("13", "8", "7")  # the last drafts have the same frames
# Every ping is answered, also to a client that does not read.
_UNREAD_PONGS = 1000
_CLOSING_PATIENCE = 5.0
_LONGEST_REASON = 123
_JOINED = 64 * KB
_PARSED_AT_ONCE = 8 * KB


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


class Socket(Handler):
    """One connection. A subclass writes in `serve`, and is given the client's messages in `take`.

    The request's `get` goes on for as long as the socket is open, and does the reading.
    """

    interface: ClassVar[str]  # its label in /metrics and /status
    reader: Reader
    reservation: Reservation  # for the client's message that is arriving, or is being taken
    is_open = False  # until either side has begun to close, as far as the client's frames have been taken
    _unread_pongs = 0
    _awaits_pong = False

    async def serve(self) -> None:
        """Write to the socket for as long as it is open. It is cancelled at the close."""
        raise NotImplementedError

    async def opened(self) -> None:
        """Called before the client's first message is read."""

    async def take(self, frame: str | bytes) -> None:
        """A message from the client. The next is not read until this returns.

        It releases `reservation` before it writes an answer, for which the client could make it wait.
        """

    def check_access(self) -> None:
        raise NotImplementedError

    @property
    def max_message_size(self) -> int:
        """A subclass may make it smaller."""
        return self.site.settings.max_body * KB

    async def get(self) -> None:
        self._shake_hands()
        self._protocol = Protocol(Side.SERVER, max_size=self.site.settings.max_body * KB)
        self.reader, self.is_open = Reader(self.site.clock, as_bson=False), True
        self.reservation, self._message, self._is_text = self.bus.reserve(), bytearray(), False
        self.site.sockets.add(self)
        self.site.followers.add(self)
        self._task = asyncio.ensure_future(self._serve_or_close())
        self._timer = self.site.clock.call_later(self.site.settings.socket_ping, self._ping)
        try:
            await self.opened()
            await self._receive()
        finally:
            self.reservation.release()
            self._message = bytearray()
            self._leave()
            self.exchange.end_socket(in_order=self._protocol.close_rcvd is not None)
            self._protocol.reader.discard()  # it is in a cycle, and would keep a frame that was begun

    def _shake_hands(self) -> None:
        headers = self.request.headers
        options = [each.strip() for each in headers.get("Connection", "").lower().split(",")]
        if headers.get("Upgrade", "").lower() != "websocket" or "upgrade" not in options:
            raise Invalid("this route is a WebSocket, and needs the headers Upgrade: websocket and Connection: Upgrade")
        if headers.get("Sec-WebSocket-Version") not in _VERSIONS:
            raise WrongSocketVersion(f"Sec-WebSocket-Version: this server speaks version {_VERSIONS[0]}")
        if not headers.get("Sec-WebSocket-Key"):
            raise Invalid("Sec-WebSocket-Key: it is required")
        self.set_status(101)
        self.clear_header("Content-Type")
        self.set_header("Upgrade", "websocket")
        self.set_header("Connection", "Upgrade")
        self.set_header("Sec-WebSocket-Accept", accept_key(headers["Sec-WebSocket-Key"]))
        self.flush()
        self.exchange.become_socket()

    async def _serve_or_close(self) -> None:
        try:
            await self.serve()
        except Refusal:
            self.close(TRY_LATER, "the store is not available")
        except Exception:
            log.exception("a fault in %s", type(self).__name__)
            self.close(SERVER_FAULT)

    # Reading.

    async def _receive(self) -> None:
        """Until the closing handshake has ended, the client has broken the protocol, or the connection has ended."""
        protocol, unparsed = self._protocol, 0
        while not protocol.eof_sent:
            try:
                data = await self.exchange.read()
            except Refusal:
                return
            # Thousands of small frames can come in one read, so they are parsed a part at a time.
            async for at in paced(range(0, len(data), _PARSED_AT_ONCE)):
                piece = data[at : at + _PARSED_AT_ONCE]
                protocol.receive_data(piece)
                frames = [each for each in protocol.events_received() if isinstance(each, Frame)]
                unparsed = 0 if frames else unparsed + len(piece)
                await self._take_frames(frames)
            await self._check_size(len(self._message) + unparsed)
            self._write_control_frames()

    async def _take_frames(self, frames: list[Frame]) -> None:
        async for frame in paced(frames):
            if frame.opcode not in (Opcode.TEXT, Opcode.BINARY, Opcode.CONT):
                self._take_control_frame(frame)
                continue
            if frame.opcode is not Opcode.CONT:
                self._is_text = frame.opcode is Opcode.TEXT
            self._message += frame.data
            if frame.fin:
                message, self._message = self._message, bytearray()
                await self._take_message(message, self._is_text)
                self.reservation.release()

    async def _check_size(self, size: int) -> None:
        """Of the message that has begun to arrive."""
        if size > self.max_message_size + KB:  # with a frame's header
            self._protocol.fail(TOO_BIG, self._too_big())
        elif not self.reservation.try_cover(size):
            try:
                await self.exchange.wait_for_room(self.reservation, size)
            except Refusal as refusal:
                self._protocol.fail(TRY_LATER, str(refusal))

    async def _take_message(self, message: bytearray, is_text: bool) -> None:
        if len(message) > self.max_message_size:
            return self.close(TOO_BIG, self._too_big())
        try:
            content = message.decode() if is_text else bytes(message)
        except UnicodeDecodeError:
            return self.close(NOT_TEXT, "a text frame is not valid UTF-8")
        message.clear()
        if self.is_open:
            await self.take(content)

    def _take_control_frame(self, frame: Frame) -> None:
        if frame.opcode is Opcode.PONG:
            self._awaits_pong = False
        elif frame.opcode is Opcode.PING:
            self._unread_pongs = self._unread_pongs + 1 if self.exchange.wire.is_behind else 0
            if self._unread_pongs > _UNREAD_PONGS:
                self.exchange.wire.cut()

    def _too_big(self) -> str:
        return f"a frame is larger than {self.max_message_size // KB} KB (max_body)"

    # Writing.

    def _write_control_frames(self) -> None:
        frames = [each for each in self._protocol.data_to_send() if each]
        if frames and isinstance(self._protocol.parser_exc, PayloadTooBig):  # the library's reason names no setting
            frames[-1] = Frame(Opcode.CLOSE, Close(TOO_BIG, self._too_big()).serialize()).serialize(mask=False)
        if frames:
            self.exchange.send(b"".join(frames))
        self.is_open &= self._protocol.state is State.OPEN

    def write_frames(self, pieces: list[bytes]) -> None:
        """Queue whole frames."""
        if self.is_open:
            for piece in pieces if len(pieces) == 1 else coalesced(pieces):
                if piece:
                    self.exchange.send(piece)

    async def send(self, pieces: list[bytes]) -> None:
        """Returns once the socket has taken these frames, or has closed."""
        self.exchange.wire.also_holds = self.reader.fetched_size
        self.write_frames(pieces)
        if self.exchange.wire.is_behind:
            await self.exchange.wire.drain()

    def _ping(self) -> None:
        if self._awaits_pong:
            return self.close(NORMAL, "ping timed out")
        if self._protocol.state is State.OPEN:
            self._awaits_pong = True
            self._protocol.send_ping(b"")
            self._write_control_frames()
        self._timer = self.site.clock.call_later(self.site.settings.socket_ping, self._ping)

    # Closing.

    def close(self, code: int, reason: str = "") -> None:
        """Begin the closing handshake. The client's later messages are not taken."""
        if not self.is_open:
            return
        if self._protocol.state is State.OPEN:
            self._protocol.send_close(code, reason.encode()[:_LONGEST_REASON].decode(errors="ignore"))
        self._write_control_frames()
        self._timer.cancel()
        self._timer = self.site.clock.call_later(_CLOSING_PATIENCE, self.exchange.wire.cut)

    def shut_down(self) -> None:
        self.close(GOING_AWAY, "the server is shutting down")

    def on_connection_close(self) -> None:
        if self.exchange.wire.transport.is_closing():
            self._leave()
        elif self.exchange.is_socket and self.exchange.wire.is_behind:  # it has stopped sending, and does not read
            self.exchange.wire.cut()

    def _leave(self) -> None:
        if self in self.site.sockets:
            self.is_open = False
            self.site.sockets.remove(self)
            self.site.followers.remove(self)
            self._task.cancel()
            self._timer.cancel()
            self.reader.close()
            if self.exchange.wire.is_behind:
                self.site.clock.call_later(_CLOSING_PATIENCE, self.exchange.wire.cut)
            self.on_close()

    def on_close(self) -> None:
        """Called once, after `serve` has been cancelled."""
