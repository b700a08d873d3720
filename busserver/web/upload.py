"""Routes that take a body: bounded in size, unzipped, and never parsed as a form."""

import hashlib
import re
import zlib
from collections.abc import Iterator

from busserver.core.errors import Invalid, Refusal, quoted
from busserver.core.limits import KB, past_limit
from busserver.core.messages.jsonio import dump_json
from busserver.core.publishing.budget import Reservation
from busserver.core.tasks import paced

from .handler import Handler

_GZIP = 16 + zlib.MAX_WBITS
_ZIPPED_AT_ONCE, _UNZIPPED_AT_ONCE = 16 * KB, 256 * KB
_CHARSET = re.compile(r'charset\s*=\s*"?([^\s";]+)')


def _unzipped(body: bytearray) -> Iterator[bytes]:
    """A piece at a time. The body may be several gzip files, one after the other."""
    stream = zlib.decompressobj(_GZIP)
    try:
        for at in range(0, len(body), _ZIPPED_AT_ONCE):
            rest, piece = bytes(body[at : at + _ZIPPED_AT_ONCE]), b""
            while rest or (len(piece) == _UNZIPPED_AT_ONCE and not stream.eof):
                if stream.eof:
                    stream = zlib.decompressobj(_GZIP)
                piece = stream.decompress(rest, _UNZIPPED_AT_ONCE)
                rest = stream.unused_data if stream.eof else stream.unconsumed_tail
                yield piece
    except zlib.error:
        raise Invalid("the body is not valid gzip") from None
    if body and not stream.eof:
        raise Invalid("the gzip body is cut short")


class Upload(Handler):
    """The route's method awaits `body`. Until it does, none of the body is read.

    From then until the request is answered, `reservation` is its part of the budget.
    """

    takes_body = True
    reservation: Reservation

    async def body(self, limit: int | None = None) -> bytes:
        """Raises `TooLarge` past `limit`, which by default is `max_body`."""
        exchange, limit = self.exchange, limit or self.site.settings.max_body * KB
        is_zipped = "Content-Encoding" in self.request.headers and self._is_zipped()
        if exchange.length > limit:
            raise self._too_large()
        reservation = self.reservation = self.bus.reserve()
        first = await exchange.read()
        if exchange.body.is_complete and not is_zipped and len(first) <= limit and reservation.try_cover(len(first)):
            return first
        body = bytearray(first)  # a list of pieces would take many times the size of a body that trickles in
        del first
        while True:
            if len(body) > (2 * limit if is_zipped else limit):
                raise self._too_large()
            if not reservation.try_cover(len(body)):
                await exchange.wait_for_room(reservation, len(body))
            if exchange.body.is_complete:
                return await self._unzip(body, limit) if is_zipped else bytes(body)
            body += await exchange.read()

    async def _unzip(self, body: bytearray, limit: int) -> bytes:
        """Only once it is whole, so that an upload which stalls holds no more than it has sent."""
        unzipped = bytearray()
        async for piece in paced(_unzipped(body)):
            unzipped += piece
            if len(unzipped) > limit:
                raise self._too_large()
            await self.reservation.cover(len(body) + len(unzipped))
        return bytes(unzipped)

    def _is_zipped(self) -> bool:
        encoding = self.request.headers["Content-Encoding"].lower()
        if encoding not in ("identity", "gzip", "x-gzip"):
            raise Invalid(f"Content-Encoding: {quoted(encoding)} is not supported; use gzip")
        return encoding != "identity"

    def _too_large(self) -> Refusal:
        return past_limit("max_body", f"the body is larger than {self.site.settings.max_body} KB")

    def on_finish(self) -> None:
        if "reservation" in self.__dict__:
            self.reservation.release()

    def content_type(self) -> tuple[str, str | None]:
        """The media type in lower case, and the charset if one is declared."""
        media, _, parameters = self.exchange.content_type.lower().partition(";")
        charset = _CHARSET.search(parameters) if parameters else None
        return media.strip(), charset[1] if charset else None

    def idempotency_key(self, url: str, body: bytes) -> bytes | None:
        """A repeat has the same key, user, URL and body. Anything else is a new request."""
        if "Idempotency-Key" not in self.request.headers or not (key := self.request.headers["Idempotency-Key"]):
            return None
        digest = hashlib.sha256(dump_json([key, self.caller.name, url]))
        digest.update(body)
        return digest.digest()[:16]


def is_json(media: str) -> bool:
    return media in ("application/json", "text/json") or media.endswith("+json")
