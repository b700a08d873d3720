"""`/send`: the start of a message's path."""

from collections import Counter, defaultdict
from collections.abc import Awaitable, Iterator
from itertools import count

from busserver.core.errors import Invalid, TooLarge
from busserver.core.grants import refusal
from busserver.core.limits import KB
from busserver.core.messages.intake import Intake
from busserver.core.messages.message import Draft
from busserver.core.messages.text import to_utf8
from busserver.core.names import QueueId
from busserver.core.publishing.checking import checked, checked_bson
from busserver.core.storage.store import LeftOut, Numbers
from busserver.core.tasks import paced
from busserver.web import schemas
from busserver.web.declaring import Answer, Need, json_answer, operation
from busserver.web.schemas import (
    ANYTHING,
    BSON,
    JSON,
    any_of,
    array,
    fields,
    mapping,
    one_or_many,
    or_null,
    text,
    whole,
)

from .base import SessionUpload
from .schemas import NEW_MESSAGE

_HEARTBEATS_SIZE = 4 * KB


class Send(SessionUpload):
    """It checks the whole batch, publishes it, and answers 204 once it is stored."""

    path = "/{bus}/send/{sid}"

    @operation(
        "send",
        "Publishes a batch, to any queues",
        Need.BUS_GRANT,
        {204: Answer("It is stored")} | json_answer("The same, with Prefer", fields({"seq": array(or_null(whole()))})),
        headers=schemas.IDEMPOTENCY_KEY
        | {"Prefer": text("Asks for the messages' numbers", enum=["return=representation"])},
        body={JSON: any_of(one_or_many(NEW_MESSAGE), mapping(NEW_MESSAGE)), BSON: ANYTHING},
        ignores_unknown=True,
    )
    async def post(self, sid: str) -> None:
        session = self.sessions.enter(sid, self.bus)
        try:
            body = await self._body_if_allowed()
            session.sent += len(body)
            if not body:
                raise Invalid("the body is empty")
            intake = Intake(session.cid, self.site.settings, session.keep_sender)
            drafts = await self._drafts(body, intake)
            key = self.idempotency_key(f"/{self.bus.name}/send?{self.request.query}", body)
            del body
            numbers, left_out = self._numbers_if_wanted(drafts), LeftOut()
            if drafts:
                await self.bus.publish(drafts, key, numbers, left_out=left_out)
        finally:
            self.sessions.leave(session)
        if intake.transcoded or intake.escaped:
            self._report_mended(intake)
        if left_out.repeats:
            self.set_header("Busserver-Repeats", left_out.repeats)
        if numbers is None:
            return self.set_status(204)
        indexes = defaultdict[str, Iterator[int]](count)  # in each queue's batch
        self.send_json({"seq": [numbers.get((each.queue, next(indexes[each.queue]))) async for each in paced(drafts)]})

    def _numbers_if_wanted(self, drafts: list[Draft]) -> Numbers | None:
        """It is asked for with a header, which any other server passes over."""
        headers = self.request.headers
        if "Prefer" not in headers or "return=representation" not in headers["Prefer"].lower():
            return None
        return {} if all(draft.seq is None for draft in drafts) else None

    def _report_mended(self, intake: Intake) -> None:
        counters = self.site.buses.counters
        for tally, queues in ((counters.transcoded, intake.transcoded), (counters.escaped, intake.escaped)):
            for queue, messages in Counter(queues).items():
                tally.add(QueueId(self.bus.name, queue), messages)
            tally.log_if_due()

    def _drafts(self, body: bytes, intake: Intake) -> Awaitable[list[Draft]]:
        if self.is_bson(body):
            return checked_bson(self.reservation, body, intake)
        return checked(self.reservation, len(body), lambda: intake.json_batch(to_utf8(body, self.charset)))

    async def _body_if_allowed(self) -> bytes:
        """The queues are known only once the body is parsed. A caller who may write to none can send heartbeats."""
        if self.caller.grants.writes_in(self.bus.name):
            return await self.body()
        try:
            return await self.body(_HEARTBEATS_SIZE)
        except TooLarge:
            raise refusal(self.caller, "write to this bus") from None
