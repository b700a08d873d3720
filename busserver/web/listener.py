"""Tornado's HTTP server, with a bound on connections and on the time that a request takes to arrive."""

import ssl
import time
from collections.abc import Awaitable
from itertools import takewhile
from typing import Any

from tornado import httputil
from tornado.http1connection import HTTP1ServerConnection
from tornado.httpserver import HTTPServer
from tornado.iostream import IOStream
from tornado.web import Application

from busserver.core.limits import KB, MB
from busserver.site.site import Site

# Connections past the limit are told so. This many more may be open while they are.
OVERFLOW = 64
_OVERFLOW_PATIENCE = 1.0


def _answer(status: str, cause: str) -> bytes:
    head = f"HTTP/1.1 {status}\r\nContent-Type: text/plain\r\nContent-Length: {len(cause) + 1}\r\nConnection: close\r\n"
    return f"{head}Retry-After: 1\r\n\r\n{cause}\n".encode()


class _Timed(httputil.HTTPMessageDelegate):
    """Notes when a request's head, and then its body, began to be waited for."""

    def __init__(
        self, inner: httputil.HTTPMessageDelegate, stream: IOStream, waiting: dict[IOStream, tuple[float, bool]]
    ) -> None:
        self._inner = inner
        self._stream = stream
        self._waiting = waiting
        waiting.pop(stream, None)
        waiting[stream] = (time.monotonic(), False)

    def headers_received(self, start_line: Any, headers: httputil.HTTPHeaders) -> Awaitable[None] | None:
        self._waiting.pop(self._stream, None)
        self._waiting[self._stream] = (time.monotonic(), True)
        return self._inner.headers_received(start_line, headers)

    def data_received(self, chunk: bytes) -> Awaitable[None] | None:
        return self._inner.data_received(chunk)

    def finish(self) -> None:
        self._waiting.pop(self._stream, None)
        self._inner.finish()

    def on_connection_close(self) -> None:
        self._inner.on_connection_close()


class Listener(HTTPServer):
    def initialize(self, application: Application, site: Site, tls: ssl.SSLContext | None) -> None:  # type: ignore[override]
        # A route that takes a body raises the first limit for itself. A socket's frame passes through the buffer whole.
        super().initialize(
            application, ssl_options=tls, max_body_size=256 * KB, max_buffer_size=2 * site.settings.max_body * KB + MB
        )
        # Tornado would set a timer for each request, and close without a word. `sweep` does neither.
        self.conn_params.header_timeout = None
        self.limit = site.settings.max_connections
        self._site = site
        self._waiting: dict[IOStream, tuple[float, bool]] = {}  # oldest first
        self._refused: dict[IOStream, float] = {}

    @property
    def connections(self) -> int:
        # Tornado forgets a connection when it becomes a WebSocket.
        return len(self._connections) + len(self._site.sockets)

    def handle_stream(self, stream: IOStream, address: tuple[Any, ...]) -> None:
        if self.connections < self.limit:
            super().handle_stream(stream, address)
            return
        self._site.refusals[503] += 1
        if len(self._refused) >= OVERFLOW:
            self._refused.pop(oldest := next(iter(self._refused)))
            oldest.close()
        # Closing with the request unread would reset the connection, and could discard the answer.
        self._refused[stream] = time.monotonic()
        stream.write(_answer("503 Service Unavailable", f"the server has {self.limit} connections (max_connections)"))

    def start_request(self, server_conn: object, request_conn: httputil.HTTPConnection) -> httputil.HTTPMessageDelegate:
        assert isinstance(server_conn, HTTP1ServerConnection)
        return _Timed(super().start_request(server_conn, request_conn), server_conn.stream, self._waiting)

    def on_close(self, server_conn: object) -> None:
        assert isinstance(server_conn, HTTP1ServerConnection)
        self._waiting.pop(server_conn.stream, None)
        super().on_close(server_conn)

    def sweep(self) -> None:
        now, timeout = time.monotonic(), self._site.settings.request_timeout
        for stream, (_, begun) in list(takewhile(lambda item: item[1][0] < now - timeout, self._waiting.items())):
            del self._waiting[stream]
            if not stream.closed() and (begun or stream._read_buffer_size):  # otherwise it is merely idle
                self._site.refusals[408] += 1
                stream.write(
                    _answer(
                        "408 Request Timeout", f"the request took more than {timeout:g} s to arrive (request_timeout)"
                    )
                )
            stream.close()
        for stream in [stream for stream, since in self._refused.items() if since < now - _OVERFLOW_PATIENCE]:
            del self._refused[stream]
            stream.close()

    @property
    def answering(self) -> int:
        """Requests that have arrived whole and are not answered yet."""
        return len(self._connections) - len(self._waiting)
