"""`/features`, `/open`, `/send`, `/status` and `/info`."""

import asyncio
import secrets
from typing import Any

import bson

from ..._version import __version__
from ...core.bsonio import load_bson, looks_like_bson
from ...core.errors import Invalid, Refusal, Unavailable, quoted
from ...core.grants import Bus
from ...core.jsonio import load_json
from ...core.names import ANNOUNCEMENT, check_queue, check_text
from ...core.store import Description
from ...core.subscription import Subscription
from ...core.text import to_utf8
from ...core.times import format_ms
from ..handler import BSON, Handler, Need
from ..options import LONGEST_WAIT, boolean, integer, parse_boolean, parse_options
from ..site import Site
from ..upload import Upload, is_json
from .sessions import Session, Sessions

CAPABILITIES = ["JSON", "BSON", "INFO", "STREAM", "WINDOW", "FILTER", "REGEX", "OOD"]

_RECV_LIMIT = 1024
_OPENED_AT_ONCE = 32


class Features(Handler):
    needs = Need.NOTHING

    def get(self) -> None:
        functions = self.site.settings.functions
        self.send_json({"software": f"busserver {__version__}", "functions": functions, "capabilities": CAPABILITIES})


class _WithSessions(Handler):
    needs = Need.BUS_GRANT

    def initialize(self, site: Site, sessions: Sessions) -> None:  # type: ignore[override]
        self.site = site
        self.sessions = sessions


class _Post(_WithSessions, Upload):
    def is_bson(self, body: bytes) -> bool:
        media, self.charset = self.content_type()
        return not is_json(media) and (media.endswith("bson") or looks_like_bson(body))


class Open(_Post):
    async def post(self) -> None:
        body = self.body()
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
            port=self.request.connection.context.address[1],  # type: ignore[union-attr]
            is_bson=is_bson,
            heartbeat=integer(fields, "heartbeat", 0, LONGEST_WAIT) or 0,
            recv_limit=integer(fields, "recv_limit", 0) or _RECV_LIMIT,
            gaps=boolean(fields, "gaps"),
            keep_sender=keep_sender,
        )

    async def _subscribe_all(self, wanted: dict[str, Any]) -> dict[str, Subscription | str]:
        items = list(wanted.items())
        outcomes: list[Subscription | str] = []
        for at in range(0, len(items), _OPENED_AT_ONCE):
            calls = [self._subscribe(*item) for item in items[at : at + _OPENED_AT_ONCE]]
            outcomes += [await calls[0]] if len(calls) == 1 else await asyncio.gather(*calls)
        return dict(zip(wanted, outcomes, strict=True))

    async def _subscribe(self, name: str, fields: object) -> Subscription | str:
        """A problem with one queue is that queue's error, and the others open."""
        try:
            if fields is not None and not isinstance(fields, dict):
                raise Invalid(f"expected an object of options, not {quoted(fields)}")
            return await self.bus.subscribe(check_queue(name), parse_options(fields or {}, self.site.hub.limits))
        except Unavailable:
            raise
        except Refusal as error:
            return str(error)


def _opened(subscription: Subscription) -> dict[str, Any]:
    """With what a client needs to open it again at a later position."""
    answer: dict[str, Any] = {"seq": bson.Int64(subscription.position), "error": None}
    if subscription.options.state:
        answer["state_until"] = subscription.state_until
    if (since := subscription.options.selector.bounds.since) is not None:
        answer["since"] = format_ms(since)
    return answer


class Send(_Post):
    async def post(self, sid: str) -> None:
        session = self.sessions.enter(sid, self.bus)
        try:
            body = self.body()
            session.sent += len(body)
            intake = session.intake(self.site.settings.max_nesting)
            if not body:
                raise Invalid("the body is empty")
            drafts = intake.bson_batch(body) if self.is_bson(body) else intake.json_batch(to_utf8(body, self.charset))
            key = self.idempotency_key(f"/{self.bus.name}/send?{self.request.query}", body)
            del body
            if drafts:
                await self.bus.publish(drafts, key)
        finally:
            self.sessions.leave(session)
        self.set_status(204)


class Status(_WithSessions):
    def get(self) -> None:
        sessions = {sid: _session_status(each) for sid, each in self.sessions.all.items() if self._shows(each.bus)}
        readers = [
            {
                "interface": each.interface,
                "user": each.bus.caller.name,
                "address": each.address,
                "queue": {
                    name: {"seq": own.position, "lag": own.lag} for name, own in each.reader.subscriptions.items()
                },
            }
            for each in self.site.followers
            if each.interface != "hmb" and self._shows(each.bus)
        ]
        self.send_json({"session": sessions, "readers": readers})

    def _shows(self, used: Bus) -> bool:
        # Callers without credentials cannot be told apart, so none of their sessions is theirs to see.
        own = self.caller.name is not None and used.caller.name == self.caller.name
        return used.name == self.bus.name and (own or self.caller.grants.admin)


def _session_status(session: Session) -> dict[str, Any]:
    host = f"[{session.host}]" if ":" in session.host else session.host
    return {
        "cid": session.cid,
        "user": session.bus.caller.name,
        "address": f"{host}:{session.port}",
        "ctime": format_ms(session.created),
        "sent": session.sent,
        "received": session.received,
        "format": "BSON" if session.is_bson else "JSON",
        "heartbeat": session.heartbeat,
        "recv_limit": session.recv_limit,
        "queue": {name: _subscription_status(each) for name, each in session.reader.subscriptions.items()},
    }


def _subscription_status(subscription: Subscription) -> dict[str, Any]:
    options, selector = subscription.options, subscription.options.selector
    return {
        "topics": selector.topics and selector.topics.source,
        "seq": subscription.position,
        "endseq": options.endseq,
        "starttime": selector.bounds.start,
        "endtime": selector.bounds.end,
        "filter": selector.filter and selector.filter.source,
        "qlen": options.qlen,
        "oowait": options.oowait,
        "keep": options.keep,
        "seedlink": options.seedlink,
        "eof": subscription.ended,
        "lag": subscription.lag,
    }


class Info(Handler):
    needs = Need.BUS_GRANT

    async def get(self) -> None:
        topics, only = (
            parse_boolean("topics", self.get_query_argument("topics", "true")),
            self.get_query_argument("queue", None, strip=False),
        )
        queues = {each.name: _queue_info(each, topics) for each in await self.bus.describe(topics, only)}
        if only in (None, ANNOUNCEMENT) and ANNOUNCEMENT not in queues and self.bus.may_read(ANNOUNCEMENT):
            queues[ANNOUNCEMENT] = _queue_info(Description(ANNOUNCEMENT, 0, 0, 0, 0, "", "", 0), topics)
        self.send_json({"queue": queues})


def _queue_info(queue: Description, with_topics: bool) -> dict[str, Any]:
    info: dict[str, Any] = {
        "startseq": queue.first,
        "starttime": queue.start or None,
        "endseq": queue.head,
        "endtime": queue.end or None,
        "count": queue.count,
        "size": queue.size,
        "arrival": format_ms(queue.arrival) if queue.arrival else None,
    }
    if with_topics:
        info["topics"] = info["topic"] = {
            # The store knows a topic's first start ever, and retention may have passed it since.
            topic: {"starttime": (start and min(max(start, queue.start), end or start)) or None, "endtime": end or None}
            for topic, (start, end) in sorted(queue.topics.items())
        }
    return info
