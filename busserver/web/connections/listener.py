"""Accepting connections, up to a limit."""

import asyncio
import socket
import ssl
from collections.abc import Callable

from busserver.core.errors import Refusal
from busserver.core.shares import Quota, share_of
from busserver.site.site import Site

from .accepted import Accept, Accepted
from .connection import Connection
from .head import parse_head
from .request import HttpRequest
from .unsent import Unsent

BACKLOG = 4096
# Connections past the limit are told so. This many more may be open while they are.
_MOST_REFUSED = 64


class Listener:
    """The server owns it. It has every open connection, and keeps their clocks."""

    def __init__(
        self, serve: Callable[[HttpRequest], None], site: Site, tls: ssl.SSLContext | None, limit: int
    ) -> None:
        self.serve = serve
        self.site = site
        self.tls = tls  # for new connections; a reload replaces it
        self.limit = limit
        self.unsent = Unsent(site.settings, site.clock)
        self._quota = Quota(limit, site.settings.max_share, "connections", "max_connections")
        # Where descriptors lower the limit, a caller keeps the share that the settings give, but for a little room.
        little_room = (limit - self._quota.share) // 5
        self._quota.share = min(share_of(site.settings.max_connections, site.settings.max_share), limit - little_room)
        self._served: set[Accepted] = set()
        self._refused: dict[Accepted, None] = {}  # oldest first
        self._servers: list[asyncio.Server] = []

    async def start(self, sockets: list[socket.socket], accept: Accept | None = None, is_tls: bool = False) -> None:
        """`accept` makes each connection of a port that is not for HTTP."""
        listen = asyncio.get_running_loop().create_server

        def make() -> Accepted:
            return accept(self, self.tls if is_tls else None) if accept else Connection(self, self.tls)

        for each in sockets:
            self._servers.append(await listen(make, sock=each, backlog=BACKLOG))

    def admit(self, connection: Accepted, account: str) -> Refusal | None:
        try:
            self._quota.check(account)
        except Refusal as refusal:
            if len(self._refused) >= _MOST_REFUSED:
                self._drop(next(iter(self._refused)))
            self._refused[connection] = None
            return refusal.with_traceback(None)
        connection.account = account
        self._served.add(connection)
        self._quota.add(account, 1)
        return None

    def charge(self, connection: Accepted, account: str) -> None:
        if connection in self._served and account != connection.account:
            self._quota.check_share(account)
            self._quota.add(connection.account, -1)
            self._quota.add(account, 1)
            connection.account = account

    def forget(self, connection: Accepted) -> None:
        if connection in self._served:
            self._served.remove(connection)
            self._quota.add(connection.account, -1)
        self._refused.pop(connection, None)
        self.unsent.remove(connection)

    def _drop(self, connection: Accepted) -> None:
        self.forget(connection)
        connection.transport.abort()

    def check_clocks(self) -> None:
        self.unsent.make_room()
        parse_head.cache_clear()
        now = self.site.clock.now()
        for connection in [each for each in (*self._served, *self._refused) if each.deadline <= now]:
            connection.time_out()

    @property
    def connections(self) -> int:
        return len(self._served)

    @property
    def is_answering(self) -> bool:
        return any(each.is_answering for each in self._served)

    def stop_accepting(self) -> None:
        for server in self._servers:
            server.close()

    async def close_all(self) -> None:
        for connection in [*self._served, *self._refused]:
            self._drop(connection)
        for _ in range(3):  # so that their handlers hear of it, and end
            await asyncio.sleep(0)
