"""Routes that take a body: bounded in size, unzipped, and never parsed as a form."""

import hashlib
import re
import zlib

from busserver.core.errors import Invalid, TooLarge, quoted
from busserver.core.limits import KB
from busserver.core.messages.jsonio import dump_json

from .handler import Handler

# Bodies up to this size are bounded by the number of connections, and need no place in the budget.
_SMALL = 128 * KB
_GZIP = 16 + zlib.MAX_WBITS
_CHARSET = re.compile(r'charset\s*=\s*"?([^\s";]+)')


class _Unzipper:
    """One gzipped body, a piece at a time. It may be several gzip files, one after the other."""

    def __init__(self) -> None:
        self._stream = zlib.decompressobj(_GZIP)
        self._has_begun = False

    def unzip(self, piece: bytes, max_size: int) -> bytes:
        """It stops early once it has `max_size` bytes."""
        parts, self._has_begun = [], True
        try:
            while piece and max_size > 0:
                if self._stream.eof:
                    self._stream = zlib.decompressobj(_GZIP)
                parts.append(self._stream.decompress(piece, max_size))
                piece, max_size = self._stream.unused_data, max_size - len(parts[-1])
        except zlib.error:
            raise Invalid("the body is not valid gzip") from None
        return b"".join(parts)

    def check_end(self) -> None:
        if self._has_begun and not self._stream.eof:
            raise Invalid("the gzip body is cut short")


class Upload(Handler):
    """The route's method awaits `body`. Until it does, none of the body is read."""

    takes_body = True
    _reserved = 0  # of the site's budget for uploads

    async def body(self, limit: int | None = None) -> bytes:
        """Raises `TooLarge` past `limit`, which by default is `max_body`."""
        exchange, limit = self.exchange, limit or self.site.settings.max_body * KB
        unzipper = self._unzipper() if "Content-Encoding" in self.request.headers else None
        if exchange.length > limit:
            raise self._too_large()
        pieces, size, arrived = [], 0, 0
        while not exchange.body.is_complete:
            piece = await exchange.read()
            arrived += len(piece)
            pieces.append(unzipper.unzip(piece, limit - size + 1) if unzipper else piece)
            size += len(pieces[-1])
            if size > limit or arrived > 2 * limit:
                raise self._too_large()
            if size > _SMALL and not self._reserved:
                await self._reserve(limit if unzipper else exchange.length or limit)
        if unzipper:
            unzipper.check_end()
        return b"".join(pieces)

    def _unzipper(self) -> _Unzipper | None:
        encoding = self.request.headers["Content-Encoding"].lower()
        if encoding not in ("identity", "gzip", "x-gzip"):
            raise Invalid(f"Content-Encoding: {quoted(encoding)} is not supported; use gzip")
        return None if encoding == "identity" else _Unzipper()

    def _too_large(self) -> TooLarge:
        return TooLarge(f"the body is larger than {self.site.settings.max_body} KB (max_body, -p)")

    async def _reserve(self, size: int) -> None:
        """The socket is not read until the budget has space for the whole body."""
        await self.site.uploads.take(size)
        self._reserved = size

    def on_finish(self) -> None:
        if self._reserved:
            self.site.uploads.give(self._reserved)
            self._reserved = 0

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
