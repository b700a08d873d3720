"""`/open`: making a session, with a subscription for each queue that it names."""

import secrets
import time
from collections.abc import Container
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import bson

from busserver.core.errors import Invalid, Refusal, TooLarge, Unavailable, quoted
from busserver.core.limits import MB, past_limit
from busserver.core.messages.bsonio import LENIENT, load_bson
from busserver.core.messages.jsonio import has_more_values, load_body
from busserver.core.messages.text import to_utf8
from busserver.core.names import ANNOUNCEMENT, check_queue, check_text
from busserver.core.publishing.checking import parsed
from busserver.core.reading.options import Options
from busserver.core.reading.subscription import Subscription
from busserver.core.selection.selector import topic_patterns
from busserver.core.tasks import paced
from busserver.core.times import format_ms
from busserver.core.wildcards import follow_new_queues, matching_queues
from busserver.site.options import boolean, integer, parse_options, seconds
from busserver.site.warnings import warning_for
from busserver.web.declaring import Answer, Need, operation
from busserver.web.schemas import ANYTHING, BSON, JSON

from .base import SessionUpload
from .schemas import SESSION, SESSION_OPTIONS
from .sessions import Session

_RECV_LIMIT = 1024
_SHORTEST_HEARTBEAT = 0.1
_MOST_SPELLED = 20_000
_COMPILED_IN_A_SECOND = 40 * MB


class _Wanted(NamedTuple):
    """One queue's options as they came. A client usually gives all its queues the same, and they are parsed once."""

    fields: object
    spelling: str | None  # unlike ==, it tells true from 1; None if they are nested too deeply to have one

    @classmethod
    def of(cls, fields: object) -> "_Wanted":
        if has_more_values(fields, _MOST_SPELLED):  # `repr` would hold the event loop
            return cls(fields, str(id(fields)))
        try:
            return cls(fields, repr(fields))
        except RecursionError:
            return cls(fields, None)


