"""A socket's bytes, in and out, with a bound on each direction."""

import asyncio
from typing import cast

from busserver.core.limits import KB

# With this much waiting to be taken, the socket is not read.
_MOST_INPUT = 64 * KB


class Wire(asyncio.Protocol):
    """The part of a `Connection` that knows nothing of HTTP. asyncio calls its methods that have no docstring."""

    __slots__ = ("_drained", "_is_paused", "_more_input", "input", "input_has_ended", "transport")

    def __init__(self) -> None:
        self.input = b""  # has arrived, and has not been taken
        self.input_has_ended = False
        self.transport: asyncio.Transport
        self._is_paused = False
        self._more_input: asyncio.Future[None] | None = None
        self._drained: asyncio.Event | None = None  # while the socket has not taken all that was written

    def on_change(self) -> None:
        """There is more input, or it has ended, or the socket has taken the output."""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self.transport.set_write_buffer_limits(high=1, low=0)  # so that we hear of any write that is left waiting

    def data_received(self, data: bytes) -> None:
        if len(self.input) + len(data) > _MOST_INPUT and self.input and not self._is_paused:
            self._is_paused = True
            self.transport.pause_reading()
        self.input += data
        self.wake_reader()
        self.on_change()

    def eof_received(self) -> bool:
        self.input_has_ended = True
        self.wake_reader()
        self.on_change()
        return self.transport.can_write_eof()  # the client may still be reading, except over TLS

    def connection_lost(self, error: Exception | None) -> None:
        self.input, self.input_has_ended = b"", True
        self.wake_reader()
        if self._drained is not None:
            self._drained.set()  # and it stays, because that write has failed

    def pause_writing(self) -> None:
        self._drained = asyncio.Event()

    def resume_writing(self) -> None:
        if self._drained is not None:
            self._drained.set()
            self._drained = None
            self.on_change()

    def leave(self, rest: bytes) -> None:
        """All the input but this has been taken."""
        self.input = rest
        if self._is_paused and len(rest) <= _MOST_INPUT and not self.transport.is_closing():
            self._is_paused = False
            self.transport.resume_reading()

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

    def write(self, data: bytes) -> None:
        """Afterwards the socket has taken it, or we are behind, or the transport is closing."""
        if not self.transport.is_closing():
            self.transport.write(data)

    @property
    def is_behind(self) -> bool:
        """Whether the socket has yet to take some of what was written, or never will."""
        return self._drained is not None

    async def drain(self) -> bool:
        """Wait until the socket has taken all that was written. False if it closes first."""
        drained = self._drained
        if drained is not None:
            await drained.wait()
        return drained is None or self._drained is not drained

    def cut(self) -> None:
        """Close now, without waiting for a client that is not reading."""
        if self._drained is None:
            self.transport.close()
        else:
            self.transport.abort()
