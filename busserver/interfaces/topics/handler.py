"""`/{bus}/stream`: signing in, the client's commands, and keeping the session's record."""

import asyncio
import math
import secrets
from contextlib import suppress
from functools import partial
from typing import Any

from busserver.core.errors import Forbidden, Invalid, Refusal, Unauthenticated, quoted
from busserver.core.limits import MB
from busserver.core.messages.message import Draft
from busserver.core.names import check_queue
from busserver.core.publishing.checking import checked
from busserver.site.credentials import hash_token
from busserver.site.options import integer
from busserver.web.declaring import Need
from busserver.web.sockets import NORMAL, POLICY, Socket

from . import frames
from .frames import InvalidToken, TimedOut
from .records import Records
from .session import SocketSession
from .targets import RESERVED, Target, split_topic

_MOST_RETAINED = 10_000
_SAVE_DELAY = 0.25
_SAVE_AT_LEAST = 24 * 3600  # so that a session in use never looks unused
# A record made while connected skips this many ids, so that after a crash none means two messages.
_SPARE_IDS = 100_000


class TopicSocket(Socket):
    """One connection. Once its client has signed in, it holds that token's `SocketSession`, and saves its record."""

    path = "/{bus}/stream"
    needs = Need.NOTHING  # the token comes in the first message
    interface = "socket"
    _session: SocketSession | None = None
    _token_hash = ""
    _claim = (0, "")
    _could_read = False  # anything in the bus, when the grants were last checked
    _save_at = math.inf
    _retired: "asyncio.Task[None] | None" = None

    records: Records

    def admitted(self) -> None:
        # The client's commands and the deliveries take turns with the session.
        self._turn = asyncio.Lock()

    @property
    def max_message_size(self) -> int:
        return super().max_message_size if self._session else min(MB, super().max_message_size)

    async def serve(self) -> None:
        now = self.site.clock.now
        deadline = now() + self.site.settings.socket_auth_timeout
        while (session := self._session) is None:
            if now() >= deadline:
                return self._end(POLICY, TimedOut("stream/auth did not come in time"))
            await self.reader.wait_until(deadline)
        self.reader.is_kept_open = True  # for the subscriptions to come
        async for deliveries in session.turns:
            if not self.is_open:
                break
            async with self._turn:
                await session.step(deliveries)
                if now() >= self._save_at:
                    await self._save()
            del deliveries  # a waiting reader holds no messages
            self.site.delivered, session.delivered = self.site.delivered + session.delivered, 0
            session.turns.deadline = min(self._save_at, session.unacked.next_due)

    async def opened(self) -> None:
        if self.url_token:
            try:
                await self._sign_in(self.url_token)
            except Refusal as refusal:
                await self.send(frames.error(refusal))

    async def take(self, frame: str | bytes) -> None:
        request = frames.ClientFrame()
        try:
            if not await self._publish(frame, request):
                await self._obey(request.topic, request.body)
            elif request.message_id is not None:
                await self.send(frames.control("delivery_ack", {"message_id": request.message_id}))
        except Refusal as refusal:
            await self.send(frames.error(refusal, request.message_id))

    async def _publish(self, frame: str | bytes, request: frames.ClientFrame) -> bool:
        """False if the frame is a command."""
        try:
            drafts = await checked(self.reservation, len(frame), partial(self._read, frame, request))
            if drafts:
                await self.bus.publish(drafts)
            return bool(drafts)
        finally:
            self.reservation.release()

    def _read(self, frame: str | bytes, request: frames.ClientFrame) -> list[Draft]:
        """Fill in the request. Returns its message, unless it is a command. This may run in a thread."""
        fields = frames.parse(frame, self.site.settings)
        request.topic, request.message_id = fields["topic"], integer(fields, "message_id")
        if self._session is None and request.topic != "stream/auth":
            raise Unauthenticated("send stream/auth first")
        if request.topic.partition("/")[0] == RESERVED:
            request.body = frames.command_body(fields.get("body"))
            return []
        queue, topic = split_topic(request.topic)
        self.bus.check_write(check_queue(queue))
        return [
            self.intake("socket").message({"type": "MSG", "queue": queue, "topic": topic, "data": fields.get("body")})
        ]

    async def _obey(self, topic: str, body: Any) -> None:
        if topic == "stream/auth":
            return await self._sign_in(_object(body).get("access_token"))
        if (session := self._session) is None:  # another server's connection has just taken it
            return
        if topic == "stream/delivery_ack":
            if (acknowledged := integer(_object(body), "message_id")) is None:
                raise Invalid("message_id: it is required in the body")
            if session.acknowledge(acknowledged):
                self._save_soon()
        elif topic in ("stream/subscribe", "stream/unsubscribe"):
            target = Target(
                _object(body).get("target_topic"), integer(body, "messages_retained", 0, _MOST_RETAINED) or 0
            )
            async with self._turn:
                if not self.is_open:
                    return
                if topic == "stream/subscribe":
                    await session.subscribe(target)
                else:
                    await session.unsubscribe(target)
                self._save_soon()
                await self._save()
                await self.send(frames.control(topic.removeprefix("stream/") + "_ack", {"target_topic": target.text}))
        else:
            raise Invalid(f"topic: {quoted(topic)} is not a command that a client sends")

    async def _sign_in(self, token: object) -> None:
        if not isinstance(token, str) or not token:
            raise Invalid("access_token: expected a string")
        token_hash = hash_token(token)
        if self._session is not None:
            if token_hash != self._token_hash:
                raise Invalid("this connection has a session already; open another for another token")
            return await self.send(frames.control("auth_ack", {}))
        if (caller := self.site.access.of_token_hash(token_hash)) is None:
            raise InvalidToken("the access token is not valid")
        if not caller.grants.any_in(self.bus.name):
            raise Forbidden(f"the user {quoted(caller.name)} may not use this bus")
        self.charge_connection(caller.account(self.address))
        self.caller, self._token_hash = caller, token_hash
        self.bus = self.site.buses.open(self.bus.name, caller, caller.account(self.address))
        self.reservation.release()
        self.reservation = self.bus.reserve()
        async with self._turn:
            await self._take_over()
            await self.send(frames.control("auth_ack", {}))
        self.reader.interrupt()

    async def _take_over(self) -> None:
        key = (self.bus.name, self._token_hash)
        while (earlier := self.records.connected.setdefault(key, self)) is not self:
            await asyncio.wait([earlier.give_way()])
        try:
            await self.records.watch_other_servers(self.bus.name)
            record = await self.records.load(*key)
            session = SocketSession(self.bus, self.reader, record, self.site.settings.socket_resend, self.send)
            await session.resume()
            self._claim = (record.claim[0] + 1, secrets.token_hex(4))
            await self.records.save(self.bus.name, self._token_hash, session.record(self._claim, _SPARE_IDS))
        except Refusal:
            self.reader.close()
            del self.records.connected[key]
            raise
        self._session, self._save_at = session, self.site.clock.now() + _SAVE_AT_LEAST
        self.check_access()

    def _save_soon(self) -> None:
        if self._save_at > (soon := self.site.clock.now() + _SAVE_DELAY):
            self._save_at = soon
            self.reader.interrupt()

    async def _save(self, spare_ids: int = _SPARE_IDS) -> None:
        if self._session is not None and not self.caller.revoked:
            record, self._save_at = self._session.record(self._claim, spare_ids), self.site.clock.now() + _SAVE_AT_LEAST
            await self.records.save(self.bus.name, self._token_hash, record)

    def give_way(self) -> "asyncio.Task[None]":
        self.close(NORMAL, "another connection has this token")
        return self._retire()

    def notice_claim(self, claim: tuple[int, str]) -> None:
        if self._session is not None and claim > self._claim:
            self._session = None  # it is not ours to save
            self.close(NORMAL, "another connection has this token")
        elif claim < self._claim:  # the connection that this one replaced wrote late
            self._save_soon()

    def _retire(self) -> "asyncio.Task[None]":
        """Save the session for the last time, and give it up."""

        async def retire() -> None:
            async with self._turn:
                if self.records.connected.get(key := (self.bus.name, self._token_hash)) is self:
                    with suppress(Refusal):
                        await self._save(spare_ids=0)
                    del self.records.connected[key]
                self.reader.close()

        if self._retired is None:
            self._task.cancel()
            self._retired = asyncio.ensure_future(retire())
        return self._retired

    def on_close(self) -> None:
        if self._token_hash:
            self._retire()

    def shut_down(self) -> None:
        super().shut_down()
        self._retire()

    def check_access(self) -> None:
        if self._session is None:
            return
        if self.caller.revoked:
            self._end(POLICY, InvalidToken("the access token was revoked"))
        elif not self._has_its_grants(self._session):
            self._end(POLICY, Forbidden("a grant that this connection uses was taken away"))

    def _has_its_grants(self, session: SocketSession) -> bool:
        grants, could_read = self.caller.grants, self._could_read
        self._could_read = grants.reads_in(self.bus.name)
        if session.targets.wildcards and could_read and not self._could_read:
            return False
        return grants.any_in(self.bus.name) and all(map(self.bus.may_read, self.reader.subscriptions))

    def _end(self, code: int, reason: Refusal) -> None:
        self.write_frames(frames.error(reason))
        self.close(code, str(reason))


def _object(body: Any) -> dict[str, Any]:
    if not isinstance(body, dict):
        raise Invalid(f"body: expected an object, not {quoted(body)}")
    return body
