"""One token's subscriptions, while it is connected.

There is one cursor for each queue, however many subscriptions cover it, so a message is delivered once.
Everything below a cursor has been delivered, acknowledged, superseded, or is in `unacked`. So a record
of the cursors and `unacked` is right whenever it was made: an older one only means more resending.
"""

import time
from collections.abc import Awaitable, Callable

from busserver.core.errors import Invalid, NotFound, quoted
from busserver.core.grants import Bus
from busserver.core.messages.message import Gap
from busserver.core.reading.reader import Reader
from busserver.core.reading.run import Run
from busserver.core.reading.subscription import Options, Subscription
from busserver.core.wildcards import follow_new_queues, matching_queues
from busserver.web.sockets import coalesced

from . import frames
from .records import Record
from .targets import Target
from .unacked import Position, Unacked

MOST_TARGETS = 1000
# With this many unacknowledged, the cursors wait for acknowledgements. Nothing is lost by that.
MOST_UNACKED = 10_000


class Session:
    """A socket makes it from the token's record when its client signs in, and keeps it until it closes."""

    def __init__(
        self, bus: Bus, reader: Reader, record: Record, resend: float, send: Callable[[list[bytes]], Awaitable[None]]
    ) -> None:
        self.targets = {text: Target(text, retained) for text, retained in record.targets.items()}
        self.unacked = Unacked(resend, record.next_id)
        self.delivered = 0
        self._bus = bus
        self._reader = reader
        self._send = send
        self._follows_new_queues = False  # once it has had a wildcard
        self._cursors = dict(record.cursors)  # as far as messages have been dealt with
        self._backlog: dict[str, int] = {}  # for a queue that is being caught up with, its head at connecting
        for id, queue, topic, seq in record.unacked:
            self.unacked.add(queue, topic, seq, len(record.unacked), id)

    def record(self, claim: tuple[int, str], spare_ids: int) -> Record:
        return Record(
            claim,
            self.unacked.next_id + spare_ids,
            {text: target.retained for text, target in self.targets.items()},
            [
                (queue, seq)
                for queue, seq in self._cursors.items()
                if any(each.retained for each in self._covering(queue))
            ],
            [(each.id, each.queue, each.topic, each.seq) for each in self.unacked.by_id.values()],
        )

    def _covering(self, queue: str) -> list[Target]:
        return [target for target in self.targets.values() if target.covers(queue)]

    def _covers(self, queue: str) -> bool:
        return any(target.covers(queue) for target in self.targets.values())

    @property
    def has_wildcard(self) -> bool:
        return any(target.queue is None for target in self.targets.values())

    async def _at_heads(self, target: Target) -> list[Subscription]:
        """For each queue that the target covers. A caller that takes them on before it next waits misses none."""
        if target.queue is None:
            queues = await matching_queues(self._bus, target.covers)
            if not self._follows_new_queues:
                self._follows_new_queues = True
                follow_new_queues(self._bus, self._reader, self._covers, Options(), self._note_cursor)
        else:
            queues = [target.queue] if self._bus.may_read(target.queue) else []
            await self._bus.refresh(queues)
        return [self._bus.subscribe_refreshed(queue, Options(wait=True)) for queue in queues]

    def _follow(self, subscription: Subscription) -> None:
        self._reader.add(subscription)
        self._note_cursor(subscription)

    def _note_cursor(self, subscription: Subscription) -> None:
        self._cursors[subscription.queue.id.name] = subscription.cursor

    async def resume(self) -> None:
        """Go back to the cursors of retained subscriptions. The others begin now."""
        saved, self._cursors = self._cursors, {}
        resumed: set[str] = set()
        for target in self.targets.values():
            for subscription in await self._at_heads(target):
                if (queue := subscription.queue.id.name) not in resumed:
                    resumed.add(queue)
                    self._resume_queue(subscription, saved.get(queue))
        self._forget_uncovered()

    def _resume_queue(self, subscription: Subscription, saved_cursor: int | None) -> None:
        """The subscription is at the head."""
        queue, head = subscription.queue, subscription.cursor
        covering = self._covering(queue.id.name)
        self._reader.add(subscription)
        if any(each.retained for each in covering):
            if saved_cursor is None:  # it was created meanwhile; if retention has taken some, the client is told
                saved_cursor = queue.dropped if queue.floor > queue.dropped else queue.summary.first_seq
            subscription.rewind(min(head, saved_cursor))
            self._backlog[queue.id.name] = head
            for each in covering:
                if not each.retained:
                    each.starts[queue.id.name] = head
        self._note_cursor(subscription)

    async def subscribe(self, target: Target) -> None:
        if target.queue is not None:
            self._bus.readable(target.queue)
        if (known := self.targets.get(target.text)) is not None:
            known.retained = target.retained
            return self._forget_uncovered()
        if len(self.targets) >= MOST_TARGETS:
            raise Invalid(f"a session has at most {MOST_TARGETS} subscriptions")
        for subscription in await self._at_heads(target):
            queue = subscription.queue.id.name
            head = subscription.cursor
            if queue not in self._reader.subscriptions:
                self._follow(subscription)
            if self._cursors[queue] < head:
                target.starts[queue] = head
        self.targets[target.text] = target

    def unsubscribe(self, target: Target) -> None:
        if self.targets.pop(target.text, None):
            self._forget_uncovered()

    def _forget_uncovered(self) -> None:
        for queue in list(self._reader.subscriptions):
            if not self._covering(queue):
                self._reader.remove(queue)
                del self._cursors[queue]
                self._backlog.pop(queue, None)
        self.unacked.limit(self._retained)

    def _retained(self, queue: str, topic: str) -> int:
        covering = self._covering(queue) if queue in self._cursors else []
        return max((each.retained for each in covering if each.matches(queue, topic)), default=0)

    @property
    def blocked(self) -> bool:
        return len(self.unacked.by_id) >= MOST_UNACKED

    async def step(self) -> None:
        """Send what is due."""
        await self._resend(self.unacked.take_due(time.monotonic()))
        for subscription, _, content in [] if self.blocked else self._reader.poll():
            queue = subscription.queue.id.name
            if isinstance(content, Gap):
                self._cursors[queue] = content.endseq + 1
                await self._report(content)
            elif live := self._pass_backlog(queue, content):
                await self._finish_backlog([queue])
                await self._send(self._take_in(queue, live))
        if self._backlog:
            await self._finish_backlog(
                [queue for queue, head in self._backlog.items() if self.blocked or self._cursors[queue] >= head]
            )

    def _pass_backlog(self, queue: str, run: Run) -> Run | None:
        """Take note of what was missed before connecting, without sending it. Returns the rest of the run."""
        head = self._backlog.get(queue, 0)
        if run.start_seq >= head:
            return run
        self._take_in(queue, run.part(run.start_seq, min(head, run.stop_seq), run.size), quietly=True)
        return run.part(head, run.stop_seq, run.size) if run.stop_seq > head else None

    async def _finish_backlog(self, queues: list[str]) -> None:
        """Only now is it known which of the missed messages are the last of each topic."""
        if done := {queue for queue in queues if self._backlog.pop(queue, None) is not None}:
            await self._resend([each for each in self.unacked.by_id.values() if each.queue in done])

    def _take_in(self, queue: str, run: Run, quietly: bool = False) -> list[bytes]:
        """Take note of the retained messages, and return the frames of all that are wanted."""
        self._cursors[queue] = run.stop_seq
        targets = self._covering(queue)
        if not any(each.retained or each.starts.get(queue, 0) > run.start_seq for each in targets):
            count, pieces = run.shared(
                ("frames", *(each.text for each in targets)), lambda _: _unretained_frames(queue, run, targets)
            )
            self.delivered += count
            return pieces
        pieces, now = [], time.monotonic()
        for message in run.messages:
            wanting = [
                t.retained for t in targets if message.seq >= t.starts.get(queue, 0) and t.matches(queue, message.topic)
            ]
            position = self.unacked.add(queue, message.topic, message.seq, max(wanting)) if any(wanting) else None
            if wanting and not quietly:
                pieces += frames.delivery(queue, run, message, position.id if position else None)
                self.delivered += 1
                if position:
                    self.unacked.sent(position, now)
        return pieces

    async def _resend(self, positions: list[Position]) -> None:
        by_queue: dict[str, dict[int, Position]] = {}
        for position in positions:
            by_queue.setdefault(position.queue, {})[position.seq] = position
        for queue, wanted in by_queue.items():
            async for run in self._bus.runs_holding(queue, sorted(wanted)):
                pieces = []
                for message in run.messages:
                    if (found := wanted.pop(message.seq, None)) and found.id in self.unacked.by_id:
                        pieces += frames.delivery(queue, run, message, found.id)
                        self.unacked.sent(found, time.monotonic())
                        self.delivered += 1
                await self._send(pieces)
            if lost := [each.seq for each in wanted.values() if self.unacked.remove(each.id)]:
                await self._report(Gap(queue, min(lost), max(lost)))

    async def _report(self, gap: Gap) -> None:
        cause = f"queue {quoted(gap.queue)}: messages {gap.seq} to {gap.endseq} are gone"
        await self._send(frames.error(NotFound(cause)))


def _unretained_frames(queue: str, run: Run, targets: list[Target]) -> tuple[int, list[bytes]]:
    wanted = {topic for topic in {each.topic for each in run.messages} if any(t.matches(queue, topic) for t in targets)}
    messages = [message for message in run.messages if message.topic in wanted]
    return len(messages), coalesced(piece for message in messages for piece in frames.delivery(queue, run, message))
