"""`/features`, `/status` and `/info`."""

import asyncio
from typing import Any

from busserver._version import __version__
from busserver.core.grants import Bus
from busserver.core.names import ANNOUNCEMENT
from busserver.core.reading.subscription import Subscription
from busserver.core.storage.store import Times
from busserver.core.storage.summary import NEVER_WRITTEN, Summary
from busserver.core.tasks import slices
from busserver.core.times import format_ms
from busserver.site.options import parse_boolean
from busserver.web.handler import Handler, Need

from .base import QUEUES_AT_ONCE, SessionHandler
from .sessions import Session

CAPABILITIES = ["JSON", "BSON", "INFO", "STREAM", "WINDOW", "FILTER", "REGEX", "OOD"]


class Features(Handler):
    """What this server can do."""

    needs = Need.NOTHING

    def get(self) -> None:
        functions = self.site.settings.functions
        self.send_json({"software": f"busserver {__version__}", "functions": functions, "capabilities": CAPABILITIES})

    head = get


class Status(SessionHandler):
    """The bus's sessions and other readers, as far as the caller may see them."""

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

    head = get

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
    """Each queue's numbers and times."""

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
        for some in slices(summaries.items(), QUEUES_AT_ONCE):
            if queues:
                await asyncio.sleep(0)
            queues |= {name: _queue_info(summary, times.get(name)) for name, summary in some}
        self.send_json({"queue": queues})

    head = get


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
