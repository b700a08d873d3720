"""One round of a relay from HMB: following the source's queues, and looking over them now and then."""

import asyncio
from typing import Any

from busserver.client.messages import Received
from busserver.client.protocol import BusError
from busserver.client.transport import Transport
from busserver.core.clock import Clock
from busserver.core.names import ANNOUNCEMENT
from busserver.core.patterns import Patterns
from busserver.core.retrying import Backoff
from busserver.core.tasks import first_to_end
from busserver.core.times import now_ms, to_ms

from ..destination.destination import Destination
from ..destination.requests import Copy
from ..peer import Peer, connected
from ..status import Status
from .holes import Hole
from .listing import Listed, list_queues
from .mirror import MirroredBus, MirroredQueue
from .session import Session, queue_of

_FIRST_LOOK, _LOOKING_INTERVAL = 1.0, 30.0  # seconds
_STOPPED_FOR = 600.0  # then a queue is tried again
_LONGEST_PAUSE, _CALM = 10.0, 120.0  # between sessions, which httpmsgbus cannot close; it begins anew after calm
# A source that cannot say whether it has filled any hole is asked, while it is followed, only for recent ones.
_RECENT = 1000
_MOST_RANGES = 50  # in a filter


class HmbSource:
    """A bus of any HMB server. `select` has patterns of its queues."""

    def __init__(self, transport: Transport, select: tuple[str, ...], clock: Clock) -> None:
        self.url = transport.url
        self._transport, self._clock = transport, clock
        self._patterns = Patterns(select or ["*"])
        self._sids: dict[str, str] = {}  # of the last round's sessions, which the next one closes

    async def copy(self, destination: Destination, status: Status, follow: bool) -> None:
        async with connected(self._transport, self._clock) as peer:
            this_round = _Round(peer, self._sids, self._patterns, destination, status, self._clock)
            await (this_round.follow() if follow else this_round.copy_what_is_stored())


