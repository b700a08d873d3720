"""A request, as Tornado's handlers have it."""

from functools import lru_cache

from tornado.httputil import HTTPHeaders, HTTPInputError, HTTPServerRequest, RequestStartLine

from busserver.core.errors import Invalid, quoted

from .exchange import Exchange
from .head import Head


class HttpRequest(HTTPServerRequest):
    """It has the attributes that Tornado documents and our routes use, and skips the work on all the others."""

    def __init__(self, head: Head, exchange: Exchange) -> None:
        self.method, self.uri, self.version = head.method, head.target, head.version
        self.headers, self.connection = head.headers, exchange
        self.remote_ip, _, self.protocol = exchange.context
        self.host = _checked_host(head.host, head.version)
        self.path, _, self.query = head.target.partition("?")
        self.query_arguments = head.query_arguments.copy()

    def _parse_body(self) -> None:
        """A route reads its body from the exchange, and never as a form."""


@lru_cache(256)
def _checked_host(host: str | None, version: str) -> str:
    """By Tornado's rules."""
    headers = HTTPHeaders() if host is None else HTTPHeaders(Host=host)
    try:
        return HTTPServerRequest(start_line=RequestStartLine("GET", "/", version), headers=headers).host
    except (HTTPInputError, ValueError) as error:
        raise Invalid(f"not a valid HTTP request: {quoted(str(error), 100)}") from None
