"""`/sub`."""

from contextlib import closing
from dataclasses import replace
from typing import Any
from urllib.parse import quote

from busserver.core.errors import Invalid, Refusal
from busserver.core.names import check_queue
from busserver.core.reading.options import Options
from busserver.core.reading.reader import Delivery, Reader
from busserver.core.reading.run import Run
from busserver.site.options import from_query, parse_options
from busserver.site.warnings import warning_for
from busserver.web import schemas
from busserver.web.connections.connection import try_again_later
from busserver.web.declaring import Answer, Need, operation
from busserver.web.following import Following
from busserver.web.schemas import ANYTHING, BSON, LINES, any_of, flag, number, text, whole

from .forms import FINISHED, Documents, Events, JsonLines, parse_event_id

_PARAMETERS = {
    "seq": whole("Where to start; by default -1, which is the next message, and -2 is the latest"),
    "endseq": whole("The last number to send"),
    **schemas.SELECTION_IN_A_URL,
    **schemas.TIMES_IN_A_URL,
    "since": text("By arrival: a time, or how long ago", examples=["10m"]),
    "until": text("By arrival: a time, or how long ago", examples=["1m"]),
    "last": flag("Begin with each topic's latest message"),
    "keep": flag("Wait for new messages", default=True),
    "limit": whole("End after this many messages", minimum=1),
    "heartbeat": number("Seconds of silence before one; 0 for none", minimum=0, default=15),
    "arrival": flag("Add _arrival to each message", default=False),
    "position": flag("Begin with a POSITION notice, and end in good order after an ERROR notice", default=False),
    "lastEventId": text("As the header Last-Event-ID"),
}
_SHORTEST_HEARTBEAT = 0.1
_MOST_QUEUES = 1000
_EVENTS = "text/event-stream"


def _witness(reader: Reader) -> dict[str, Any] | None:
    """The last message of the queue that was written to latest."""
    found = [(witness, name) for name, each in reader.subscriptions.items() if (witness := each.queue.witness)]
    if not found:
        return None
    (seq, arrival), name = max(found, key=lambda each: each[0][1])
    return {"queue": name, "seq": seq, "arrival": arrival}


