"""Routes that take a body: bounded in size, unzipped, and never parsed as a form."""

import hashlib
import re
import zlib
from collections.abc import Awaitable

from tornado.web import stream_request_body

from busserver.core.errors import Invalid, NotFound, Refusal, TooLarge, Unavailable, quoted
from busserver.core.limits import KB, MB
from busserver.core.messages.jsonio import dump_json

from .handler import Handler, Need

# A client that is still sending may lose an early answer to a reset. So up to this much is read and dropped first.
_DISCARDED = 64 * MB
# Bodies up to this size are bounded by the number of connections, and need no place in the budget.
_SMALL = 128 * KB
_GZIP = 16 + zlib.MAX_WBITS
_CHARSET = re.compile(r'charset\s*=\s*"?([^\s";]+)')


@stream_request_body
class Upload(Handler):
    """It gathers the body as that arrives. The route's method then takes it from `body`."""

    _refusal: Refusal | None = None
    _unzip: "zlib._Decompress | None" = None
    _size = _reserved = _arrived = 0
    _closed = False

    def admitted(self) -> None:
        headers = self.request.headers
        self._chunks: list[bytes] = []
        self._limit = self.site.settings.max_body * KB
        self._set_transport_limit()
        if "Content-Encoding" in headers and (encoding := headers["Content-Encoding"].lower()) != "identity":
            if encoding not in ("gzip", "x-gzip"):
                raise Invalid(f"Content-Encoding: {quoted(encoding)} is not supported; use gzip")
            self._unzip = zlib.decompressobj(_GZIP)
        if self._declared() > self._limit:
            raise self._too_large()

    def _set_transport_limit(self) -> None:
        # Past its own limit Tornado gives a bare 400. Ours comes first.
        self.request.connection.set_max_body_size(2**62)  # type: ignore[union-attr]

    def _declared(self) -> int:
        length = self.request.headers.get("Content-Length", "")
        return int(length[:19]) if length.isdecimal() else 0

    def _too_large(self) -> TooLarge:
        return TooLarge(f"the body is larger than {self.site.settings.max_body} KB (max_body, -p)")

    def refuse(self, error: Refusal) -> None:
        if "Expect" in self.request.headers or self._declared() > _DISCARDED:
            raise error
        self._set_transport_limit()
        self._fail(error)

    def _raise_refusal(self, **path: str | None) -> None:
        assert self._refusal is not None
        raise self._refusal

    def _fail(self, error: Refusal) -> None:
        self._chunks = []
        self._release()
        self._refusal = error
        # Once the body has ended, the refusal runs in place of the route's method.
        setattr(self, (self.request.method or "").lower(), self._raise_refusal)

    def data_received(self, chunk: bytes) -> Awaitable[None] | None:
        self._arrived += len(chunk)
        if self._refusal is None:
            try:
                self._keep(self._unzipped(chunk) if self._unzip else chunk)
            except Refusal as error:
                self._fail(error)
            else:
                return self._reserve() if self._size > _SMALL and not self._reserved else None
        if self._arrived > self.site.settings.max_body * KB + _DISCARDED:
            self.send_error(exc_info=(None, self._refusal, None))
            self.on_connection_close()
        return None

    def _keep(self, chunk: bytes) -> None:
        self._size += len(chunk)
        if self._size > self._limit:
            raise self._too_large()
        self._chunks.append(chunk)

    def _unzipped(self, chunk: bytes) -> bytes:
        assert self._unzip is not None
        if self._arrived > 2 * self._limit:
            raise self._too_large()
        parts, size_left = [], self._limit - self._size + 1
        try:
            while chunk and size_left > 0:
                if self._unzip.eof:  # a gzip file may be several, one after the other
                    self._unzip = zlib.decompressobj(_GZIP)
                parts.append(self._unzip.decompress(chunk, size_left))
                chunk, size_left = self._unzip.unused_data, size_left - len(parts[-1])
        except zlib.error:
            raise Invalid("the body is not valid gzip") from None
        return b"".join(parts)

    async def _reserve(self) -> None:
        """Stop reading the socket until there is room for the whole body."""
        size = (not self._unzip and self._declared()) or self._limit
        try:
            await self.site.uploads.take(size)
        except Unavailable as error:
            self._fail(error)
        else:
            self._reserved = size
            if self._closed:
                self._release()

    def _release(self) -> None:
        if self._reserved:
            self.site.uploads.give(self._reserved)
            self._reserved = 0

    def on_connection_close(self) -> None:
        super().on_connection_close()
        self._closed, self._chunks = True, []
        self._release()

    def on_finish(self) -> None:
        self._release()

    def body(self) -> bytes:
        if self._unzip and not self._unzip.eof and self._arrived:
            raise Invalid("the gzip body is cut short")
        chunks, self._chunks = self._chunks, []
        return b"".join(chunks)

    def content_type(self) -> tuple[str, str | None]:
        """The media type in lower case, and the charset if one is declared."""
        media, _, parameters = self.request.headers.get("Content-Type", "").lower().partition(";")
        charset = _CHARSET.search(parameters) if parameters else None
        return media.strip(), charset[1] if charset else None

    def idempotency_key(self, url: str, body: bytes) -> bytes | None:
        """A repeat has the same key, user, URL and body. Anything else is a new request."""
        if "Idempotency-Key" not in self.request.headers or not (key := self.request.headers["Idempotency-Key"]):
            return None
        digest = hashlib.sha256(dump_json([key, self.caller.name, url]))
        digest.update(body)
        return digest.digest()[:16]


class NoSuchRoute(Upload):
    """An `Upload`, so that a body sent to a mistyped URL is read, and its sender gets the answer."""

    needs = Need.NOTHING

    def admitted(self) -> None:
        raise NotFound(f"no such route: {quoted(self.request.path, 100)}; a bus's routes are like /BUS/pub/QUEUE")


def is_json(media: str) -> bool:
    return media in ("application/json", "text/json") or media.endswith("+json")
