"""One token's subscriptions, while it is connected.

There is one cursor for each queue, however many subscriptions cover it, so a message is delivered once.
Everything below a cursor has been delivered, acknowledged, superseded, or is in `unacked`. So a record
of the cursors and `unacked` is right whenever it was made: an older one only means more resending.
"""

from collections.abc import Awaitable, Callable

from busserver.core.bus import Bus
from busserver.core.errors import Invalid, NotFound, Refusal, quoted
from busserver.core.limits import KB
from busserver.core.messages.message import Gap
from busserver.core.reading.following import Turns
from busserver.core.reading.options import Options
from busserver.core.reading.reader import Delivery, Reader
from busserver.core.reading.run import Run
from busserver.core.reading.subscription import Subscription
from busserver.core.selection.selector import EVERYTHING
from busserver.core.tasks import paced
from busserver.core.wildcards import follow_new_queues, matching_queues
from busserver.web.sockets import coalesced

from . import frames
from .records import Record
from .targets import Target, Targets, wildcards_cover
from .unacked import Unacked, UnackedMessage

MOST_TARGETS = 1000
# With this many unacknowledged, the cursors wait for acknowledgements. Nothing is lost by that.
MOST_UNACKED = 10_000
# The bytes of messages in one step, times the targets that each is matched with.
_POLL_SIZE = 512 * KB
_FROM_THE_HEAD = Options(wait=True)


