"""`/send`: the start of a message's path."""

from collections.abc import Awaitable

from busserver.core.errors import Invalid, TooLarge
from busserver.core.grants import refusal
from busserver.core.limits import KB
from busserver.core.messages.intake import Intake
from busserver.core.messages.message import Draft
from busserver.core.messages.text import to_utf8

from .base import SessionUpload

_HEARTBEATS_SIZE = 4 * KB


class Send(SessionUpload):
    """It checks the whole batch, publishes it, and answers 204 once it is stored."""

    async def post(self, sid: str) -> None:
        session = self.sessions.enter(sid, self.bus)
        try:
            body = await self._body_if_allowed()
            session.sent += len(body)
            if not body:
                raise Invalid("the body is empty")
            drafts = await self._drafts(body, session.intake(self.site.hub.limits))
            key = self.idempotency_key(f"/{self.bus.name}/send?{self.request.query}", body)
            del body
            if drafts:
                await self.bus.publish(drafts, key, self.claim)
        finally:
            self.sessions.leave(session)
        self.set_status(204)

    def _drafts(self, body: bytes, intake: Intake) -> Awaitable[list[Draft]]:
        checker = self.site.hub.checker
        if self.is_bson(body):
            return checker.bson_drafts(self.claim, body, intake)
        return checker.drafts(self.claim, len(body), lambda: intake.json_batch(to_utf8(body, self.charset)))

    async def _body_if_allowed(self) -> bytes:
        """The queues are known only once the body is parsed. A caller who may write to none can send heartbeats."""
        if self.caller.grants.writes_in(self.bus.name):
            return await self.body()
        try:
            return await self.body(_HEARTBEATS_SIZE)
        except TooLarge:
            raise refusal(self.caller, "write to this bus") from None
