"""One SeedLink client's connection."""

import logging
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from busserver.core.errors import Refusal
from busserver.core.messages.message import Gap
from busserver.core.reading.following import Turns
from busserver.core.reading.reader import Delivery
from busserver.core.tasks import paced
from busserver.miniseed.records import WAVE
from busserver.site.site import Site
from busserver.web.connections.accepted import Admissions

from .connections import Conversation
from .directory import Directory
from .handshake import Begin, Describe, Handshake, Leave, SignIn, Step, next_line
from .info import Survey, answer
from .info_forms import Peer, error_4
from .packets import END, OK, error_line, frame, plain
from .repacking import Repacker
from .transfer import Transfer, station_pattern

log = logging.getLogger(__name__)

_WRITE_SIZE = 128 * 1024
_REQUESTS_AS_A_SUBSCRIPTION = 4  # stations and selectors, by their memory


class SeedLinkConnection(Conversation):
    """It takes commands until the handshake is over, and then sends packets, with INFO between them."""

    interface = "seedlink"

    def __init__(
        self, site: Site, bus_name: str, directory: Directory, repacker: Repacker, admissions: Admissions
    ) -> None:
        super().__init__(site, bus_name, admissions)
        self._directory = directory
        self._repacker = repacker
        self._handshake = Handshake(self._reserve, self._count_stations)
        self._transfer: Transfer | None = None
        self._has_ended = False  # END has been sent
        self._reserved = self._sent = 0
        self._has_complained = False

    def turn_away(self, refusal: Refusal) -> bytes:
        return error_line(refusal, 4, True)

    def may_see(self, queue: str) -> bool:
        return queue.startswith(WAVE) and self.bus.may_read(queue) and self._directory.allows(queue, self.address)

    def check_access(self) -> None:
        if self.caller.revoked or not all(map(self.may_see, self.reader.subscriptions)):
            self.stop()

    def _reserve(self) -> None:
        if self._reserved % _REQUESTS_AS_A_SUBSCRIPTION == 0:
            self.reader.on_close(self.bus.reserve_subscription())
        self._reserved += 1

    def _count_stations(self, pattern: str) -> int:
        matches = station_pattern(pattern).match
        return sum(1 for queue in self.bus.known_queues() if matches(queue) and self.may_see(queue))

    async def converse(self) -> None:
        """Commands are taken before the transfer, between its packets, and after its end."""
        if not await self._take_commands_until(lambda: self._transfer is not None):
            return
        with suppress(Refusal):  # SeedLink has no way to say why a transfer fails
            if await self._send_packets():
                self._has_ended = True
                self.start_clock()
                await self.send(END)
                await self._take_commands_until(lambda: False)

    async def _take_commands_until(self, is_done: Callable[[], bool]) -> bool:
        """False if the connection is to end."""
        while not self.transport.is_closing() and await self._take_commands():
            if is_done():
                return True
            if self.input_has_ended and not self._has_a_line():
                break
            await self.reader.wait_until()
        return False

    async def _send_packets(self) -> bool:
        """Whether the transfer has come to its end."""
        reader = self.reader
        async for deliveries in Turns(reader, _WRITE_SIZE, whole_runs=True):
            if not await self._deliver(deliveries) or (self.input and not await self._take_commands()):
                return False
            del deliveries  # a waiting reader holds no messages
            if self.input_has_ended and not (reader.busy or reader.ended or self._has_a_line()):
                return False
        return True

    def _has_a_line(self) -> bool:
        try:
            return bool(self.input) and next_line(self.input, 0) is not None
        except Refusal:
            return True

    async def _take_commands(self) -> bool:
        """Those that have arrived whole. False if the connection is to end."""
        input, at = self.input, 0
        try:
            async for _ in paced(range(len(input))):
                if (found := next_line(input, at)) is None:
                    break
                line, at = found
                if line and not await self._take_step(self._handshake.take(line)):
                    return False
        except Refusal as refusal:  # an endless line, or a transfer that cannot begin
            self._complain(refusal)
            self.write(self._handshake.error(refusal))
            return False
        self.leave(self.input[at:])
        return True

    async def _take_step(self, step: Step) -> bool:
        handshake = self._handshake
        if not handshake.has_begun:
            self.start_clock()
        if handshake.refusal and not (handshake.has_begun and handshake.version == 3):  # slinktool adds an END
            self._complain(handshake.refusal)
        match step:
            case Leave():
                self.write(step.last_words)
                return False
            case _ if self._has_ended:
                return True
            case Begin():
                self.stop_clock()
                self._transfer = Transfer(handshake.version, list(handshake.requests.values()), self.may_see)
                await self._transfer.subscribe(self.bus, self.reader)
                self.check_access()  # a reload may have come meanwhile
                return True
            case SignIn():
                return await self.send(await self._signed_in(step))
            case Describe():
                return await self._describe(step)
            case _ if handshake.refusal and handshake.has_begun and handshake.version == 4:
                return await self.send(error_4(self._survey().server, handshake.refusal))
        return await self.send(step)

    def _complain(self, refusal: Refusal) -> None:
        """After BATCH a client is told nothing, so the operator is; once for each connection."""
        self.count(refusal)
        if not self._has_complained and self._handshake.requests:
            self._has_complained = True
            log.warning("a SeedLink command from %s was refused: %s", self.address, plain(refusal).decode())

    async def _signed_in(self, credentials: SignIn) -> bytes:
        try:
            await self.sign_in(*credentials)
        except Refusal as refusal:
            self.count(refusal)
            return self._handshake.error(refusal)
        return OK

    async def _describe(self, question: Describe) -> bool:
        """The answer is made whole under a reservation on the budget, so the client must take it in good time."""
        with self.bus.reserve() as reservation:
            content = await answer(self._survey(), self._handshake.version, question, reservation)
            self.start_clock()
            is_sent = await self.send(content)
        if self._transfer is not None:
            self.stop_clock()
        return is_sent

    def _survey(self) -> Survey:
        return Survey(self.site, self.bus, self._directory, self.may_see, self._peers)

    def _peers(self) -> list[Peer]:
        """As in /status: an admin sees every connection, and a user their own."""
        name, is_admin = self.caller.name, self.caller.grants.admin
        return [
            Peer(each.address, each.port, each.created, each._handshake.agent, each._sent, each.reader)
            for each in self.site.followers
            if isinstance(each, SeedLinkConnection)
            and (each is self or is_admin or (name is not None and each.caller.name == name))
        ]

    async def _deliver(self, deliveries: list[Delivery]) -> bool:
        assert self._transfer is not None
        output: list[bytes] = []
        for subscription, _, run in deliveries:
            if isinstance(run, Gap):  # SeedLink can only show it as a jump in the numbers
                continue
            queue = subscription.queue.id.name
            selection = self._transfer.selection_for(queue)
            pieces, count = run.shared(selection, partial(frame, queue, selection))
            self._sent += count
            self.site.delivered += count
            if len(pieces) == 1 and isinstance(pieces[0], bytes):
                output.append(pieces[0])
                continue
            async for piece in paced(pieces):
                if not isinstance(piece, bytes):
                    piece = piece.framed(await self._repacker.records(piece, self.bus.account))
                output.append(piece)
        return await self.send(b"".join(output))