class Open(SessionUpload):
    """The session that it makes outlives the request."""

    path = "/{bus}/open"
    _size = 0  # of its selectors

    @operation(
        "open",
        "Opens a session",
        Need.BUS_GRANT,
        {200: Answer("The session, in the form of the request", {JSON: SESSION, BSON: ANYTHING})},
        body={JSON: SESSION_OPTIONS, BSON: ANYTHING},
        ignores_unknown=True,
    )
    async def post(self) -> None:
        body = await self.body()
        is_bson = self.is_bson(body)
        fields, wanted = await parsed(self.reservation, len(body), partial(self._read, body, is_bson))
        session = self._session(fields, is_bson)
        self._warns, self._gives_arrivals = boolean(fields, "warnings"), session.arrival
        if fields.get("replaces") is not None:
            self.sessions.close(check_text("replaces", fields["replaces"]), self.bus)
        try:
            answers = await self._subscribe_all(session, wanted)
            if fields.get("pattern") is not None:
                answers |= await self._follow_pattern(session, fields["pattern"], answers)
            self.sessions.add(session)
        except BaseException:
            session.reader.close()
            raise
        session.sent += len(body)
        self.sessions.check_access([session])  # a reload may have come while it was subscribing
        answer = {"queue": answers, "sid": session.sid, "cid": session.cid}
        if is_bson:
            self.set_header("Content-Type", BSON)
            self.finish(bson.encode(answer))
        else:
            self.send_json(answer)

    def _read(self, body: bytes, is_bson: bool) -> tuple[dict[str, Any], dict[str, _Wanted]]:
        """The session's fields, and what it asks of each queue."""
        fields = self._fields(body, is_bson)
        wanted = {} if fields.get("queue") is None else fields["queue"]
        if not isinstance(wanted, dict):
            raise Invalid(f"queue: expected an object from queue name to options, not {quoted(wanted)}")
        if len(wanted) > self.site.settings.max_queues + 1:
            raise past_limit("max_queues", f"queue: a session has at most {self.site.settings.max_queues} queues")
        if any("\0" in name for name in wanted):
            raise Invalid("queue: a name holds a NUL character")
        return fields, {name: _Wanted.of(options) for name, options in wanted.items()}

    def _fields(self, body: bytes, is_bson: bool) -> dict[str, Any]:
        if not body:
            return {}
        documents = (
            load_bson(body, LENIENT) if is_bson else [load_body(to_utf8(body, self.charset), self.site.settings)]
        )
        if len(documents) != 1 or not isinstance(documents[0], dict):
            raise Invalid("the body of /open is one object")
        return documents[0]

    def _session(self, fields: dict[str, Any], is_bson: bool) -> Session:
        keep_sender = boolean(fields, "keep_sender")
        if keep_sender:
            self.bus.check_admin("use keep_sender")
        cid, heartbeat = fields.get("cid"), seconds(fields, "heartbeat", 0) or 0
        return Session(
            bus=self.bus,
            cid=secrets.token_hex(8) if cid is None or cid == "" else check_text("cid", cid),
            host=self.address,
            port=self.exchange.context.port,
            is_bson=is_bson,
            heartbeat=heartbeat and max(heartbeat, _SHORTEST_HEARTBEAT),
            recv_limit=integer(fields, "recv_limit", 0) or _RECV_LIMIT,
            gaps=boolean(fields, "gaps"),
            arrival=boolean(fields, "arrival"),
            # Our client opens a new session after a lost reply. Its first release would report a gap twice.
            resends_notices=not self.request.headers.get("User-Agent", "").startswith("busserver/"),
            keep_sender=keep_sender,
        )

    async def _subscribe_all(self, session: Session, wanted: dict[str, _Wanted]) -> dict[str, Any]:
        """Each queue's answer. A problem with one queue is that queue's error, and the others open."""
        await self.bus.refresh(wanted)
        answers: dict[str, Any] = {}
        known: dict[str, Options | str] = {}
        async for name, asked in paced(wanted.items()):
            try:
                self.bus.readable(check_queue(name))  # before any work is done on its options
                subscription = self.bus.subscribe_refreshed(name, self._options(asked, known))
            except (TooLarge, Unavailable):  # these are about the whole request
                raise
            except Refusal as error:
                answers[name] = {"seq": None, "error": str(error)}
            else:
                session.reader.add(subscription)
                answers[name] = self._opened(subscription)
        return answers

    def _opened(self, subscription: Subscription) -> dict[str, Any]:
        """With what a client needs to open it again at a later position."""
        answer: dict[str, Any] = {"seq": bson.Int64(subscription.position), "error": None}
        selector = subscription.options.selector
        if subscription.options.state:
            answer["state_until"] = subscription.state_until
        for name, arrival in (("since", selector.bounds.since), ("until", selector.until)):
            if arrival is not None:
                answer[name] = format_ms(arrival)
        if self._gives_arrivals and (witness := subscription.queue.witness):
            answer["witness"] = {"seq": witness[0], "arrival": witness[1]}
        if self._warns and (warning := warning_for(subscription, self.bus.exists)):
            answer["warning"] = warning
        return answer

    async def _follow_pattern(self, session: Session, fields: object, named: Container[str]) -> dict[str, Any]:
        """The answers for the queues that match now, and that are not named. Later ones are added as they appear."""
        if not isinstance(fields, dict) or not fields.get("queues"):
            raise Invalid("pattern: expected an object with the patterns in `queues`, and their options")
        try:
            patterns = topic_patterns(fields["queues"], self.site.settings)
            options = parse_options(fields, self.site.settings)
        except Invalid as error:
            raise error.reworded(f"pattern: {str(error).removeprefix('topics: ')}") from None
        was_away, answers = boolean(fields, "resumed"), {}

        def matches(name: str) -> bool:
            return name != ANNOUNCEMENT and patterns is not None and patterns.match(name)

        names = await matching_queues(self.bus, matches)
        if options.keep:
            follow_new_queues(self.bus, session.reader, matches, replace(options, state=False, state_until=0))
        async for name in paced(names):
            if name not in named and name not in session.reader.subscriptions and self.bus.may_read(name):
                session.reader.add(subscription := self.bus.subscribe_refreshed(name, replace(options, wait=True)))
                if was_away:
                    subscription.go_back_to_start_of_queue()
                answers[name] = self._opened(subscription)
        return answers

    def _options(self, asked: _Wanted, known: dict[str, Options | str]) -> Options:
        """`known` has, for each spelling so far, its options or why it is refused."""
        fields, spelling = asked
        if fields is not None and not isinstance(fields, dict):
            raise Invalid(f"expected an object of options, not {quoted(fields)}")
        if spelling is None:
            raise past_limit("max_nesting", "the options are nested too deeply")
        if spelling not in known:
            known[spelling] = self._parse(fields or {})
        if isinstance(options := known[spelling], str):
            raise Invalid(options)
        return options

    def _parse(self, fields: dict[str, Any]) -> Options | str:
        limits, began = self.site.settings, time.thread_time()
        try:
            outcome: Options | str = (options := parse_options(fields, limits))
            self._size += options.selector.size
        except Invalid as error:  # it takes no memory, and may have been compiled up to its last term
            outcome = str(error)
            self._size += int((time.thread_time() - began) * _COMPILED_IN_A_SECOND)
        if self._size > (most := limits.most_expanded_bytes // 2):  # unlike messages, they stay
            raise past_limit(
                "max_expanded", f"the filters and patterns would take more than {most // MB} MB", "half of"
            )
        return outcome
