"""A socket's bytes, in and out, with or without TLS, and with a bound on each direction."""

import asyncio
import fcntl
import ssl
import sys
import termios
from contextlib import suppress
from typing import cast

from busserver.core.limits import KB

from .tls import Tls

# With this much waiting to be taken, the socket is not read.
_MOST_INPUT = 64 * KB


class Wire(asyncio.Protocol):
    """The part of a `Connection` that knows nothing of HTTP. asyncio calls its methods that have no docstring."""

    __slots__ = ("_drained", "_is_paused", "_more_input", "input", "input_has_ended", "tls", "transport")

    def __init__(self, tls: ssl.SSLContext | None) -> None:
        self.input = b""  # has arrived, and has not been taken
        self.input_has_ended = False
        self.tls = Tls(tls) if tls else None
        self.transport: asyncio.Transport
        self._is_paused = False
        self._more_input: asyncio.Future[None] | None = None
        self._drained: asyncio.Event | None = None  # while the socket has not taken all that was written

    def on_change(self) -> None:
        """There is more input, or it has ended, or the socket has taken the output."""

    def on_end_of_input(self) -> None:
        """The client has stopped sending. It may still be reading."""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self.transport.set_write_buffer_limits(0)  # so that we hear of any write that is left waiting

    def connection_lost(self, error: Exception | None) -> None:
        self.input_has_ended = True
        self.wake_reader()
        if self._drained is not None:
            self._drained.set()  # and it stays, because that write has failed

    # Input.

    def data_received(self, data: bytes) -> None:
        if self.input_has_ended:  # TLS has said so, and yet more comes
            return
        if self.tls is not None:
            data = self._decrypt(self.tls, data)
        if len(self.input) + len(data) > _MOST_INPUT and self.input:
            self.hold_input()
        self.input += data
        self.wake_reader()
        self.on_change()
        if self.tls is not None and self.tls.client_has_ended:
            self.eof_received()

    def _decrypt(self, tls: Tls, data: bytes) -> bytes:
        try:
            data = tls.decrypt(data)
        except ssl.SSLError:  # such as a handshake that failed; the output tells the client why
            self.close()
            return b""
        self._write_encrypted(tls)
        return data

    def eof_received(self) -> bool:
        if not self.input_has_ended:
            self.input_has_ended = True
            self.wake_reader()
            self.on_end_of_input()
            self.on_change()
        return True  # the connection stays open for writing

    def leave(self, rest: bytes) -> None:
        """All the input but this has been taken."""
        self.input = rest
        if self._is_paused and len(rest) <= _MOST_INPUT and not self.transport.is_closing():
            self._is_paused = False
            self.transport.resume_reading()

    def hold_input(self) -> None:
        """Read no more from the socket until `leave`."""
        if not self._is_paused and not self.transport.is_closing():
            self._is_paused = True
            self.transport.pause_reading()

    def more_input(self) -> asyncio.Future[None]:
        """It ends when there is some, when there will be none, or on `wake_reader`."""
        self._more_input = asyncio.get_running_loop().create_future()
        return self._more_input

    def wake_reader(self) -> None:
        """End the wait for `more_input`, if there is one."""
        if self._more_input is not None:
            if not self._more_input.done():
                self._more_input.set_result(None)
            self._more_input = None

    # Output.

    def write(self, data: bytes) -> None:
        """Afterwards the socket has taken it, or we are behind, or the transport is closing."""
        if self.transport.is_closing():
            return
        if self.tls is None:
            self.transport.write(data)
        else:
            self.tls.queue(data)
            self._write_encrypted(self.tls)

    def _write_encrypted(self, tls: Tls) -> None:
        """For as long as the socket takes it."""
        try:
            while self._drained is None and not self.transport.is_closing() and (output := tls.next_output()):
                self.transport.write(output)
        except ssl.SSLError:
            self.transport.abort()

    def pause_writing(self) -> None:
        self._drained = asyncio.Event()

    def resume_writing(self) -> None:
        drained, self._drained = self._drained, None
        if self.tls is not None:
            self._write_encrypted(self.tls)
        if self._drained is not None or self.transport.is_closing():  # those who wait go on waiting
            self._drained = drained
        elif drained is not None:
            drained.set()
            asyncio.get_running_loop().call_soon(self.on_change)  # asyncio's transport must not be closed from here

    @property
    def is_behind(self) -> bool:
        """Whether the socket has yet to take some of what was written, or never will."""
        return self._drained is not None

    @property
    def unsent_size(self) -> int:
        return self.transport.get_write_buffer_size() + (self.tls.queued_size if self.tls else 0)

    @property
    def unread_size(self) -> int:
        """With what the system still has of it, so that this falls whenever the client takes some."""
        with suppress(OSError, ValueError):  # not every system tells
            in_system = fcntl.ioctl(self.transport.get_extra_info("socket").fileno(), termios.TIOCOUTQ, bytes(4))
            return self.unsent_size + int.from_bytes(in_system, sys.byteorder)
        return self.unsent_size

    async def drain(self) -> bool:
        """Wait until the socket has taken all that was written. False if it closes first."""
        drained = self._drained
        if drained is not None:
            await drained.wait()
        return drained is None or self._drained is not drained

    def end_output(self) -> None:
        """Tell the client that no more will come, and go on reading."""
        if not self.transport.is_closing():
            if self.tls is not None:
                self.transport.write(self.tls.goodbye())
                self.tls = None  # what still comes is only dropped
            with suppress(OSError, RuntimeError):  # the client may have reset the connection
                self.transport.write_eof()

    def close(self) -> None:
        """After a whole response."""
        if self.tls is not None and not self.transport.is_closing():
            self.transport.write(self.tls.goodbye())
        self.cut()

    def cut(self) -> None:
        """Close now, without waiting for a client that is not reading."""
        if self._drained is None:
            self.transport.close()
        else:
            self.transport.abort()
