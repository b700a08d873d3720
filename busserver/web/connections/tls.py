"""TLS for one connection, on bytes in memory.

asyncio's own TLS transport hides what a reader's position depends on. It does not say whether the socket has
taken a write, or that a write has failed, and it closes as soon as the client has stopped sending.
"""

import ssl
from collections import deque
from contextlib import suppress

from busserver.core.limits import KB

# OpenSSL's buffers never shrink, so they are given this much at a time.
_SLICE = 64 * KB


class Tls:
    """A `Wire` owns it. The handshake happens within the first calls of `decrypt`."""

    def __init__(self, context: ssl.SSLContext) -> None:
        self.client_has_ended = False  # it has said that it will send no more
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._session = context.wrap_bio(self._incoming, self._outgoing, server_side=True)
        self._unencrypted: deque[memoryview] = deque()

    def decrypt(self, data: bytes) -> bytes:
        """Raises `ssl.SSLError`. Afterwards there may be output, such as a part of the handshake."""
        pieces = []
        for at in range(0, len(data), _SLICE):
            self._incoming.write(memoryview(data)[at : at + _SLICE])
            with suppress(ssl.SSLWantReadError):
                while piece := self._session.read(_SLICE):
                    pieces.append(piece)
                self.client_has_ended = True
                break
        return b"".join(pieces)

    def queue(self, data: bytes) -> None:
        """It is encrypted only as the socket takes it, so readers of one large message do not each hold a copy."""
        self._unencrypted.append(memoryview(data))

    @property
    def queued_size(self) -> int:
        return sum(map(len, self._unencrypted))

    def next_output(self) -> bytes:
        """Nothing once all that was queued has been given out. Raises `ssl.SSLError`."""
        while self._unencrypted and not self._outgoing.pending:
            data = self._unencrypted.popleft()
            if len(data) > _SLICE:
                self._unencrypted.appendleft(data[_SLICE:])
            if data:
                self._session.write(data[:_SLICE])
        return self._outgoing.read()

    def goodbye(self) -> bytes:
        """The output that says that no more will come. We do not wait for the client to say the same."""
        with suppress(ssl.SSLError):
            self._session.unwrap()
        return self._outgoing.read()
