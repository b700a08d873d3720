"""One work group on one server: its waiting requests, and the rounds in which they are served.

A round catches up with what is stored, carries out every waiting request on the state, stores the change on condition
that nothing else has been stored meanwhile, and only then answers. If the condition fails, it begins again.
"""

import asyncio
import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import repeat
from typing import Any, TypeVar

from busserver.core.buses import OwnBus
from busserver.core.clock import Timer
from busserver.core.errors import HeadDiffers, NoSuchGroup, Refusal, Unavailable
from busserver.core.limits import past_limit
from busserver.core.tasks import detached
from busserver.core.times import now_ms

from .dead import DeadLetters
from .dealing import Dealer, Hand
from .journal import Journal
from .source import Source
from .state import State

log = logging.getLogger(__name__)

T = TypeVar("T")

# A server that has just lost a race must first catch up, so a busy one would win every time. It therefore rests after
# this many seconds, for as long as this many rounds take.
_LONGEST_TURN, _REST_ROUNDS = 0.5, 5
_IDLE_AFTER = 5.0
_MOVED_AT_ONCE = 200

Change = tuple[Callable[[State], Any], "asyncio.Future[Any]"]  # a request, and its answer
Answers = list[tuple["asyncio.Future[Any]", Any]]  # each with its result, or a refusal


@dataclass(eq=False)
class Take:
    """A worker that waits for jobs. Its handler cancels `answer` if the worker leaves."""

    most: int
    span: int  # of its leases, in milliseconds
    deadline: float  # by the site's clock
    answer: "asyncio.Future[Hand]" = field(default_factory=asyncio.Future)


def no_such_group() -> NoSuchGroup:
    return NoSuchGroup("group not found")


