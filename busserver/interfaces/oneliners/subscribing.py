"""`/sub`."""

from contextlib import closing
from dataclasses import replace

from busserver.core.errors import Invalid, Unavailable
from busserver.core.names import check_queue
from busserver.core.reading.reader import Delivery, Reader
from busserver.core.reading.run import Run
from busserver.core.reading.subscription import Options
from busserver.core.selection.selector import Selector
from busserver.core.times import parse_duration
from busserver.site.options import from_query, parse_boolean, parse_options
from busserver.web.following import Following

from .forms import FINISHED, Documents, Events, Lines, parse_event_id

_PARAMETERS = (
    "seq",
    "endseq",
    "topics",
    "starttime",
    "endtime",
    "filter",
    "keep",
    "since",
    "last",
    "heartbeat",
    "arrival",
)
_HEARTBEAT = "15"
_SHORTEST_HEARTBEAT = 0.1
_MOST_QUEUES = 1000


class Sub(Following):
    """A reader that lives as long as the request. `Accept` picks the form."""

    interface = "sub"

    async def get(self, queue: str) -> None:
        names = self._readable(queue)
        parameters = self.parameters(*_PARAMETERS)
        heartbeat = parse_duration("heartbeat", parameters.pop("heartbeat", _HEARTBEAT))
        options = parse_options(from_query(parameters), self.site.hub.limits)
        options = replace(
            options, wait=True, exact=True, from_oldest=any(each is not None for each in options.selector.bounds)
        )
        accept = self.request.headers.get("Accept", "").lower()
        as_events, arrival = Events.content_type in accept, parse_boolean("arrival", parameters.get("arrival", "false"))
        event_id = self.request.headers.get("Last-Event-ID", "")
        if event_id == FINISHED:
            return self.set_status(204)
        as_bson = not as_events and Documents.content_type in accept
        with closing(Reader(as_bson=as_bson)) as reader:
            await self._subscribe(reader, names, options, event_id)
            encoder = self._form = Events(reader, arrival) if as_events else (Documents if as_bson else Lines)(arrival)
            self.poll_size //= encoder.growth
            self.begin_following(reader, encoder.content_type)
            self.check_access()  # a reload may have come while it was subscribing
            finite = not options.keep or options.endseq is not None or options.selector.bounds.end_time is not None
            first = await self._first(reader) if as_events and event_id and finite else []
            if reader.ended and not first:
                return self.set_status(204)
            self.flush()
            if self.request.method == "HEAD":
                return
            await self.send(encoder.opening() + self.encode(first))
            del first
            if await self.follow(heartbeat and max(heartbeat, _SHORTEST_HEARTBEAT)):
                await self.send(encoder.closing())
            elif finite or reader.failure:  # an orderly end would say that all has been sent
                self.exchange.wire.cut()

    head = get

    def encode(self, deliveries: list[Delivery]) -> list[bytes]:
        for delivery in deliveries:
            if isinstance(delivery.content, Run):
                self.site.delivered += delivery.content.count
        return self._form.encode(deliveries)

    def heartbeat(self) -> bytes:
        return self._form.heartbeat()

    def error_notice(self, error: BaseException) -> bytes:
        return self._form.error(error)

    def _readable(self, queues: str) -> list[str]:
        names = [check_queue(name) for name in dict.fromkeys(queues.split(","))]
        if len(names) > _MOST_QUEUES:
            raise Invalid(f"a request follows at most {_MOST_QUEUES} queues")
        return [self.bus.readable(name).name for name in names]

    async def _subscribe(self, reader: Reader, names: list[str], options: Options, event_id: str) -> None:
        each = [options] * len(names)
        if event_id:
            (positions, since), wanted = parse_event_id(event_id, len(names)), options.selector
            options = replace(
                options, selector=Selector(wanted.topics, wanted.filter, wanted.bounds._replace(since=since))
            )
            each = [replace(options, seq=seq, state=False, state_until=until) for seq, until in positions]
        await self.bus.refresh(names)
        for name, own in zip(names, each, strict=True):
            reader.add(self.bus.subscribe_refreshed(name, own))

    async def _first(self, reader: Reader) -> list[Delivery]:
        """What is there already. If that is nothing and the end, the EventSource had finished."""
        while not (deliveries := reader.poll(self.poll_size)) and reader.busy and not (self.stopped or reader.failure):
            if reader.trouble:
                raise Unavailable(str(reader.trouble))
            await reader.wait()
        return deliveries
