"""`/open`: making a session, with a subscription for each queue that it names."""

import asyncio
import secrets
from typing import Any

import bson

from busserver.core.errors import Invalid, Refusal, quoted
from busserver.core.messages.bsonio import load_bson
from busserver.core.messages.jsonio import load_json
from busserver.core.messages.text import to_utf8
from busserver.core.names import check_queue, check_text
from busserver.core.reading.subscription import Options, Subscription
from busserver.core.tasks import slices
from busserver.core.times import format_ms
from busserver.site.options import LONGEST_WAIT, boolean, integer, parse_options
from busserver.web.handler import BSON

from .base import QUEUES_AT_ONCE, SessionUpload
from .sessions import Session

_RECV_LIMIT = 1024


class Open(SessionUpload):
    """The session that it makes outlives the request."""

    async def post(self) -> None:
        body = await self.body()
        is_bson = self.is_bson(body)
        fields = self._fields(body, is_bson)
        session = self._session(fields, is_bson)
        wanted = {} if fields.get("queue") is None else fields["queue"]
        if not isinstance(wanted, dict):
            raise Invalid(f"queue: expected an object from queue name to options, not {quoted(wanted)}")
        if len(wanted) > self.site.settings.max_queues + 1:
            raise Invalid(f"queue: a session has at most {self.site.settings.max_queues} queues (max_queues)")
        if any("\0" in name for name in wanted):
            raise Invalid("queue: a name holds a NUL character")
        outcomes = await self._subscribe_all(wanted)
        self.sessions.add(session)
        session.sent += len(body)
        answers: dict[str, Any] = {}
        for name, outcome in outcomes.items():
            if isinstance(outcome, Subscription):
                session.reader.add(outcome)
                answers[name] = _opened(outcome)
            else:
                answers[name] = {"seq": None, "error": outcome}
        self.sessions.check_access([session])  # a reload may have come while it was subscribing
        answer = {"queue": answers, "sid": session.sid, "cid": session.cid}
        if is_bson:
            self.set_header("Content-Type", BSON)
            self.finish(bson.encode(answer))
        else:
            self.send_json(answer)

    def _fields(self, body: bytes, is_bson: bool) -> dict[str, Any]:
        if not body:
            return {}
        documents = load_bson(body) if is_bson else [load_json(to_utf8(body, self.charset))]
        if len(documents) != 1 or not isinstance(documents[0], dict):
            raise Invalid("the body of /open is one object")
        return documents[0]

    def _session(self, fields: dict[str, Any], is_bson: bool) -> Session:
        keep_sender = boolean(fields, "keep_sender")
        if keep_sender:
            self.bus.check_admin("use keep_sender")
        cid = fields.get("cid")
        return Session(
            bus=self.bus,
            cid=secrets.token_hex(8) if cid is None or cid == "" else check_text("cid", cid),
            host=self.address,
            port=self.exchange.context.port,
            is_bson=is_bson,
            heartbeat=integer(fields, "heartbeat", 0, LONGEST_WAIT) or 0,
            recv_limit=integer(fields, "recv_limit", 0) or _RECV_LIMIT,
            gaps=boolean(fields, "gaps"),
            keep_sender=keep_sender,
        )

    async def _subscribe_all(self, wanted: dict[str, Any]) -> dict[str, Subscription | str]:
        """A problem with one queue is that queue's error, and the others open."""
        await self.bus.refresh(wanted)
        outcomes: dict[str, Subscription | str] = {}
        parsed: dict[str, Options] = {}  # a client usually gives all its queues the same options
        for some in slices(wanted.items(), QUEUES_AT_ONCE):
            if outcomes:
                await asyncio.sleep(0)
            for name, fields in some:
                try:
                    self.bus.readable(check_queue(name))  # before any work is done on its options
                    outcomes[name] = self.bus.subscribe_refreshed(name, self._options(fields, parsed))
                except Refusal as error:
                    outcomes[name] = str(error)
        return outcomes

    def _options(self, fields: object, parsed: dict[str, Options]) -> Options:
        if fields is not None and not isinstance(fields, dict):
            raise Invalid(f"expected an object of options, not {quoted(fields)}")
        try:
            spelling = repr(fields)  # unlike ==, it tells true from 1
        except RecursionError:
            raise Invalid("the options are nested too deeply (max_nesting)") from None
        if spelling not in parsed:
            parsed[spelling] = parse_options(fields or {}, self.site.hub.limits)
        return parsed[spelling]


def _opened(subscription: Subscription) -> dict[str, Any]:
    """With what a client needs to open it again at a later position."""
    answer: dict[str, Any] = {"seq": bson.Int64(subscription.position), "error": None}
    if subscription.options.state:
        answer["state_until"] = subscription.state_until
    if (since := subscription.options.selector.bounds.since) is not None:
        answer["since"] = format_ms(since)
    return answer
