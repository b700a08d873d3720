"""`/{bus}/health`, in JSON and in Prometheus's format."""

from collections.abc import AsyncIterator
from typing import Any

from busserver.core.errors import NoSuchQueue
from busserver.core.messages.jsonio import dump_json
from busserver.core.names import check_queue
from busserver.core.tasks import paced
from busserver.core.times import format_ms, now_ms
from busserver.web.declaring import Answer, Need, operation
from busserver.web.handler import Handler
from busserver.web.schemas import JSON, TEXT, Named, array, fields, flag, mapping, number, or_null, text

from . import prometheus
from .feeds import Feed
from .monitor import Monitor
from .verdicts import VERDICTS, Health, Judgement

_JUDGEMENT = {
    "verdict": text(enum=list(VERDICTS)),
    "reason": text("For people"),
    "pace": or_null(number("The usual seconds between arrivals")),
    "age": number("Seconds since the last arrival"),
    "delay": or_null(number("Seconds from the end of the newest data to its arrival")),
}
_QUEUE = fields(
    _JUDGEMENT | {"faults": array(text(), "The topics that are at fault, the worst first")},
    {"topics": mapping(fields(_JUDGEMENT)), "more_topics": flag("It has too many topics for them to be judged")},
)
_HEALTH = Named("Health", fields({"time": text("The server's"), "queue": mapping(_QUEUE)}))
_OF_PROMETHEUS = ("application/openmetrics-text", "version=0.0.4")  # it accepts one of these


class BusHealth(Handler):
    """The verdicts on the queues that the caller may read."""

    path = "/{bus}/health"
    monitor: Monitor

    @operation(
        "getHealth",
        "Says whether each queue is on time",
        Need.BUS_GRANT,
        {200: Answer("By name", {JSON: _HEALTH, TEXT: text("In Prometheus's format")})},
        query={
            "queue": text("Only this one"),
            "topics": flag("Give each topic too; true with queue"),
            "format": text("Prometheus gets its own without this", enum=["json", "prometheus"]),
        },
    )
    async def get(self) -> None:
        only = self.query.get("queue")
        with_topics = self.query.get("topics", only is not None)
        names = sorted(await self.bus.queues()) if only is None else [await self._existing(only)]
        found = self.monitor.of(self.bus.name).health(names)
        self.set_header("Cache-Control", "no-store")
        accepted = self.request.headers.get("Accept", "")
        if self.query.get("format", "prometheus" * any(each in accepted for each in _OF_PROMETHEUS)) == "prometheus":
            all_found = [(name, health) async for name, _, health in found]
            lines = paced(prometheus.lines(self.bus.name, all_found, with_topics))
            await self.send_in_pieces(lines, prometheus.MEDIA_TYPE)
        else:
            await self.send_in_pieces(_in_json(found, with_topics))

    head = get

    async def _existing(self, queue: str) -> str:
        self.bus.readable(check_queue(queue))
        await self.bus.refresh([queue])
        if not await self.bus.summaries(queue):
            raise NoSuchQueue("queue not found")
        return queue


async def _in_json(found: AsyncIterator[tuple[str, Feed, Health]], with_topics: bool) -> AsyncIterator[bytes]:
    yield b'{"time":"%b","queue":{' % format_ms(now_ms()).encode()
    separator = b""
    async for name, feed, health in found:
        members = _fields(health.whole) | {"faults": health.faults}
        if with_topics:
            members["topics"] = {topic: _fields(each) for topic, each in sorted(health.topics.items())}
        if feed.is_crowded:
            members["more_topics"] = True
        yield b"%b%b:%b" % (separator, dump_json(name), dump_json(members))
        separator = b","
    yield b"}}"


def _fields(judgement: Judgement) -> dict[str, Any]:
    verdict, reason, pace, age, delay = judgement
    return {
        "verdict": verdict,
        "reason": reason,
        "pace": None if pace is None else pace / 1000,
        "age": age / 1000,
        "delay": None if delay is None else delay / 1000,
    }
