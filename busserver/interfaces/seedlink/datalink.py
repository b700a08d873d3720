"""One DataLink client's connection. Most are feeders; `datalink_reading` has the commands of those that read."""

import asyncio
import ssl

from busserver.core.errors import Invalid, Refusal, Unavailable, Unsupported, quoted
from busserver.core.grants import refusal
from busserver.core.messages.intake import Intake
from busserver.core.messages.message import Draft, size_in_flight
from busserver.core.publishing.budget import Reservation
from busserver.core.retrying import Backoff
from busserver.core.tallies import Tally
from busserver.core.tasks import paced
from busserver.miniseed.records import read_record
from busserver.site.site import Site
from busserver.web.connections.accepted import Admissions

from . import frames
from .connections import Conversation, Shared
from .datalink_reading.commands import READING_COMMANDS, Reading
from .feeding import store_each
from .frames import Frame, next_frame

_MOST_AT_ONCE = 500  # frames


class DataLinkConnection(Conversation):
    """It stores together the records that have arrived together, and answers each in its turn."""

    interface = "datalink"

    def __init__(
        self, site: Site, shared: Shared, refused: Tally, admissions: Admissions, tls: ssl.SSLContext | None
    ) -> None:
        super().__init__(site, shared, admissions, tls)
        self._reading = Reading(self)
        self._refused = refused
        self._intake = Intake("datalink", site.settings)
        self._is_storing = False

    def turn_away(self, refusal: Refusal) -> bytes:
        return frames.error(refusal)

    @property
    def is_answering(self) -> bool:
        return self._is_storing

    def shut_down(self) -> None:
        """What is being stored is still acknowledged."""
        self.is_stopped = True
        self.wake_reader()
        self.reader.interrupt()

    @property
    def _may_write(self) -> bool:
        return self.caller.grants.writes_in(self.bus.name)

    async def converse(self) -> None:
        try:
            while not self.is_stopped:
                with self.bus.reserve() as reservation:
                    if not (some := await self._next_frames(reservation)):
                        return
                    self._is_storing = True
                    answers = await self._take(some, reservation)
                self.write(answers)
                self._is_storing = False
                if self.is_behind:
                    self.start_clock()
                if some[-1].words[0] == "BYE" or not await self.send(b""):
                    return
                if some[-1].words[0] == "STREAM":
                    self.stop_clock()
                    if not await self._reading.stream(frames.identity(self._may_write)):
                        return
                if self.input:  # there would be no wait for the next frames, in which others could be served
                    await asyncio.sleep(0)
                # A slow station is silent for long. If we closed, a write that asks for no answer would be lost.
                self.stop_clock() if self._may_write else self.start_clock()
        except Refusal as error:
            self.count(error)
            self.write(frames.error(error))
        finally:
            self._is_storing = False

    async def _next_frames(self, reservation: Reservation) -> list[Frame]:
        """Several writes, or several other commands; none if no more will come."""
        gathered, needed = b"", 1
        while not self.is_stopped:
            if len(gathered) + len(self.input) >= needed:
                input = gathered + self.input
                some, end, needed = _whole_frames(input)
                if some:
                    self.leave(input[end:])
                    return some
                if not gathered:  # the rest of a frame must come in good time
                    self.start_clock()
            if self.input:
                gathered += self.input
                self.leave(b"")
                await reservation.cover(len(gathered))
            elif self.input_has_ended:
                break
            else:
                await self.more_input()
        return []

    async def _take(self, some: list[Frame], reservation: Reservation) -> bytes:
        self.stop_clock()
        if some[0].words[0] == "WRITE":
            return await self._write(some, reservation)
        answers = []
        for frame in some:
            try:
                answers.append(await self._command(frame, reservation))
            except Refusal as error:
                self.count(error)
                answers.append(frames.error(error))
        return b"".join(answers)

    async def _command(self, frame: Frame, reservation: Reservation) -> bytes:
        match frame.words:
            case ["ID", *agent]:
                self.agent = " ".join(agent)
                return frames.identity(self._may_write)
            case ["AUTH", "USERPASS", *_]:
                user, _, password = frame.data.decode(errors="replace").partition("\r")
                await self.sign_in(user, password)
                self.check_access()  # it may have begun to read as another
                return frames.ok()
            case ["AUTH", *_]:
                raise Unsupported("the only type of AUTH is USERPASS")
            case ["BYE" | "STREAM", *_]:
                return b""
            case [command, *_] if command in READING_COMMANDS:
                return await self._reading.answer(frame, reservation, self._may_write)
        raise Unsupported(f"{quoted(frame.words[0])} is not a command of DataLink")

    async def _write(self, writes: list[Frame], reservation: Reservation) -> bytes:
        checked = [self._draft(writes[0])] if len(writes) == 1 else [self._draft(each) async for each in paced(writes)]
        drafts = [each for each in checked if isinstance(each, Draft)]
        # A feeder that waits for answers hears of a failure, and can send again. For another, we try again.
        stored = iter(
            await self._store(drafts, reservation, is_patient=not all(each.wants_an_answer for each in writes))
        )
        answers = []
        for frame, draft in zip(writes, checked, strict=True):
            outcome = next(stored) if isinstance(draft, Draft) else draft
            if isinstance(outcome, Refusal):
                self.count(outcome)
                self._refused.add(f"{self.address} ({str(outcome)[:100]!a})", 1)
            if frame.wants_an_answer:
                answers.append(frames.error(outcome) if isinstance(outcome, Refusal) else frames.ok(outcome))
        return b"".join(answers)

    def _draft(self, frame: Frame) -> Draft | Refusal:
        try:
            if not self._may_write:
                raise refusal(self.caller, "write to this bus")
            draft = self._intake.message(read_record(frame.data).fields())
            self.bus.check_write(draft.queue)
        except Refusal as error:
            return error
        return draft

    async def _store(self, drafts: list[Draft], reservation: Reservation, is_patient: bool) -> list[int | Refusal]:
        clock, backoff = self.site.clock, Backoff(first=0.5, longest=1.0)
        while drafts:
            try:
                await reservation.cover_whole(size_in_flight(drafts))
                return await store_each(self.bus, drafts)
            except Unavailable as error:
                if not is_patient or self.is_stopped or self.transport.is_closing():
                    return [error] * len(drafts)
            await clock.sleep(backoff.pause(clock.now()))
        return []


def _go_together(earlier: Frame, later: Frame) -> bool:
    """Nothing follows BYE, and the answers to AUTH and to reading may take long, or be large."""
    commands = {earlier.words[0], later.words[0]}
    return commands == {"WRITE"} or commands.isdisjoint(("WRITE", "AUTH", "BYE", *READING_COMMANDS))


def _whole_frames(input: bytes) -> tuple[list[Frame], int, int]:
    """Those at its start that can be taken together, where they end, and how long it must be to hold another."""
    some: list[Frame] = []
    end = needed = 0
    while end < len(input) and len(some) < _MOST_AT_ONCE:
        try:
            frame, needed = next_frame(input, end)
        except Invalid:
            if some:  # they are stored first
                break
            raise
        if frame is None or (some and not _go_together(some[-1], frame)):
            break
        some.append(frame)
        end = needed
    return some, end, needed
