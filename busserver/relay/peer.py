"""An HTTP server on either side of a relay."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

from busserver.client.asynchronous import AsyncDriver
from busserver.client.protocol import BusError, HttpRequest, HttpResponse, Retries, get_json, open_session
from busserver.client.transport import Transport
from busserver.core.clock import Clock

from .silence import watching


class Peer(AsyncDriver):
    """Its connections last for one round. No request is tried again: a failure ends the round."""

    def __init__(self, transport: Transport, clock: Clock) -> None:
        super().__init__(transport)
        self.url = transport.url
        self.software = ""
        self.extensions: list[str] = []
        self._clock = clock

    async def request(self, request: HttpRequest) -> HttpResponse:
        """An error says which of the two servers it is from."""
        async with watching(self.url, self._clock) as silence:
            response = await self.request_with_progress(request, silence.broken)
        if response.status and not response.ok:
            error = response.error()
            raise BusError(f"{self.url}: {error}", 503 if response.session_lost else error.status, error.code)
        return response

    async def call(self, request: HttpRequest) -> bytes:
        return await self.run(Retries(0).call(request))

    async def get_json(self, path: str, key: str | None) -> dict[str, Any]:
        return await self.run(get_json(path, key, 0))

    async def open(self, fields: dict[str, Any]) -> dict[str, Any]:
        return await self.run(open_session(fields, Retries(0)))


@asynccontextmanager
async def connected(transport: Transport, clock: Clock) -> AsyncIterator[Peer]:
    peer = Peer(transport, clock)
    try:
        features = await peer.get_json("features", None)
        peer.software, peer.extensions = str(features.get("software")), features.get("extensions") or []
        yield peer
    finally:
        await peer.http.aclose()