class Group:
    """`Groups` keeps one for each group that exists, and for any other name while a request uses it."""

    def __init__(self, bus: OwnBus, journal_name: str) -> None:
        self.state = State()
        self.journal = Journal(bus, journal_name, self.state)
        self.source: Source | None = None  # while the group exists
        self.problem: str | None = None  # why failed jobs are not in the dead queue yet
        self._bus = bus
        self._clock = bus.clock
        self._max_leases = bus.limits.max_leases
        self._changes: list[Change] = []
        self._takes: list[Take] = []
        self._serving: asyncio.Task[None] | None = None
        self._moving: asyncio.Task[None] | None = None  # failed jobs, to the dead queue
        self._is_wanted = False  # another round is
        self._timer: Timer | None = None
        self._turn_began = self._round_ended = self._rest = 0.0

    async def change(self, change: Callable[[State], T]) -> T:
        """The function's result, once what it has changed is stored. It may be called several times."""
        answer: asyncio.Future[T] = asyncio.Future()
        self._changes.append((change, answer))
        self.wake()
        return await answer

    def add_take(self, take: Take) -> None:
        self._takes.append(take)
        take.answer.add_done_callback(lambda answer: self.wake() if answer.cancelled() else None)
        self.wake()

    def take_back(self, hand: Hand) -> None:
        """Its worker has left."""
        detached(self.change(lambda state: state.take_back((each.seq, attempt) for each, attempt in hand.jobs)))

    def notice(self, head_before: int) -> None:
        """The queue has changed, or the journal has."""
        if self._takes:
            self.wake()

    def look_after(self) -> None:
        """Called once a second, for what no request would bring about."""
        if self._serving is not None:
            return
        if not self._takes and self._clock.now() - self._round_ended > _IDLE_AFTER:
            self._watch(False)
            if self.source is not None:
                self.source.forget()
        # The timer of a waiting take would miss a step of the clock.
        is_due = self.state.soonest <= now_ms() if self._takes else self.state.has_a_last_attempt_due(now_ms())
        if self.journal.is_behind or is_due:
            self.wake()
        elif self.state.definition is None:
            self._watch(False)
            detached(self.journal.clear_away())
        else:
            self._move_failed()

    # Rounds.

    def wake(self) -> None:
        self._is_wanted = True
        if self._serving is None:
            self._serving = detached(self._serve())

    async def _serve(self) -> None:
        while self._is_wanted:
            await self._give_way()
            began, self._is_wanted = self._clock.now(), False
            changes, self._changes = self._changes, []
            takes = [each for each in self._takes if not each.answer.done()]
            try:
                answers = await self._round(changes, takes)
            except Exception as error:
                waiting = [answer for _, answer in changes] + [each.answer for each in takes]
                answers = list(zip(waiting, repeat(_as_refusal(error))))
            self._answer(answers)
            self._round_ended = self._clock.now()
            self._rest = min(_LONGEST_TURN, _REST_ROUNDS * (self._round_ended - began))
        self._serving = None
        self._prepare_to_wait()

    async def _give_way(self) -> None:
        now = self._clock.now()
        if now - self._round_ended > self._rest:
            self._turn_began = now
        elif now - self._turn_began > _LONGEST_TURN and self._bus.is_shared:
            await asyncio.sleep(self._rest)
            self._turn_began = self._clock.now()

    async def _round(self, changes: list[Change], takes: list[Take]) -> Answers:
        state, journal, now = self.state, self.journal, self._clock.now()
        overdue = {each for each in takes if each.deadline <= now}
        while self._clock.now() - now < self._bus.limits.commit_timeout:
            if overdue:  # before they are told that there is nothing
                await self._refresh()
            await journal.catch_up()
            try:
                answers = [(answer, _outcome(change, state)) for change, answer in changes]
                answers += await self._deal(takes, overdue)
                if state.is_changed:
                    await journal.append()
                elif changes and await self._was_behind():  # an answer from a stale state must not go out either
                    continue
            except HeadDiffers:
                continue
            finally:
                state.roll_back()
                self._find_source()
            self._move_failed()
            return answers
        raise Unavailable("other servers kept getting to this group first")

    async def _refresh(self) -> None:
        queues = [self.journal.queue, *([self.source.queue] if self.source else [])]
        await self._bus.refresh([each.id.name for each in queues])

    async def _was_behind(self) -> bool:
        await self.journal.refresh()
        return self.journal.is_behind

    def _find_source(self) -> None:
        definition = self.state.definition
        if self.source is not None and self.source.definition != definition:
            self.source.queue.unwatch(self)
            self.source = None
        if self.source is None and definition is not None:
            self.source = Source(self._bus, definition)

    async def _deal(self, takes: list[Take], overdue: set[Take]) -> Answers:
        """Those that have waited longest come first."""
        self._find_source()
        if self.source is None:
            return [(each.answer, no_such_group()) for each in takes]
        if self.state.totals.position > self.source.queue.head:  # another server has seen more of the queue
            await self._refresh()
        if takes:
            self._watch(True)
        dealer = Dealer(self.state, self.source, now_ms(), self._max_leases)
        answers: Answers = []
        for take in takes:
            hand = Hand(take.most, take.span)
            try:
                await dealer.deal(hand)
            except Refusal as error:  # such as from a filter. What the round has done so far stands.
                answers.append((take.answer, hand if hand.jobs else error))
                continue
            if not (hand.jobs or hand.gap):
                break
            answers.append((take.answer, hand))
        if dealer.has_stopped_early:
            self._is_wanted = True
            return answers
        nothing = Hand(0, 0) if not dealer.is_at_limit else self._limit()
        return answers + [(each.answer, nothing) for each in takes[len(answers) :] if each in overdue]

    def _limit(self) -> Refusal:
        return past_limit("max_leases", f"the group has {self._max_leases} unfinished jobs, or topics that wait")

    def _answer(self, answers: Answers) -> None:
        for answer, outcome in answers:
            if answer.done():
                if isinstance(outcome, Hand) and outcome.jobs:
                    self.take_back(outcome)
            elif isinstance(outcome, Refusal):
                answer.set_exception(outcome)
            else:
                answer.set_result(outcome)
        self._takes = [each for each in self._takes if not each.answer.done()]

    def _watch(self, is_wanted: bool) -> None:
        """A queue that is watched calls `notice`, and keeps its latest messages in memory."""
        for queue in (self.journal.queue, *([self.source.queue] if self.source else [])):
            queue.watch(self) if is_wanted else queue.unwatch(self)

    def _prepare_to_wait(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._timer = None
        if self._takes:
            until_due = (self.state.soonest - now_ms()) / 1000
            until_deadline = min(each.deadline for each in self._takes) - self._clock.now()
            self._timer = self._clock.call_later(max(0.001, min(until_due, until_deadline)), self.wake)

    # Failed jobs.

    def _move_failed(self) -> None:
        """Only between rounds, when all of the state is stored."""
        if self._moving is None and self.source is not None and self.state.failed:
            source = Source(self._bus, self.source.definition)
            some = {seq: self.state.jobs[seq] for seq in sorted(self.state.failed)[:_MOVED_AT_ONCE]}
            self._moving = detached(self._move(DeadLetters(self._bus, source, some), source))

    async def _move(self, letters: DeadLetters, source: Source) -> None:
        try:
            try:
                await letters.move()
            finally:
                if letters.moved or letters.gone:
                    await self.change(lambda state: state.finish_failed(letters.moved, letters.gone))
            self.problem = None
        except Exception as error:
            if self.problem is None:
                self.problem = f"cannot move a job to {source.dead_queue.id} yet: {_as_refusal(error)}"
                log.error("%s", self.problem)
        finally:
            self._moving = None


def _outcome(change: Callable[[State], T], state: State) -> T | Refusal:
    try:
        return change(state)
    except Refusal as refusal:
        return refusal


def _as_refusal(error: Exception) -> Refusal:
    if isinstance(error, Refusal):
        return error
    log.error("a fault in a work group", exc_info=error)
    return Unavailable("the work group has failed; see the server's log")
