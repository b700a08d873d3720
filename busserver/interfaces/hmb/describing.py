"""`/features`, `/status` and `/info`."""

from collections.abc import AsyncIterator, Callable
from itertools import count
from typing import Any

from busserver._version import __version__
from busserver.core.bus import Bus
from busserver.core.messages.jsonio import dump_json
from busserver.core.names import ANNOUNCEMENT
from busserver.core.reading.reader import Reader
from busserver.core.reading.subscription import Subscription
from busserver.core.storage.store import Times
from busserver.core.storage.summary import NEVER_WRITTEN, Summary
from busserver.core.tasks import paced
from busserver.core.times import format_ms, latest_believable, now_ms
from busserver.miniseed.records import WAVE
from busserver.site.site import Follower
from busserver.web.declaring import Need, json_answer, operation
from busserver.web.handler import Handler
from busserver.web.schemas import fields, flag, mapping, text

from .base import SessionHandler
from .schemas import FEATURES, QUEUE, STATUS
from .sessions import Session

CAPABILITIES = ["JSON", "BSON", "INFO", "STREAM", "WINDOW", "FILTER", "REGEX", "OOD"]
# What HMB does not have. Another server would pass over most of these in silence. docs/hmb.md says what each is.
EXTENSIONS = [
    "access_token", "arrival", "as", "expect", "gaps", "groups", "idempotency", "keep_sender", "last", "limit",
    "numbers", "pattern", "position", "relay", "replaces", "rewind", "since", "stream", "topic_path", "until", "wait",
    "warnings",
]  # fmt: skip


class Features(Handler):
    """What this server can do."""

    path = "[/{bus}]/features"

    @operation(
        "getFeatures getBusFeatures",
        "Lists what the server can do",
        Need.NOTHING,
        json_answer("What it can do", FEATURES),
        ignores_unknown=True,
    )
    def get(self) -> None:
        functions = self.site.settings.functions
        standard = {"software": f"busserver {__version__}", "functions": functions, "capabilities": CAPABILITIES}
        self.send_json(standard | {"extensions": EXTENSIONS})

    head = get


class Status(SessionHandler):
    """The bus's sessions and other readers, as far as the caller may see them."""

    path = "/{bus}/status"

    @operation(
        "getStatus", "Describes the readers", Need.BUS_GRANT, json_answer("This server's", STATUS), ignores_unknown=True
    )
    async def get(self) -> None:
        await self.send_in_pieces(self._pieces())

    async def _pieces(self) -> AsyncIterator[bytes]:
        yield b'{"session":{'
        separator = b""
        async for session in paced(list(self.sessions.all.values())):
            if self._shows(session.bus):
                yield b"%b%b:" % (separator, dump_json(session.sid))
                async for piece in _with_queues(_session_status(session), session.reader, _subscription_status):
                    yield piece
                separator = b","
        yield b'},"readers":['
        separator = b""
        async for follower in paced(list(self.site.followers)):
            if follower.interface not in ("hmb", "backup") and self._shows(follower.bus):
                yield separator
                async for piece in _with_queues(_follower_status(follower), follower.reader, _position):
                    yield piece
                separator = b","
        yield b"]}"

    head = get

    def _shows(self, used: Bus) -> bool:
        # Callers without credentials cannot be told apart, so none of their sessions is theirs to see.
        own = self.caller.name is not None and used.caller.name == self.caller.name
        return used.name == self.bus.name and (own or self.caller.grants.admin)


async def _with_queues(
    members: dict[str, Any], reader: Reader, describe: Callable[[Subscription], dict[str, Any]]
) -> AsyncIterator[bytes]:
    """An object with these members, and then `queue`."""
    yield dump_json(members)[:-1] + b',"queue":{'
    async for index, (name, subscription) in paced(enumerate(list(reader.subscriptions.items()))):
        yield _member(index, name, describe(subscription))
    yield b"}}"