class Sub(Following):
    """A reader that lives as long as the request. `Accept` picks the form."""

    path = "/{bus}/sub/{queues}[/{topic}]"
    interface = "sub"
    _left: int | None = None  # of `limit`
    _reads_notices = False  # a client that asks for POSITION is taken to look for ERROR too

    @operation(
        "follow followTopic",
        "Follows or replays one queue, or several with commas between them",
        Need.READ,
        {
            200: Answer(
                "A Message or a Notice a line, or as Accept asks",
                {LINES: any_of(schemas.MESSAGE, schemas.NOTICE), _EVENTS: ANYTHING, BSON: ANYTHING},
            ),
            204: Answer("It had ended already"),
        },
        query=_PARAMETERS,
        headers={"Last-Event-ID": text("Go on after this event")},
    )
    async def get(self, queues: str, topic: str | None) -> None:
        query, names = self.query, self.queues_in_path()
        self._left, arrival = query.get("limit"), query["arrival"]
        # A polyfill of EventSource gives it in the URL.
        event_id = self.request.headers.get("Last-Event-ID") or query.get("lastEventId", "")
        if event_id:  # it has these as they were fixed at the start
            query = query | {"since": None, "until": None}
        options = self._options(from_query(query), topic)
        if event_id == FINISHED:
            return self.set_status(204)
        as_bson = not self._accepts(_EVENTS) and self._accepts(Documents.content_type)
        with closing(Reader(self.site.clock, as_bson=as_bson)) as reader:
            await self._subscribe(reader, names, options, event_id)
            events = Events(reader, arrival)
            self._form = events if self._accepts(_EVENTS) else (Documents if as_bson else JsonLines)(arrival)
            if warning := self._warning(reader):
                self.set_header("Busserver-Warning", warning)
            if isinstance(self._form, JsonLines) and query["position"]:
                self._reads_notices = True
                self._form.open_with(
                    {"type": "POSITION", "id": events.id().decode(), "warning": warning, "witness": _witness(reader)}
                )
            is_finite = (
                not all(each.options.is_endless for each in reader.subscriptions.values()) or self._left is not None
            )
            await self._reply(reader, is_finite, bool(event_id), query["heartbeat"])

    head = get

    def _accepts(self, media: str) -> bool:
        return media in self.request.headers.get("Accept", "").lower()

    def _options(self, asked: dict[str, Any], topic: str | None) -> Options:
        options = parse_options(asked, self.site.settings, topic)
        has_window = any(each is not None for each in options.selector.bounds)
        return replace(options, wait=True, exact=True, from_oldest=options.from_oldest or has_window)

    def _warning(self, reader: Reader) -> str | None:
        """Of the first queue that has one. A header must be ASCII."""
        for name, subscription in reader.subscriptions.items():
            if warning := warning_for(subscription, self.bus.exists):
                return f"queue '{quote(name)}': {warning}"
        return None

    async def _reply(self, reader: Reader, is_finite: bool, is_resumed: bool, heartbeat: float) -> None:
        self.begin_following(reader, self._form.content_type)
        self.turns.size //= self._form.growth
        self.check_access()  # a reload may have come while it was subscribing
        first = await self._first(reader) if is_finite and is_resumed and self._accepts(_EVENTS) else []
        if reader.ended and not first:
            return self.set_status(204)
        self.flush()
        if self.request.method == "HEAD":
            return
        await self.send(self._form.opening() + self.encode(first))
        del first
        if await self.follow(heartbeat and max(heartbeat, _SHORTEST_HEARTBEAT)):
            await self.send(self._form.closing())
        elif reader.failure and self._reads_notices and not self.stopped:
            return  # it has been sent ERROR, which a browser would drop unread if the response were cut
        elif is_finite or reader.failure:  # an orderly end would say that all has been sent
            self.exchange.wire.cut()

    def write_cause(self, status: int, cause: str) -> None:
        if status != 503 or not self._accepts(_EVENTS):
            return super().write_cause(status, cause)
        self.set_status(200)
        self.set_header("Content-Type", Events.content_type)
        self.set_header("Cache-Control", "no-store")
        self.finish(try_again_later(cause))

    def encode(self, deliveries: list[Delivery]) -> list[bytes]:
        if self._left is not None:
            deliveries = self._within_limit(deliveries, self._left)
        for delivery in deliveries:
            if isinstance(delivery.content, Run):
                self.site.delivered += delivery.content.count
        return self._form.encode(deliveries)

    def _within_limit(self, deliveries: list[Delivery], left: int) -> list[Delivery]:
        """With its last message, the reader ends."""
        for index, delivery in enumerate(deliveries):
            if isinstance(run := delivery.content, Run):
                if run.count >= left:
                    self.reader.close()
                    last = Run(run.messages[:left], run.start_seq, run.messages[left - 1].seq + 1)
                    return [*deliveries[:index], delivery._replace(content=last)]
                left -= run.count
        self._left = left
        return deliveries

    def heartbeat(self) -> bytes:
        return self._form.heartbeat()

    def error_notice(self, error: Refusal) -> bytes:
        return self._form.error(error)

    def queues_in_path(self) -> list[str]:
        names = [check_queue(name) for name in dict.fromkeys(self.path_kwargs["queues"].split(","))]
        if len(names) > _MOST_QUEUES:
            raise Invalid(f"a request follows at most {_MOST_QUEUES} queues")
        return names

    async def _subscribe(self, reader: Reader, names: list[str], options: Options, event_id: str) -> None:
        each = [options] * len(names)
        if event_id:
            positions, since, until = parse_event_id(event_id, len(names))
            options = replace(options, selector=options.selector.arriving(since, until))
            each = [replace(options, seq=seq, state=False, state_until=live_seq) for seq, live_seq in positions]
        await self.bus.refresh(names)
        for name, own in zip(names, each, strict=True):
            reader.add(self.bus.subscribe_refreshed(name, own))

    async def _first(self, reader: Reader) -> list[Delivery]:
        """What is there already. If that is nothing and the end, the EventSource had finished."""
        first: list[Delivery] = []
        self.turns.is_patient = False
        async for first in self.turns:
            if first or not reader.busy or reader.failure:
                break
        self.turns.is_patient = True
        return first