class SocketSession:
    """A socket makes it from the token's record when its client signs in, and keeps it until it closes."""

    def __init__(
        self, bus: Bus, reader: Reader, record: Record, resend: float, send: Callable[[list[bytes]], Awaitable[None]]
    ) -> None:
        self.targets = Targets()
        self.unacked = Unacked(resend, record.next_id)
        self.delivered = 0
        self.turns = Turns(reader, _POLL_SIZE)
        self._bus = bus
        self._reader = reader
        self._send = send
        self._follows_new_queues = False  # once it has had a wildcard
        self._cursors = dict(record.cursors)  # as far as messages have been dealt with
        self._backlog: dict[str, int] = {}  # for a queue that is being caught up with, its head at connecting
        reader.on_close(self._note_parked_cursors)
        for text, retained in record.targets.items():
            self.targets.add(Target(text, retained))
        for id, queue, topic, seq in record.unacked:
            self.unacked.add(queue, topic, seq, len(record.unacked), id)

    def record(self, claim: tuple[int, str], spare_ids: int) -> Record:
        self._note_parked_cursors()
        is_retained = self.targets.retaining()
        return Record(
            claim,
            self.unacked.next_id + spare_ids,
            {text: target.retained for text, target in self.targets.by_text.items()},
            [(queue, seq) for queue, seq in self._cursors.items() if is_retained(queue)],
            [(each.id, each.queue, each.topic, each.seq) for each in self.unacked.by_id.values()],
        )

    async def _queues_of(self, target: Target) -> list[str]:
        """Those that it covers, ready to be followed. Under a wildcard, later ones are followed as they appear."""
        if target.queue is not None:
            queues = [target.queue] if self._bus.may_read(target.queue) else []
            await self._bus.refresh(queues)
            return queues
        queues = await matching_queues(self._bus, wildcards_cover)
        if not self._follows_new_queues:
            self._follows_new_queues = True
            follow_new_queues(self._bus, self._reader, self.targets.covers, Options(), self._note_cursor)
        return queues

    def _follow(self, queue: str) -> Subscription:
        """From its head."""
        subscription = self._bus.subscribe_refreshed(queue, _FROM_THE_HEAD)
        self._reader.add(subscription)
        self._note_cursor(subscription)
        return subscription

    def _note_cursor(self, subscription: Subscription) -> None:
        queue = subscription.queue.id.name
        self._cursors[queue] = subscription.cursor
        subscription.wake_only_for(self.targets.prefixes(queue))

    def _note_parked_cursors(self) -> None:
        """These have gone with their heads, past topics that no target wants."""
        for queue, subscription in self._reader.subscriptions.items():
            if subscription.parked_at is not None and self._cursors[queue] >= subscription.parked_at:
                self._cursors[queue] = subscription.cursor

    async def resume(self) -> None:
        """Go back to the cursors of retained subscriptions. The others begin now."""
        saved, self._cursors = self._cursors, {}
        is_retained, resumed = self.targets.retaining(), set[str]()
        for target in {target.queue: target for target in self.targets.by_text.values()}.values():
            async for queue in paced(await self._queues_of(target)):
                if queue not in resumed and self._bus.may_read(queue):
                    resumed.add(queue)
                    subscription = self._follow(queue)
                    if is_retained(queue):
                        self._go_back(subscription, saved.get(queue))
        await self._after_change()

    def _go_back(self, subscription: Subscription, saved_cursor: int | None) -> None:
        """The subscription is at the head."""
        queue, head = subscription.queue, subscription.cursor
        if saved_cursor is None:
            subscription.go_back_to_start_of_queue()
        else:
            subscription.rewind(min(head, saved_cursor))
        self._note_cursor(subscription)
        self._backlog[queue.id.name] = head
        if subscription.cursor < head:
            for each in self.targets.covering(queue.id.name):
                if not each.retained:
                    each.starts[queue.id.name] = head

    async def subscribe(self, target: Target) -> None:
        if target.queue is not None:
            self._bus.readable(target.queue)
        if (known := self.targets.by_text.get(target.text)) is not None:
            known.retained = target.retained
            return await self._after_change()
        if len(self.targets.by_text) >= MOST_TARGETS:
            raise Invalid(f"a session has at most {MOST_TARGETS} subscriptions")
        queues = await self._queues_of(target)
        self.targets.add(target)  # before any wait, so that no new queue is missed
        try:
            async for queue in paced(queues):
                subscription = self._reader.subscriptions.get(queue)  # it has none once the socket has closed
                if queue not in self._cursors:
                    self._follow(queue)
                elif subscription:
                    subscription.wake_only_for(self.targets.prefixes(queue))
                    if self._cursors[queue] < subscription.queue.head:
                        target.starts[queue] = subscription.queue.head
        except Refusal:
            await self.unsubscribe(target)
            raise
        self._size_turns()

    async def unsubscribe(self, target: Target) -> None:
        if self.targets.remove(target.text):
            await self._after_change()

    async def _after_change(self) -> None:
        """Let go of the queues and the messages that no target wants any more."""
        async for queue in paced(list(self._reader.subscriptions)):
            if not self.targets.covers(queue):
                self._reader.remove(queue)
                del self._cursors[queue]
                self._backlog.pop(queue, None)
        async for queue, topic in paced(self.unacked.topics()):
            covering = self.targets.covering(queue) if queue in self._cursors else []
            retained = [each.retained for each in covering if each.matches(queue, topic)]
            self.unacked.limit(queue, topic, max(retained, default=0))
        self._size_turns()

    @property
    def blocked(self) -> bool:
        return len(self.unacked.by_id) >= MOST_UNACKED

    def _size_turns(self) -> None:
        was_resting = not self.turns.size
        self.turns.size = 0 if self.blocked else _POLL_SIZE // max(1, self.targets.most_covering)
        if was_resting and self.turns.size:
            self._reader.interrupt()

    def acknowledge(self, id: int) -> bool:
        """False if no message with this id waits for that."""
        was_unacked = self.unacked.remove(id)
        if not self.turns.size:
            self._size_turns()
        return was_unacked

    async def step(self, deliveries: list[Delivery]) -> None:
        """Send what is due, and then these."""
        await self._resend(self.unacked.take_due(self._reader.clock.now()))
        for subscription, _, content in deliveries:
            queue = subscription.queue.id.name
            if self._reader.subscriptions.get(queue) is not subscription:  # a command has come in between
                continue
            if isinstance(content, Gap):
                await self._pass_gap(content)
            else:
                await self._pass_run(queue, content)
        if self._backlog:
            await self._finish_backlog(
                [queue for queue, head in self._backlog.items() if self.blocked or self._cursors[queue] >= head]
            )
        if self.blocked or not self.turns.size:
            self._size_turns()

    async def _pass_run(self, queue: str, run: Run) -> None:
        if live := self._pass_backlog(queue, run):
            await self._finish_backlog([queue])
            await self._send(self._take_in(queue, live))

    async def _pass_gap(self, gap: Gap) -> None:
        """Each topic's latest message outlives retention, so a retained subscription still gets those."""
        await self._report(gap)
        if any(each.retained for each in self.targets.covering(gap.queue)):
            async for states in self._bus.states_between(gap.queue, gap.seq, gap.endseq + 1):
                await self._bus.prepared(states, EVERYTHING, as_bson=False)
                await self._pass_run(gap.queue, states)
        self._cursors[gap.queue] = gap.endseq + 1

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
        targets = self.targets.covering(queue)
        if not any(each.retained or each.starts.get(queue, 0) > run.start_seq for each in targets):
            count, pieces = run.shared(
                ("frames", *(each.text for each in targets)), lambda _: _unretained_frames(queue, run, targets)
            )
            self.delivered += count
            return pieces
        pieces, now = [], self._reader.clock.now()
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

    async def _resend(self, positions: list[UnackedMessage]) -> None:
        by_queue: dict[str, dict[int, UnackedMessage]] = {}
        for position in positions:
            by_queue.setdefault(position.queue, {})[position.seq] = position
        for queue, wanted in by_queue.items():
            async for run in self._bus.runs_holding(queue, sorted(wanted)):
                await self._bus.prepared(run, EVERYTHING, as_bson=False)
                pieces = []
                for message in run.messages:
                    if (found := wanted.pop(message.seq, None)) and found.id in self.unacked.by_id:
                        pieces += frames.delivery(queue, run, message, found.id)
                        self.unacked.sent(found, self._reader.clock.now())
                        self.delivered += 1
                await self._send(pieces)
            if lost := [each.seq for each in wanted.values() if self.unacked.remove(each.id)]:
                await self._report(Gap(queue, min(lost), max(lost)))

    async def _report(self, gap: Gap) -> None:
        cause = f"queue {quoted(gap.queue)}: messages {gap.seq} to {gap.endseq} are gone"
        cause += ", since the store was restored from a backup" if gap.restored else ""
        await self._send(frames.error(NotFound(cause)))


def _unretained_frames(queue: str, run: Run, targets: list[Target]) -> tuple[int, list[bytes]]:
    wanted = {topic for topic in {each.topic for each in run.messages} if any(t.matches(queue, topic) for t in targets)}
    messages = [message for message in run.messages if message.topic in wanted]
    return len(messages), coalesced(piece for message in messages for piece in frames.delivery(queue, run, message))