class _Round:
    """It has one session for all the queues. That is replaced when it no longer has just those that exist."""

    def __init__(
        self,
        peer: Peer,
        sids: dict[str, str],
        patterns: Patterns,
        destination: Destination,
        status: Status,
        clock: Clock,
    ) -> None:
        self._peer, self._patterns = peer, patterns
        self._destination, self._status, self._clock = destination, status, clock
        self._bus = MirroredBus(destination, status)
        self._session, self._session_for_holes = Session(peer, sids, "all"), Session(peer, sids, "holes")
        self._is_busserver = peer.software.startswith("busserver")  # and so tells of gaps
        self._finds_new_queues = "pattern" in peer.extensions
        self._counts_fills = "relay" in peer.extensions
        self._followed: set[str] = set()
        self._awaited: set[str] = set()  # known to exist, and not yet sent by the session
        self._should_look = asyncio.Event()
        self._retried = clock.now()

    async def copy_what_is_stored(self) -> None:
        await self._open(keep=False)
        while not self._session.has_ended:
            await self._copy_a_reply()
        await self._mend(await self._bus.survey(), is_thorough=True)

    async def follow(self) -> None:
        pauses = Backoff(first=0.5, longest=_LONGEST_PAUSE)
        while True:
            await self._open(keep=True)
            opened = self._clock.now()
            await first_to_end(self._copy_all_replies(), self._until_outdated(opened + pauses.pause(opened)))
            if self._clock.now() > opened + _CALM:
                pauses.reset()

    def _is_selected(self, name: str) -> bool:
        return name != ANNOUNCEMENT and self._patterns.match(name)

    async def _list(self, heads: dict[str, int]) -> dict[str, Listed]:
        """`heads` are the copy's, which the source should have reached by now."""
        listed = await list_queues(self._peer, self._is_selected)
        self._bus.note(listed, heads)
        return listed

    async def _open(self, keep: bool) -> None:
        """Even a session that replaces another begins with a comparison, since the source may have changed between."""
        bus = self._bus
        if self._clock.now() > self._retried + _STOPPED_FOR:
            self._retried, bus.queues = (
                self._clock.now(),
                {name: each for name, each in bus.queues.items() if not each.is_stopped},
            )
        earlier = list(bus.queues.values())
        listed = await self._list(bus.heads())
        bus.keep_only(set(listed))
        for queue in earlier:
            queue.go_back(1)
        await bus.take_on(listed)
        if any(queue.head > queue.listed.numbers.head for queue in bus.queues.values()):
            await self._list(bus.heads())  # another relay may have been quicker than this one's listing
        else:
            bus.note(listed, {})
        wanted = {name: self._options(queue, keep) for name, queue in bus.queues.items()}
        self._followed = {name for name, queue in bus.queues.items() if not queue.is_stopped}
        self._awaited.clear()
        if keep and self._finds_new_queues:
            answers = await self._session.open(wanted, pattern={"queues": list(self._patterns.source), "resumed": True})
        else:
            answers = await self._session.open(wanted | ({ANNOUNCEMENT: {"wait": True}} if keep else {}))
        for name in self._followed:
            self._opened(bus.queues[name], answers.get(name) or {})
        if keep and not self._finds_new_queues:
            self._should_look.set()  # for a queue that has appeared since the listing
        if not (listed or self._status.has_worked):
            self._status.warn(f"{self._peer.url} has no queue to copy yet")
        self._status.work()
        if not self._status.behind:
            self._status.catch_up()

    def _options(self, queue: MirroredQueue, keep: bool) -> dict[str, Any]:
        if queue.is_stopped:  # it is named, or the pattern would find it
            return {"seq": -1, "keep": False, "wait": True}
        if not self._is_busserver:
            self._bus.report_gap_before(queue, queue.listed.numbers.first_seq)
            queue.cursor = max(queue.cursor, queue.listed.numbers.first_seq)
        return {"seq": queue.cursor, "keep": keep, "wait": True}

    def _opened(self, queue: MirroredQueue, answer: dict[str, Any]) -> None:
        if answer.get("error") or answer.get("seq") is None:
            self._bus.stop(queue, f"the source does not give it: {answer.get('error')}")
        elif answer["seq"] < queue.cursor:
            raise BusError(f"{self._peer.url} has been replaced")

    async def _copy_all_replies(self) -> None:
        while not self._session.has_ended:
            await self._copy_a_reply()
        await asyncio.Event().wait()  # it has no queue to follow yet

    async def _copy_a_reply(self) -> None:
        reply, stopped = await self._session.receive(), len(self._status.stopped)
        items = [item for item in reply if queue_of(item) != ANNOUNCEMENT]
        if items:
            await self._bus.store(items)
        sent = set(map(queue_of, items))
        left_out = {name for name in sent if name not in self._bus.queues}
        self._followed |= sent - left_out
        self._awaited |= left_out
        if left_out or len(items) < len(reply) or len(self._status.stopped) > stopped:
            self._should_look.set()
        if items and (self._session.has_more or self._status.behind):
            arrival = min([each.arrival for each in items if isinstance(each, Received) and each.arrival], default=None)
            self._status.lag_behind(None if arrival is None else (now_ms() - to_ms(arrival)) / 1000)
        else:
            self._status.catch_up()

    async def _until_outdated(self, not_before: float) -> None:
        """Look over the queues now and then. It returns when the session should be replaced."""
        clock, interval, heads = self._clock, _FIRST_LOOK, self._bus.heads()
        while True:
            timer = clock.call_later(interval, self._should_look.set)
            try:
                await self._should_look.wait()
            finally:
                timer.cancel()
            self._should_look.clear()
            followed = set(self._followed)
            if self._is_outdated(followed, await self._list(heads)):
                return await clock.sleep(max(0, not_before - clock.now()))
            copies = await self._bus.survey()
            await self._mend(copies, is_thorough=self._counts_fills)
            # In a pair that mirror each other, the source has until the next look to get what was published here.
            interval, heads = _LOOKING_INTERVAL, {queue.name: copy.head for queue, copy in copies.items()}

    def _is_outdated(self, followed: set[str], listed: dict[str, Listed]) -> bool:
        """`followed` is from before the listing."""
        stopped = [queue for queue in self._bus.queues.values() if queue.is_stopped]
        if stopped and self._clock.now() > self._retried + _STOPPED_FOR:
            return True
        wanted = listed.keys() - {queue.name for queue in stopped}
        awaited, self._awaited = self._awaited, wanted - self._followed
        # A session finds queues that are new, but not one that a wider grant has made visible.
        return bool(followed - wanted or (self._awaited & awaited if self._finds_new_queues else self._awaited))

    async def _mend(self, copies: dict[MirroredQueue, Copy], is_thorough: bool) -> None:
        """Copy what the source has got since for the copy's holes."""
        wanted = {}
        for queue in [queue for queue in copies if queue.whole_as_of]:
            if not queue.holes.has_earlier_ones:
                await self._find_earlier_holes(queue, copies[queue], is_thorough)
            source = queue.listed.numbers
            for hole in queue.holes.forget_below(source.first_seq):
                if not self._is_busserver and hole.fills >= 0:
                    what = f"messages {hole.start_seq} to {hole.stop_seq - 1} are gone from the source, if it had them"
                    self._status.gap(queue.name, what)
            if due := queue.holes.take_due(self._clock.now(), source.fills if self._counts_fills else None):
                wanted[queue.name] = self._options_for(due)
        if wanted:
            await self._session_for_holes.open(wanted)
            while not self._session_for_holes.has_ended:
                await self._bus.fill(
                    [each for each in await self._session_for_holes.receive() if isinstance(each, Received)]
                )
        await self._bus.end_refills()

    async def _find_earlier_holes(self, queue: MirroredQueue, copy: Copy, is_thorough: bool) -> None:
        source = queue.listed.numbers
        start_seq = max(source.first_seq, copy.floor, 0 if is_thorough else copy.head - _RECENT)
        skipped = sum([stop - start for start, stop in copy.skips if start >= copy.first_seq])
        has_none = copy.first_seq <= start_seq and copy.count == copy.head - copy.first_seq - skipped
        has_all = (copy.first_seq, copy.head, copy.count) == (source.first_seq, source.head, source.count)
        if has_none:
            queue.holes.has_earlier_ones = True
        elif not has_all:  # otherwise there is time for this later
            queue.holes.add_earlier(await self._destination.holes(queue.target, start_seq))

    def _options_for(self, holes: list[Hole]) -> dict[str, Any]:
        options = {"seq": holes[0].start_seq, "endseq": holes[-1].stop_seq - 1, "keep": False}
        if not (self._is_busserver and 1 < len(holes) <= _MOST_RANGES):
            return dict(options)
        ranges = [{"seq": {"$gte": each.start_seq, "$lt": each.stop_seq}} for each in holes]
        return {**options, "filter": {"$or": ranges}}
