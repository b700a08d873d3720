"""A request's head. llhttp parses it, strictly; a few harmless forms that it refuses are tidied first."""

import re
from functools import lru_cache

import httptools
from tornado.escape import parse_qs_bytes
from tornado.httputil import HTTPHeaders

from busserver.core.errors import Invalid, quoted
from busserver.core.limits import KB

LARGEST_HEAD = 64 * KB
find_end_of_head = re.compile(rb"\n\r?\n").search

_MOST_FIELDS = 1000
_LINE_END = re.compile(rb"\r?\n")
_WHOLE_URL = re.compile(r"(?i)https?://([^/?]*)/?(.*)")
_NOT_ASCII = re.compile(rb"[\x80-\xff]")


class Head:
    """What one request says before its body. `parse_head` makes it, and httptools calls its `on_` methods.

    It never changes afterwards, so requests can share it.
    """

    __slots__ = (
        "_target", "_values", "awaits_continue", "content_type", "headers", "host", "is_chunked", "keeps_alive",
        "length", "method", "query_arguments", "target", "version",
    )  # fmt: skip

    def __init__(self, raw: bytes) -> None:
        self._target = b""
        self._values: dict[bytes, bytes] = {}  # by the name in lower case
        parser = httptools.HttpRequestParser(self)
        try:  # noqa: SIM105 (`suppress` would cost every request a microsecond)
            parser.feed_data(raw)
        except httptools.HttpParserUpgrade:  # the route decides whether to take the offer; a body may still follow
            pass
        version, values = parser.get_http_version(), self._values
        if version not in ("1.1", "1.0"):
            raise Invalid(f"this server speaks HTTP/1.1, and the request is HTTP/{version}")
        target = self._target.decode("latin-1")
        if (query := target.partition("?")[2]).count("&") >= _MOST_FIELDS:
            raise Invalid(f"the query has more than {_MOST_FIELDS} fields")
        self.query_arguments = parse_qs_bytes(query, keep_blank_values=True) if query else {}
        self.host = values[b"host"].decode("latin-1") if b"host" in values else None
        if target[0] != "/" and (url := _WHOLE_URL.fullmatch(target)):  # as a client writes it for a proxy
            self.host, target = self.host and url[1], "/" + url[2]
        self.method, self.target, self.version = parser.get_method().decode(), target, "HTTP/" + version
        # llhttp knows this too, but has forgotten it by now if the request has no body.
        options = values[b"connection"].lower().replace(b",", b" ").split() if b"connection" in values else []
        self.keeps_alive = b"close" not in options if version == "1.1" else b"keep-alive" in options
        self.awaits_continue = version == "1.1" and values.get(b"expect", b"").lower() == b"100-continue"
        self.length = int(values.get(b"content-length", b"").lstrip(b"0") or 0)
        self.is_chunked = b"transfer-encoding" in values
        if self.is_chunked:
            self._check_encoding()
        self.content_type = values.pop(b"content-type", b"").decode("latin-1")
        self.headers = HTTPHeaders()
        for name, value in values.items():
            self.headers[name.decode()] = value.decode("latin-1")  # `add` would check again what llhttp has checked
        values.clear()

    def on_url(self, url: bytes) -> None:
        self._target += url

    def on_header(self, name: bytes, value: bytes) -> None:
        name, value = name.lower(), value.rstrip(b" \t")
        self._values[name] = self._values[name] + b"," + value if name in self._values else value

    def _check_encoding(self) -> None:
        if (encoding := self._values[b"transfer-encoding"].decode("latin-1")).lower() != "chunked":
            raise Invalid(f"Transfer-Encoding: {quoted(encoding)} is not supported")
        if b"content-length" in self._values:
            raise Invalid("a request has Content-Length or Transfer-Encoding, not both")


# A busy client's requests mostly have the same head. The listener empties this at each tick, so no password stays.
@lru_cache(256)
def parse_head(raw: bytes) -> Head:
    """From the request line up to and with the empty line. Raises `Invalid`."""
    try:
        return Head(raw)
    except httptools.HttpParserError:
        pass
    try:
        return Head(_tidied(raw))
    except httptools.HttpParserError as error:
        raise Invalid(f"not a valid HTTP request: {error}") from None


def _tidied(raw: bytes) -> bytes:
    """Small devices end lines with a bare LF, put UTF-8 into the URL as it is, or give the length twice."""
    request_line, *lines = _LINE_END.split(raw)[:-2]
    request_line = _NOT_ASCII.sub(lambda found: b"%%%02X" % found[0][0], request_line)
    others, lengths = [], []
    for line in lines:
        name, _, value = line.partition(b":")
        if name.lower() == b"content-length":
            lengths += [each.strip(b" \t") for each in value.split(b",")]
        else:
            others.append(line)
    if len(set(lengths)) > 1:
        raise Invalid("Content-Length: it is given more than once, with different values")
    return b"\r\n".join([request_line, *others, *[b"Content-Length: " + each for each in lengths[:1]], b"", b""])
