"""A bus of another server, for `busserver relay`."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial

import msgspec

from busserver.client.protocol import BusError, HttpRequest
from busserver.client.transport import Transport
from busserver.core.clock import Clock

from ..peer import Peer, connected
from .destination import Ask
from .older import OlderServer
from .requests import Answer, Request, pack


class RemoteReceiver:
    """Each round finds out what the server is, since it may have been upgraded."""

    check_interval = 2.0

    def __init__(self, transport: Transport, clock: Clock) -> None:
        self._transport = transport
        self._clock = clock

    @asynccontextmanager
    async def connected(self) -> AsyncIterator[Ask]:
        async with connected(self._transport, self._clock) as peer:
            yield partial(_ask, peer) if "relay" in peer.extensions else OlderServer(peer).ask


async def _ask(peer: Peer, request: Request, documents: bytes) -> Answer:
    headers = {"Content-Type": "application/octet-stream"}
    body = await peer.call(HttpRequest("POST", "relay", pack(request, documents), headers))
    try:
        return msgspec.json.decode(body, type=Answer)
    except msgspec.DecodeError:
        raise BusError(f"{peer.url}: the answer to /relay is not a busserver's") from None
