"""Publishing each change of a verdict once, whichever servers are running, and wherever one of them is killed.

An alert takes three appends, and each is conditional on its queue's head:

1. It is *decided*: the internal queue gets the alert, and every fault that has now been told. Of servers that decide
   at once, one wins.
2. It is published to the users' queue, unless that has an alert from the head that it had at the decision, or later.
3. The internal queue gets a mark that it is *published*.

Any server that finds a decision without its mark does the last two. Nothing new is decided until then. Clocks only say
how long to wait, so that a short fault is no alert, and many faults are one.
"""

from contextlib import suppress

import msgspec
from msgspec.structs import replace

from busserver.core.errors import HeadDiffers
from busserver.core.messages.jsonio import dump_json
from busserver.core.messages.message import server_draft
from busserver.core.names import INTERNAL, QueueId
from busserver.core.patterns import Patterns
from busserver.core.times import now_ms
from busserver.site.deriving import Chore
from busserver.site.site import Site

from .changes import Change, Fault, change_of, fault_of, is_news, text_of
from .monitor import Monitor
from .verdicts import FAULTS, SILENT, UNKNOWN

QUEUE = INTERNAL + "alerts"
TYPE = "HEALTH"

_DECIDED, _PUBLISHED = "decided", "published"  # its topics
_ROUND, _STANDING = 10, 30  # seconds between judgements, and for which a change must last; less with a short interval
_WAVE = 10  # so many changes have a common cause, so the latest need not last before they are told with the first
_MOST_CHANGES = 5000  # the rest are in the next alert


class _Decision(msgspec.Struct):
    """Part of the storage format."""

    told: dict[str, Fault] = {}  # by queue, with those of this alert
    changes: list[Change] = []
    queue: str = ""  # to publish them in
    head: int = 0  # which that queue had


class _Stored(msgspec.Struct):
    """A decision's message, as far as it is read back."""

    data: _Decision


class Alerts:
    """Those of one bus. The interface owns it, and runs its `rounds`."""

    def __init__(self, site: Site, monitor: Monitor, target: QueueId) -> None:
        self._bus, self._target, self._monitor = site.buses.own(target.bus), target.name, monitor
        self._wanted = Patterns(site.settings.alerts_for)
        self._interval = site.settings.alerts_interval
        self._latest, self._latest_seq = _Decision(), -1
        self._head = 0  # of the internal queue, when `_latest` was read
        self._quiet_since = now_ms()  # after a start, feeders get time to return
        self._news_since: dict[str, float] = {}  # by queue
        self.rounds = Chore(site.clock, min(_ROUND, self._interval), f"publish alerts in {target}", self.do_round)
        monitor.on_change[target.bus] = self.rounds.ask

    async def do_round(self) -> None:
        try:
            await self._read_decision()
            await self._finish()
            await self._decide()
        except HeadDiffers:  # another server came first
            self.rounds.ask()

    async def _read_decision(self) -> None:
        while self._head != (head := self._bus.queue(QUEUE).head) or self._latest_seq >= head:
            message = await self._bus.state(QUEUE, _DECIDED)
            self._head = head
            if message is None:
                self._latest, self._latest_seq = _Decision(), -1
            elif message.seq != self._latest_seq:
                self._latest, self._latest_seq = msgspec.json.decode(message.json(), type=_Stored).data, message.seq
                self._quiet_since = max(self._quiet_since, min(message.arrival, now_ms()))
        if self._latest_seq < self._bus.queue(QUEUE).dropped:  # with its whole bus
            self._latest, self._latest_seq = _Decision(), -1

    async def _finish(self) -> None:
        """The second and third steps, if the latest decision lacks its mark."""
        if not 0 <= self._latest_seq == self._head - 1:
            return
        bus, decision = self._bus, self._latest
        topic = "fault" if any(each.verdict in FAULTS for each in decision.changes) else "recovery"
        fields = {"type": TYPE, "queue": decision.queue, "topic": topic, "data": text_of(bus.name, decision.changes)}
        draft = replace(
            server_draft(decision.queue, TYPE, topic), body=dump_json(fields | {"changes": decision.changes})
        )
        while True:
            await bus.refresh([decision.queue])
            head = bus.queue(decision.queue).head
            if head > decision.head and await self._has_alert(decision, topic):
                break
            with suppress(HeadDiffers):
                await bus.publish([draft], expect=head)
                break
        self._head = await bus.publish([server_draft(QUEUE, TYPE, _PUBLISHED)], expect=self._head) + 1

    async def _has_alert(self, decision: _Decision, topic: str) -> bool:
        """If the queue has been dropped since, nobody can tell. An alert is then rather missed than repeated."""
        latest = await self._bus.state(decision.queue, topic)
        return latest.seq >= decision.head if latest else self._bus.queue(decision.queue).dropped > decision.head

    async def _decide(self) -> None:
        feeds, now = self._monitor.of(self._bus.name).feeds, self._bus.clock.now()
        news = await self._news([*filter(self._is_watched, feeds.keys() | self._latest.told.keys())])
        self._news_since = {name: self._news_since.get(name, now) for name in news}
        due = sorted(name for name, since in self._news_since.items() if now - since >= min(_STANDING, self._interval))
        if not due or now_ms() - self._quiet_since < 1000 * self._interval:
            return
        if len(news) >= _WAVE:
            due = sorted(news)
        # What this server has not yet heard from the others must not count as silence.
        await self._bus.refresh([*due[:_MOST_CHANGES], self._target])
        if news := await self._news(due[:_MOST_CHANGES]):
            told = {
                name: fault for name, fault in self._latest.told.items() if self._is_watched(name) and name not in news
            }
            told |= {name: fault for name, (fault, _) in news.items() if fault}
            changes = [change for _, change in news.values()]
            decision = _Decision(told, changes, self._target, self._bus.queue(self._target).head)
            seq = await self._bus.publish([server_draft(QUEUE, TYPE, _DECIDED, decision)], expect=self._head)
            self._latest, self._latest_seq, self._head, self._quiet_since = decision, seq, seq + 1, now_ms()
            self._news_since = {name: since for name, since in self._news_since.items() if name not in news}
            await self._finish()

    def _is_watched(self, name: str) -> bool:
        """Not the alerts themselves, nor their dead jobs."""
        return name not in (self._target, f"{self._target}.dead") and self._wanted.match(name)

    async def _news(self, names: list[str]) -> dict[str, tuple[Fault | None, Change]]:
        """It asks for another round, unless nothing can change without an arrival."""
        monitor, told = self._monitor.of(self._bus.name), self._latest.told
        news: dict[str, tuple[Fault | None, Change]] = {}
        is_settled = True
        async for name, feed, health in monitor.health(names):
            if is_news(told.get(name), fault := fault_of(feed, health), feed):
                news[name] = (fault, change_of(name, told.get(name), health))
            is_settled &= not any(each.verdict != UNKNOWN for each in (health.whole, *health.topics.values())) or (
                health.whole.verdict == SILENT and health.has_stopped
            )
        for name in names:
            if name in told and name not in monitor.feeds:
                news[name] = (None, change_of(name, told[name], None))
        if news or not is_settled:
            self.rounds.ask()
        return news
