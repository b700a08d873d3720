"""`/features`, `/open`, `/send`, `/status` and `/info`."""

import asyncio
import secrets
from typing import Any

import bson

from busserver._version import __version__
from busserver.core.errors import Invalid, Refusal, quoted
from busserver.core.grants import Bus
from busserver.core.messages.bsonio import load_bson, looks_like_bson
from busserver.core.messages.jsonio import load_json
from busserver.core.messages.text import to_utf8
from busserver.core.names import ANNOUNCEMENT, check_queue, check_text
from busserver.core.reading.subscription import Options, Subscription
from busserver.core.storage.store import Times
from busserver.core.storage.summary import NEVER_WRITTEN, Summary
from busserver.core.tasks import slices
from busserver.core.times import format_ms
from busserver.site.options import LONGEST_WAIT, boolean, integer, parse_boolean, parse_options
from busserver.site.site import Site
from busserver.web.handler import BSON, Handler, Need
from busserver.web.upload import Upload, is_json

from .sessions import Session, Sessions

CAPABILITIES = ["JSON", "BSON", "INFO", "STREAM", "WINDOW", "FILTER", "REGEX", "OOD"]

_RECV_LIMIT = 1024
# Other requests get a turn between this many queues.
_QUEUES_AT_ONCE = 1000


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
        """A problem with one queue is that queue's error, and the others open."""
        await self.bus.refresh(wanted)
        outcomes: dict[str, Subscription | str] = {}
        parsed: dict[str, Options] = {}  # a client usually gives all its queues the same options
        for some in slices(wanted.items(), _QUEUES_AT_ONCE):
            if outcomes:
                await asyncio.sleep(0)
            for name, fields in some:
                try:
                    outcomes[name] = self.bus.subscribe_refreshed(check_queue(name), self._options(fields, parsed))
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
        "starttime": selector.bounds.start_time,
        "endtime": selector.bounds.end_time,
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
        summaries = await self.bus.summaries(only)
        if only in (None, ANNOUNCEMENT) and self.bus.may_read(ANNOUNCEMENT):
            summaries.setdefault(ANNOUNCEMENT, NEVER_WRITTEN)
        times = await self.bus.topics(summaries) if topics else {}
        queues: dict[str, Any] = {}
        for some in slices(summaries.items(), _QUEUES_AT_ONCE):
            if queues:
                await asyncio.sleep(0)
            queues |= {name: _queue_info(summary, times.get(name)) for name, summary in some}
        self.send_json({"queue": queues})


def _queue_info(queue: Summary, topics: dict[str, Times] | None) -> dict[str, Any]:
    info: dict[str, Any] = {
        "startseq": queue.first_seq,
        "starttime": queue.first_start_time or None,
        "endseq": queue.head,
        "endtime": (queue.count and queue.last_end_time) or None,
        "count": queue.count,
        "size": queue.size,
        "arrival": format_ms(queue.last_arrival) if queue.count and queue.last_arrival else None,
    }
    if topics is not None:
        info["topics"] = info["topic"] = {
            topic: {"starttime": times.start_time or None, "endtime": times.end_time or None}
            for topic, times in sorted(topics.items())
        }
    return info
