"""One SeedLink client's connection."""

import logging
import ssl
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import repeat

from busserver.core.errors import Refusal
from busserver.core.reading.following import Turns
from busserver.core.reading.reader import Delivery
from busserver.core.reading.run import Run
from busserver.core.tasks import paced
from busserver.site.site import Site
from busserver.web.connections.accepted import Admissions

from .connections import WRITE_SIZE, Conversation, Shared
from .handshake import Begin, Describe, Handshake, Leave, SignIn, Step, next_line
from .info import answer
from .info_forms import error_4
from .merged.merge import Merge
from .packets import END, OK, Piece, SeedLinkFramer, error_line, frame, joined, plain, size_of
from .repacking import Repacker
from .transfer import Transfer

log = logging.getLogger(__name__)

_REQUESTS_AS_A_SUBSCRIPTION = 4  # stations and selectors, by their memory
_RELAY = "busserver/"  # how its name begins


class SeedLinkConnection(Conversation):
    """It takes commands until the handshake is over, and then sends packets, with INFO between them."""

    interface = "seedlink"

    def __init__(
        self, site: Site, shared: Shared, repacker: Repacker, admissions: Admissions, tls: ssl.SSLContext | None
    ) -> None:
        super().__init__(site, shared, admissions, tls)
        self._repacker = repacker
        self._handshake = Handshake(self._reserve)
        self._has_ended = False  # END has been sent
        self._reserved = 0
        self._has_complained = False

    def turn_away(self, refusal: Refusal) -> bytes:
        return error_line(refusal, 4, True)

    def _reserve(self) -> None:
        if self._reserved % _REQUESTS_AS_A_SUBSCRIPTION == 0:
            self.reader.on_close(self.bus.reserve_subscription())
        self._reserved += 1

    async def converse(self) -> None:
        """Commands are taken before the transfer, between its packets, and after its end."""
        if not await self._take_commands_until(lambda: self.transfer is not None):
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
        async for deliveries in Turns(reader, WRITE_SIZE, whole_runs=True):
            pieces = self._merged(reader) if isinstance(reader, Merge) else self._framed(deliveries)
            if not await self._deliver(pieces) or (self.input and not await self._take_commands()):
                return False
            del deliveries, pieces  # a waiting reader holds no messages
            await self.add_revealed()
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
        self.agent = handshake.agent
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
                await self._begin()
                return True
            case SignIn():
                return await self.send(await self._signed_in(step))
            case Describe():
                return await self._describe(step)
            case _ if handshake.refusal and handshake.has_begun and handshake.version == 4:
                return await self.send(error_4(self.survey().server, handshake.refusal))
        return await self.send(step)

    async def _begin(self) -> None:
        self.stop_clock()
        version, requests = self._handshake.version, list(self._handshake.requests.values())
        transfer, reader = Transfer(version, requests, self.may_see, self.shared.timeline), self.reader
        if transfer.has_wildcard:
            # The relay keeps each station's number, and proves it against those in INFO.
            has_stamps = version == 4 and not self.agent.startswith(_RELAY)
            reader = Merge(
                self.shared.timeline, partial(_framer, transfer, has_stamps), self.admissions.unsent.turn_size
            )
            reader.on_close(self.reader.close)  # that one has what the handshake has reserved
        await self.follow(transfer, reader)
        for request in transfer.unknown[:1]:
            log.warning(
                "a SeedLink client at %s resumes %s after a packet that is not here, so it may get many records again",
                self.address,
                request.stations,
            )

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
            content = await answer(self.survey(), self._handshake.version, question, reservation)
            self.start_clock()
            is_sent = await self.send(content)
        if self.transfer is not None:
            self.stop_clock()
        return is_sent

    def _framed(self, deliveries: list[Delivery]) -> list[Piece]:
        assert self.transfer is not None
        output: list[Piece] = []
        for subscription, _, run in deliveries:
            if isinstance(run, Run):  # SeedLink can only show a gap as a jump in the numbers
                queue = subscription.queue.id.name
                selection = self.transfer.selection_for(queue)
                pieces, count = run.shared(selection, partial(frame, queue, selection))
                self.note_sent(count, zip(repeat(queue), map(size_of, pieces)))
                output += pieces
        return output

    def _merged(self, merge: Merge) -> list[Piece]:
        packets = merge.next_packets(WRITE_SIZE)
        self.note_sent(len(packets), ((queue, size_of(piece)) for _, piece, queue in packets))
        return [piece for _, piece, _ in packets]

    async def _deliver(self, pieces: list[Piece]) -> bool:
        match joined(pieces):
            case [bytes(ready)]:
                return await self.send(ready)
        output = []
        async for piece in paced(pieces):
            if not isinstance(piece, bytes):
                piece = piece.framed(await self._repacker.records(piece, self.bus.account))
            output.append(piece)
        return await self.send(b"".join(output))


def _framer(transfer: Transfer, has_stamps: bool, queue: str) -> SeedLinkFramer:
    return SeedLinkFramer(transfer.selection_for(queue), has_stamps and transfer.is_under_wildcard(queue))
