"""What the connections of both ports share: who the client is, its clock, and bounded writes."""

import asyncio
import base64
import logging
import math
from typing import ClassVar

from busserver.core.errors import Refusal
from busserver.core.reading.reader import Reader
from busserver.core.times import now_ms
from busserver.site.access import Identity
from busserver.site.site import Site
from busserver.web.connections.accepted import Accepted, Admissions
from busserver.web.refusals import status_of

log = logging.getLogger(__name__)

_LINGER = 2.0  # seconds


class Conversation(Accepted):
    """One client, from connecting to closing. One task runs its `converse`, so its writes never mix.

    It is one of the site's followers, and so is listed, counted, checked at a reload and ended at a stop.
    """

    interface: ClassVar[str]
    address: str
    port: int

    def __init__(self, site: Site, bus_name: str, admissions: Admissions) -> None:
        super().__init__(admissions, None)
        self.site = site
        self.reader = Reader(site.clock)
        self.created = now_ms()
        self.is_stopped = False
        self._bus_name = bus_name

    async def converse(self) -> None:
        raise NotImplementedError

    def turn_away(self, refusal: Refusal) -> bytes:
        """What a client is sent if there is no place for it."""
        raise NotImplementedError

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self.address, self.port, *_ = transport.get_extra_info("peername") or ("", 0)  # it has none after a reset
        self._become(self.site.access.of_address(self.address))
        self.start_clock()
        self._task = asyncio.ensure_future(self._run(self.admissions.admit(self, self.bus.account)))

    async def _run(self, why_not: Refusal | None) -> None:
        self.site.followers.add(self)
        try:
            if why_not:
                self.count(why_not)
                self.write(self.turn_away(why_not))
            else:
                await self.converse()
        except Exception:
            log.exception("a fault in a %s connection", self.interface)
        finally:
            self.site.followers.discard(self)
            self.reader.close()
        await self._linger()

    async def _linger(self) -> None:
        """To close with unread input would reset the connection, and the client might lose our last bytes."""
        self.deadline = self.site.clock.now() + _LINGER
        if not self.is_stopped and await self.drain():
            self.end_output()
            while not self.input_has_ended:
                self.leave(b"")
                await self.more_input()
        self.cut()

    def connection_lost(self, error: Exception | None) -> None:
        super().connection_lost(error)
        self.reader.interrupt()

    def on_change(self) -> None:
        self.reader.interrupt()

    def _become(self, caller: Identity) -> None:
        self.admissions.charge(self, caller.account(self.address))
        self.caller = caller
        self.bus = self.site.buses.open(self._bus_name, caller, caller.account(self.address))

    async def sign_in(self, user: str, password: str) -> None:
        """If it raises, the caller stays who it was."""
        basic = "Basic " + base64.b64encode(f"{user}:{password}".encode()).decode()
        access = self.site.access
        self._become(access.recognise(basic, self.address) or await access.verify(basic, self.address))

    def count(self, refusal: Refusal) -> None:
        self.site.refusals[status_of(type(refusal))] += 1

    def start_clock(self) -> None:
        self.deadline = self.site.clock.now() + self.site.settings.request_timeout

    def stop_clock(self) -> None:
        self.deadline = math.inf

    async def send(self, data: bytes) -> bool:
        """Returns once the socket has taken it, or False if it never will."""
        if data:
            self.also_holds = len(data) + self.reader.fetched_size
            self.write(data)
        return (not self.is_behind or await self.drain()) and not self.transport.is_closing()

    def stop(self) -> None:
        self.is_stopped = True
        self.cut()

    def shut_down(self) -> None:
        self.stop()

    def check_access(self) -> None:
        if self.caller.revoked:
            self.stop()
