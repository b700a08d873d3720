"""Accepting connections, with or without TLS, up to a limit."""

import asyncio
import socket
import ssl
import time
from collections.abc import Callable
from typing import Any

from tornado.netutil import add_accept_handler
from tornado.web import Application

from busserver.core.tasks import detached
from busserver.site.site import Site

from .connection import Connection
from .exchange import Peer

# Connections past the limit are told so. This many more may be open while they are.
_MOST_REFUSED = 64


class Listener:
    """The server owns it. It has every open connection, and keeps their clocks."""

    def __init__(self, application: Application, site: Site, tls: ssl.SSLContext | None) -> None:
        self.application = application
        self.site = site
        self.tls = tls  # for new connections; a reload replaces it
        self.limit = site.settings.max_connections
        self._served: set[Connection] = set()
        self._refused: dict[Connection, None] = {}  # oldest first
        self._opening: dict[Connection, asyncio.Task[None]] = {}  # those without a transport yet
        self._listening: list[tuple[socket.socket, Callable[[], None]]] = []

    def start(self, sockets: list[socket.socket]) -> None:
        self._listening = [(each, add_accept_handler(each, self._accept)) for each in sockets]

    def _accept(self, accepted: socket.socket, address: Any) -> None:
        peer = Peer(address[0], address[1], "https" if self.tls else "http")
        if len(self._served) < self.limit:
            connection = Connection(self, peer)
            self._served.add(connection)
        else:
            if len(self._refused) >= _MOST_REFUSED:
                self._close(next(iter(self._refused)))
            connection = Connection(self, peer, f"the server has {self.limit} connections (max_connections)")
            self._refused[connection] = None
        self._opening[connection] = task = detached(self._open(connection, accepted))
        task.add_done_callback(lambda _: self._after_opening(connection, accepted))

    async def _open(self, connection: Connection, accepted: socket.socket) -> None:
        patience = self.site.settings.request_timeout if self.tls else None
        await asyncio.get_running_loop().connect_accepted_socket(
            lambda: connection, accepted, ssl=self.tls, ssl_handshake_timeout=patience
        )

    def _after_opening(self, connection: Connection, accepted: socket.socket) -> None:
        task = self._opening.pop(connection)
        if task.cancelled() or task.exception():  # such as a handshake that failed
            self.forget(connection)
            accepted.close()

    def forget(self, connection: Connection) -> None:
        self._served.discard(connection)
        self._refused.pop(connection, None)

    def _close(self, connection: Connection) -> None:
        self.forget(connection)
        if not (connection in self._opening and self._opening[connection].cancel()) and connection.is_made:
            connection.transport.abort()

    def check_clocks(self) -> None:
        now = time.monotonic()
        for connection in [each for each in (*self._served, *self._refused) if each.deadline <= now]:
            connection.time_out()

    @property
    def connections(self) -> int:
        return len(self._served)

    @property
    def is_answering(self) -> bool:
        """Whether any request has arrived whole, and is not answered yet."""
        return any(each.exchange is not None and each.exchange.body.is_complete for each in self._served)

    def stop_accepting(self) -> None:
        for listening, remove_handler in self._listening:
            remove_handler()
            listening.close()

    async def close_all(self) -> None:
        for connection in [*self._served, *self._refused]:
            self._close(connection)
        for _ in range(3):  # so that their handlers hear of it, and end
            await asyncio.sleep(0)
