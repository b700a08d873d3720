"""Finding the jobs for a take: those that come again, then those that waited for their topic, then new ones."""

from collections import deque
from dataclasses import dataclass, field

from busserver.core.limits import MB
from busserver.core.messages.message import Message
from busserver.core.tasks import paced

from .source import SelectedPage, Source
from .state import State

_LARGEST_HAND = 4 * MB  # but for its last message
# After this many pages, what has been found is stored, and other requests get their turn.
_PAGES_IN_A_ROUND = 8


@dataclass
class Hand:
    """What one take gets."""

    most: int
    span: int  # of its leases, in milliseconds
    jobs: list[tuple[Message, int]] = field(default_factory=list)  # each with its attempt
    gap: tuple[int, int] | None = None
    size: int = 0

    @property
    def is_full(self) -> bool:
        return len(self.jobs) >= self.most or self.size >= _LARGEST_HAND


class Dealer:
    """A group makes one for each round. It changes the state, provisionally."""

    def __init__(self, state: State, source: Source, now: int, max_leases: int) -> None:
        self.is_at_limit = False  # it has left a job for `max_leases`
        self._state = state
        self._source = source
        self._now = now
        self._max_leases = max_leases
        self._last_read = source.reads + _PAGES_IN_A_ROUND
        self._due = deque(state.due(now, source.dead_queue.head))

    @property
    def has_stopped_early(self) -> bool:
        return self._source.reads >= self._last_read

    def _may_go_on(self, hand: Hand) -> bool:
        return not hand.is_full and not self.has_stopped_early

    def _has_room(self, count: int) -> bool:
        self.is_at_limit |= count >= self._max_leases
        return count < self._max_leases

    async def deal(self, hand: Hand) -> None:
        self._state.lose_backlogs_below(self._source.queue.floor)
        await self._deal_returned(hand)
        if self._state.backlogs and not hand.is_full:
            await self._deal_backlogs(hand)
        await self._deal_new(hand)
        hand.gap = self._state.tell()

    def _give(self, hand: Hand, message: Message) -> None:
        if message.seq in self._source.unjudged:
            return self._state.fail(message.seq, message.topic, self._source.dead_queue.head)
        hand.jobs.append((message, self._state.lease(message.seq, message.topic, self._now, hand.span)))
        hand.size += len(message.body)

    async def _deal_returned(self, hand: Hand) -> None:
        while self._due and self._may_go_on(hand):
            message = await self._source.message(self._due[0])
            seq = self._due.popleft()
            self._state.lose_job(seq) if message is None else self._give(hand, message)

    async def _deal_backlogs(self, hand: Hand) -> None:
        state = self._state
        free = sorted(
            (each.next_seq, topic) for topic, each in state.backlogs.items() if topic not in state.busy_topics
        )
        async for _, topic in paced(free):
            while topic in state.backlogs and topic not in state.busy_topics:
                if not (self._may_go_on(hand) and self._has_room(len(state.jobs))):
                    return
                await self._look_for_next(hand, topic)

    async def _look_for_next(self, hand: Hand, topic: str) -> None:
        """In one page."""
        state, backlog = self._state, self._state.backlogs[topic]
        if (page := await self._source.page(backlog.next_seq)) is None:
            state.lose_backlogs_below(self._source.queue.floor)
        elif (message := page.next_of_topic(topic, backlog.next_seq)) and message.seq <= backlog.last_seq:
            self._give(hand, message)
            state.move_backlog(topic, message.seq + 1, 1)
        else:
            state.move_backlog(topic, page.stop_seq, 0)

    async def _deal_new(self, hand: Hand) -> None:
        state, queue = self._state, self._source.queue
        while (position := state.totals.position) < queue.head and self._may_go_on(hand) and not self.is_at_limit:
            if (after := queue.summary.past_skip(max(position, queue.floor))) > position:
                state.lose(position, after - 1, queue.summary.numbers_between(position, after))
                state.move_to(after)
            elif page := await self._source.page(position):
                state.move_to(self._deal_page(hand, page, queue.summary.up_to_skip(position, page.stop_seq)))

    def _deal_page(self, hand: Hand, page: SelectedPage, stop_seq: int) -> int:
        """Returns the first number that it has not dealt with."""
        state, is_ordered = self._state, self._state.settings.ordered
        for index in range(page.index_of(state.totals.position), page.index_of(stop_seq)):
            message = page.messages[index]
            if hand.is_full:
                return message.seq
            if is_ordered and (message.topic in state.busy_topics or message.topic in state.backlogs):
                if message.topic not in state.backlogs and not self._has_room(len(state.backlogs)):
                    return message.seq
                state.pass_over(message.seq, message.topic)
            elif self._has_room(len(state.jobs)):
                self._give(hand, message)
            else:
                return message.seq
        return stop_seq
