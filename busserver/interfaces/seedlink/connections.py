"""What the connections of both ports share: who the client is, its clock, and bounded writes."""

import asyncio
import base64
import logging
import math
import ssl
from collections.abc import Iterable
from typing import ClassVar, NamedTuple

from busserver.core.errors import Refusal
from busserver.core.limits import KB
from busserver.core.reading.reader import Reader
from busserver.core.times import now_ms
from busserver.miniseed.records import WAVE
from busserver.site.access import Identity
from busserver.site.site import Site
from busserver.web.connections.accepted import Accepted, Admissions
from busserver.web.refusals import status_of

from .directory import Directory
from .info import Survey
from .info_forms import Peer
from .merged.timeline import Place, Timeline
from .transfer import Transfer
from .usage import Taker, UsageLog

log = logging.getLogger(__name__)

_LINGER = 2.0  # seconds
WRITE_SIZE = 128 * KB


class Shared(NamedTuple):
    """What the interface has for all its connections."""

    directory: Directory
    timeline: Timeline
    usage: UsageLog | None


class Conversation(Accepted):
    """One client, from connecting to closing. One task runs its `converse`, so its writes never mix.

    It is one of the site's followers, and so is listed, counted, checked at a reload and ended at a stop.
    """

    interface: ClassVar[str]
    address: str
    port: int

    def __init__(self, site: Site, shared: Shared, admissions: Admissions, tls: ssl.SSLContext | None) -> None:
        super().__init__(admissions, tls)
        self.site = site
        self.shared = shared
        self.transfer: Transfer | None = None  # once it is sent packets
        self.agent = ""  # the client's name for itself
        self.sent = 0  # packets
        self.reader = Reader(site.clock)
        self.created = now_ms()
        self.is_stopped = False
        self._revealed_at: int | None = None  # since when it may see stations that its transfer lacks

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
                while self.tls and not self.input and not self.input_has_ended:  # nothing can go before the handshake
                    await self.more_input()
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
        self.bus = self.site.buses.open(self.shared.timeline.bus.name, caller, caller.account(self.address))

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

    def may_see(self, queue: str) -> bool:
        is_readable = queue.startswith(WAVE) and self.bus.may_read(queue)
        return is_readable and self.shared.directory.allows(queue, self.address)

    def check_access(self, queues: list[str] | None = None) -> None:
        """Who may see these stations, or any, has changed."""
        following = self.reader.subscriptions
        followed = following if queues is None else [queue for queue in queues if queue in following]
        if self.caller.revoked or not all(map(self.may_see, followed)):
            self.stop()
        elif self.transfer and (queues is None or any(each not in following for each in queues)):
            self._revealed_at = self._revealed_at or now_ms()
            self.reader.interrupt()

    async def follow(self, transfer: Transfer, reader: Reader, place: Place | None = None) -> None:
        """From now on, `reader` is the connection's."""
        self.transfer, self.reader = transfer, reader
        await transfer.subscribe(self.bus, reader, place)
        if not all(map(self.may_see, reader.subscriptions)):  # a reload has come meanwhile
            self.stop()

    async def add_revealed(self) -> None:
        """For between two turns of the reader."""
        if self._revealed_at and self.transfer:
            since, self._revealed_at = self._revealed_at, None
            await self.transfer.add_revealed(self.bus, self.reader, since)

    def note_sent(self, packets: int, sizes: Iterable[tuple[str, int]]) -> None:
        """`sizes` are bytes by queue. They are looked at only if there is a usage log."""
        self.sent += packets
        self.site.delivered += packets
        if packets and self.shared.usage:
            self.shared.usage.add(Taker(self.interface, self.caller.name, self.address, self.agent), sizes)

    def _peers(self) -> list[Peer]:
        """As in /status: an admin sees every connection, and a user their own."""
        name, is_admin = self.caller.name, self.caller.grants.admin
        return [
            Peer(each.interface, each.address, each.port, each.created, each.agent, each.sent, each.reader)
            for each in self.site.followers
            if isinstance(each, Conversation)
            and (each is self or is_admin or (name is not None and each.caller.name == name))
        ]

    def survey(self) -> Survey:
        return Survey(self.site, self.bus, self.shared.directory, self.may_see, self._peers)
