"""`/recv` and `/stream`."""

import asyncio
import math
from collections.abc import Awaitable
from copy import copy
from functools import partial

from busserver.core.errors import Invalid, Refusal, ShuttingDown, quoted
from busserver.core.messages.message import Gap
from busserver.core.reading.queue import LARGEST_RUN
from busserver.core.reading.reader import Delivery
from busserver.core.reading.run import Run
from busserver.web.declaring import Answer, Need, operation
from busserver.web.following import Following, error_fields, gap_notice
from busserver.web.schemas import ANYTHING, BSON, JSON

from .framing import BsonFraming, JsonFraming, with_arrival
from .schemas import BATCH
from .sessions import Session, Sessions

# After its latest message, a reply waits this long at most for more that is already being read from the store.
_GATHERING = 0.02
_ANSWERS = {200: Answer("Messages, in the form of the session's /open", {JSON: BATCH, BSON: ANYTHING})}


class Receiving(Following):
    """A request that reads a session. A session has one at a time: a new one ends the one before."""

    interface = "hmb"
    moves_a_position = True
    sessions: Sessions
    _notices: list[Gap]  # that were sent before, and may have been lost
    _shutting_down = False
    _holding = False  # the cursors have moved over messages that this response has yet to write
    _gathering = False  # and it has not begun to

    async def receive(self, sid: str, queue: str | None, seq: str | None) -> None:
        # If the server was busy, the client may have given up already. This lets the connection see that.
        await asyncio.sleep(0)
        session = self._session = self.sessions.enter(sid, self.bus)
        try:
            self._take_over(session, queue, seq)
            self._notices, self._has_news = [], False
            if queue is not None and session.gaps and session.resends_notices:
                self._notices, self._has_news = session.history.unconfirmed_notices()
            if session.reader.failure is not None:
                raise copy(session.reader.failure)
            self._framing = BsonFraming() if session.is_bson else JsonFraming()
            self.begin_following(session.reader, self._framing.content_type)
            await self.reply(session)
        finally:
            self.leave_session()
            self.sessions.leave(session)

    async def reply(self, session: Session) -> None:
        raise NotImplementedError

    def _take_over(self, session: Session, queue: str | None, seq: str | None) -> None:
        """End the request before this one, and go back to the last message that the client has."""
        if session.receiver is not None:
            session.receiver.stop()
            session.receiver.leave_session()
        if seq == "-1":
            session.history.restart(session.reader.subscriptions.values())
        elif queue is not None and seq is not None:
            if not (seq.isascii() and seq.isdigit() and len(seq) < 19):
                raise Invalid(f"seq: expected the number of the last message received, or -1, not {quoted(seq)}")
            if session.unwritten:
                session.history.undo_notices()
            subscriptions = session.reader.subscriptions
            session.history.resume(subscriptions.get(queue), int(seq), len(subscriptions) == 1)
        elif session.unwritten:
            session.history.undo_reply()
        session.receiver, session.unwritten = self, False

    def leave_session(self) -> None:
        """If the cursors have moved over messages that the socket has not taken, the next request goes back."""
        if self._session.receiver is self:
            self._session.receiver = None
            self._session.unwritten = self._holding and (self._gathering or self.behind)

    def shut_down(self) -> None:
        self._shutting_down = True
        self.stop()

    def _frame(self, deliveries: list[Delivery]) -> list[bytes]:
        record, pieces = self._session.history.record, []
        for subscription, start_seq, content in deliveries:
            record(subscription, start_seq, content)
            if self._notices:
                pieces += self._notices_again()
            if isinstance(content, Run):
                pieces += self._framing.run(self._with_arrival(content) if self._session.arrival else content)
                self.site.delivered += content.count
            elif self._session.gaps:
                pieces.append(self._framing.notice(gap_notice(content)))
        self._holding = self._holding or bool(pieces)
        return pieces

    def _with_arrival(self, run: Run) -> Run:
        as_bson = self._session.is_bson
        return run.shared((with_arrival, as_bson), partial(with_arrival, as_bson=as_bson))

    def _notices_again(self) -> list[bytes]:
        """At once for the first time, and after that only with something else, or the client would never rest."""
        notices, self._notices = self._notices, []
        return [self._framing.notice(gap_notice(gap)) for gap in notices]

    def heartbeat(self) -> bytes:
        return b"".join(self._notices_again()) + self._framing.notice({"type": "HEARTBEAT"})

    def error_notice(self, error: Refusal) -> bytes:
        return self._framing.notice(error_fields(error))

    def _ending(self, complete: bool) -> list[bytes]:
        notices = self._notices_again() if self._notices else []
        return [*notices, (self._framing.notice({"type": "EOF"}) if complete else b"") + self._framing.closing()]

    def on_written(self, size: int) -> None:
        self._session.received += size
        self._holding = False


class Stream(Receiving):
    """One reply that goes on until every subscription has ended."""

    path = "/{bus}/stream/{sid}[/{queue}/{seq}]"

    @operation(
        "stream streamAfter", "Sends a session's messages without end", Need.BUS_GRANT, _ANSWERS, ignores_unknown=True
    )
    def get(self, sid: str, queue: str | None, seq: str | None) -> Awaitable[None]:
        return self.receive(sid, queue, seq)

    async def reply(self, session: Session) -> None:
        self.flush()
        if self._notices:
            await self.send(self._notices_again())
        complete = await self.follow(session.heartbeat)
        if not self.behind:
            await self.send(self._ending(complete))

    def encode(self, deliveries: list[Delivery]) -> list[bytes]:
        self._session.history.begin_reply()
        return self._frame(deliveries)


class Recv(Receiving):
    """A long poll: it answers as soon as it has a message, with all that there is then."""

    path = "/{bus}/recv/{sid}[/{queue}/{seq}]"

    @operation(
        "receive receiveAfter", "Waits for a session's next messages", Need.BUS_GRANT, _ANSWERS, ignores_unknown=True
    )
    def get(self, sid: str, queue: str | None, seq: str | None) -> Awaitable[None]:
        return self.receive(sid, queue, seq)

    async def reply(self, session: Session) -> None:
        session.history.begin_reply()
        self._gathering = True
        pieces = await self._gather(session)
        if self.stopped:
            # What it had gathered is rolled back, for the request that follows.
            if self._shutting_down:
                raise ShuttingDown()
            self.finish(type(self._framing)().closing())
            return
        self._gathering = False
        pieces += self._ending(self.reader.ended)
        self.set_header("Content-Length", str(sum(map(len, pieces))))
        await self.send(pieces)

    async def _gather(self, session: Session) -> list[bytes]:
        reader, turns, now, size_left = self.reader, self.turns, self.site.clock.now, session.reply_size
        pieces = self._notices_again() if self._has_news else []
        turns.size, turns.is_patient = min(size_left, LARGEST_RUN), bool(pieces)
        turns.deadline = now() + (_GATHERING if pieces else session.heartbeat or math.inf)
        async for deliveries in turns:
            if deliveries and (more := self._frame(deliveries)):
                pieces += more
                size_left -= sum(map(len, more))
                turns.size, turns.is_patient, turns.deadline = min(size_left, LARGEST_RUN), True, now() + _GATHERING
            if pieces and (size_left <= 0 or not reader.busy or reader.failure or now() >= turns.deadline):
                break
            if now() >= turns.deadline and not (reader.ended or reader.failure):
                return [self.heartbeat()]
        return pieces