def _member(index: int, name: str, value: object) -> bytes:
    return b"%b%b:%b" % (b"," if index else b"", dump_json(name), dump_json(value))


def _follower_status(follower: Follower) -> dict[str, Any]:
    return {"interface": follower.interface, "user": follower.bus.caller.name, "address": follower.address}


def _position(subscription: Subscription) -> dict[str, Any]:
    return {"seq": subscription.position, "lag": subscription.lag}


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
    """Each queue's numbers and times."""

    path = "/{bus}/info"

    @operation(
        "getInfo",
        "Describes the queues",
        Need.BUS_GRANT,
        json_answer("By name", fields({"queue": mapping(QUEUE)})),
        query={"topics": flag("List each queue's topics", default=True), "queue": text("Only this one")},
        ignores_unknown=True,
    )
    async def get(self) -> None:
        topics, only = self.query["topics"], self.query.get("queue")
        summaries = await self.bus.summaries(only)
        if only in (None, ANNOUNCEMENT) and self.bus.may_read(ANNOUNCEMENT):
            summaries.setdefault(ANNOUNCEMENT, NEVER_WRITTEN)
        await self.send_in_pieces(self._pieces(summaries, topics))

    head = get

    async def _pieces(self, summaries: dict[str, Summary], with_topics: bool) -> AsyncIterator[bytes]:
        yield b'{"queue":{'
        indexes = count()
        groups = self.bus.topics(summaries) if with_topics else paced([dict.fromkeys(summaries)])
        odd = [] if with_topics else [name for name, each in summaries.items() if _has_odd_times(name, each)]
        of_odd: dict[str, dict[str, str | None]] = {}
        if odd:
            of_odd = {name: _span(topics) async for group in self.bus.topics(odd) for name, topics in group.items()}
        async for group in groups:
            async for name, topics in paced(group.items()):
                info = _queue_info(summaries[name], self.bus.readers_of(name), topics)
                if name.startswith(WAVE) and summaries[name].count:
                    info |= _span(topics) if topics else of_odd.get(name, {})
                if self.bus.awaits_refill(name):
                    info["refilling"] = True
                yield _member(next(indexes), name, info)
        yield b"}}"


def _has_odd_times(name: str, queue: Summary) -> bool:
    """Whether it is a station whose last record is back-filled or from a wrong clock, as far as that shows."""
    if not (name.startswith(WAVE) and queue.count > 1 and queue.last_end_time):
        return False
    return not queue.first_start_time < queue.last_end_time <= latest_believable(queue.last_arrival)


def _span(topics: dict[str, Times]) -> dict[str, str | None]:
    """A station's times are those of its channels, in whatever order its records have come."""
    ends, latest = [each.end_time for each in topics.values()], latest_believable(now_ms())
    return {
        "starttime": min(filter(None, [each.start_time for each in topics.values()]), default=None),
        "endtime": max([each for each in ends if each <= latest], default="") or max(ends, default="") or None,
    }


def _queue_info(queue: Summary, readers: int, topics: dict[str, Times] | None) -> dict[str, Any]:
    info: dict[str, Any] = {
        "startseq": queue.first_seq,
        "starttime": queue.first_start_time or None,
        "endseq": queue.head,
        "endtime": (queue.count and queue.last_end_time) or None,
        "count": queue.count,
        "size": queue.size,
        "arrival": format_ms(queue.last_arrival) if queue.count and queue.last_arrival else None,
        "first_arrival": format_ms(queue.first_arrival) if queue.count and queue.first_arrival else None,
        "readers": readers,
    }
    if queue.floor > queue.dropped:
        info["floor"] = queue.floor
    if queue.fills:
        info["fills"] = queue.fills
    if queue.skips:
        info["skips"] = [{"seq": start, "endseq": stop - 1} for start, stop in queue.skips]
    if topics is not None:
        info["topics"] = info["topic"] = {
            topic: {"starttime": times.start_time or None, "endtime": times.end_time or None}
            for topic, times in sorted(topics.items())
        }
    return info
