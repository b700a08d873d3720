"""A cursor over one queue.

What always holds:
- `cursor` is the next number to look at. It moves only in `take` and `rewind`, and neither waits,
  so a request that is cut off cannot leave it half moved.
- Delivery is in rising `seq`. What retention, `qlen` or a restore took from the reader is handed over as a `Gap`.
- Below `state_until` the cursor sees only the messages that are a topic's state, and from there on
  it sees all. A state that is replaced meanwhile is at or above `state_until`, so "the state now,
  then every later message" has no gap and no repeat.
- A subscription holds at most one run from the store, and never a backlog.
- One that has caught up is *parked*: its cursor goes with the head until the queue tells it of a change. So it need
  not be woken for topics that it does not want.
"""

import asyncio
from typing import Protocol

from busserver.core.clock import Clock, Timer
from busserver.core.limits import KB
from busserver.core.messages.message import Gap, Skipped
from busserver.core.selection.selector import Selector
from busserver.core.steps import OutOfSteps
from busserver.core.storage.store import UNBOUNDED
from busserver.core.tasks import detached
from busserver.core.times import now_ms

from .fetching import Fetch, Fetches
from .holes import HoleWait
from .options import NEVER, Options
from .preparing import selected_at_once
from .queue import RUN_SIZE, Queue
from .run import Run
from .windows import WindowEnd, is_past, seconds_open

_LONGEST_TIMER = 3600


class Owner(Protocol):
    """The reader that a subscription belongs to."""

    clock: Clock
    own_sender: str | None
    as_bson: bool | None
    failure: BaseException | None
    preparing: int
    unfinished: int

    @property
    def fetches(self) -> Fetches: ...

    def wake(self, subscription: "Subscription") -> None: ...


class Subscription:
    """One reader's position in one queue. The hub makes it, and a `Reader` takes it on.

    It has the cursor's rules. What it may have to wait for has parts of its own: a `Fetch` from the store, a
    `Preparer`'s thread, a `HoleWait`, and a `WindowEnd`.
    """

    __slots__ = (
        "_account", "_cursor", "_fetch", "_first_seq", "_hole", "_is_parked", "_live_seq", "_owner", "_preparation",
        "_start", "_timer", "_window", "ended", "options", "queue", "read_size", "state_until",
        "taken_from",
    )  # fmt: skip

    def __init__(
        self, queue: Queue, options: Options, account: str, cursor: int, first_seq: int, state_until: int
    ) -> None:
        self.queue = queue
        self.options = options
        self.state_until = state_until
        self.ended = True  # until it is attached
        # For an owner that takes from its queues at its own pace: no larger reads, and none before `take` asks.
        self.read_size: int | None = None
        self.taken_from: Run | None = None  # then the latest run, unselected; while the owner holds it, it is shared
        self._is_parked = False
        self._account = account
        self._cursor = cursor
        self._first_seq = first_seq  # the queue's oldest message when this was made; 0 once the cursor is there
        self._start = (cursor, first_seq)

        bounds = options.selector.bounds
        # What comes after subscribing has arrived since any time in the past, whatever the clock says by then.
        self._live_seq = queue.head if bounds.since is not None and bounds.since <= now_ms() else NEVER
        self._window = None if bounds.end_time is None else WindowEnd(queue, bounds.end_time, options.closes_window)
        self._hole = HoleWait(options.oowait) if options.oowait else None
        self._fetch: Fetch | None = None
        self._preparation: asyncio.Task[Run] | None = None  # of the part at the cursor, in a thread
        self._timer: Timer | None = None

    # Where it is.

    @property
    def cursor(self) -> int:
        return max(self._cursor, self.queue.head) if self._is_parked else self._cursor

    @property
    def parked_at(self) -> int | None:
        """If it is parked, the number after the last message that it has taken."""
        return self._cursor if self._is_parked else None

    @property
    def position(self) -> int:
        """Where reading really goes on."""
        cursor = self.cursor
        if cursor < self.state_until:
            return cursor
        summary, qlen = self.queue.summary, self.options.qlen
        lowest = max(cursor, summary.floor, self._first_seq, 0 if qlen is None else summary.back_from_head(qlen + 1))
        return summary.past_skip(lowest)

    @property
    def lag(self) -> int:
        return 0 if self.ended else self.queue.summary.numbers_between(self.position, self.queue.head)

    # Beginning, going back and ending.

    def attach(self, owner: Owner) -> None:
        self._owner = owner
        self._count(1)
        self.rewind(self._cursor)

    def detach(self) -> None:
        self.end()
        self._count(-1)

    def _count(self, change: int) -> None:
        """A selector counts as one more subscription for each KB, once for all that share it."""
        selector = self.options.selector
        selector.subscribers += change
        is_first_or_last = selector.subscribers == max(0, change)
        self.queue.sources.subscriptions.add(self._account, change * (1 + is_first_or_last * selector.size // KB))

    def rewind(self, cursor: int) -> None:
        self._forget_preparation()
        self._cursor, self._is_parked = cursor, False
        if self.ended:
            self.ended = False
            self._owner.unfinished += 1
            topics = self.options.selector.topics
            self.wake_only_for(topics.prefixes if topics else None)
        self._owner.wake(self)

    def wake_only_for(self, prefixes: tuple[str, ...] | None) -> None:
        """Its owner has no use for a message unless the topic has one of these. See `Patterns.prefixes`."""
        if not self.ended:
            self.queue.watch(self, prefixes if self.options.is_plain else None)

    def restart(self) -> None:
        """Go back to where it began."""
        cursor, self._first_seq = self._start
        self.rewind(cursor)

    def go_back_to_start_of_queue(self) -> None:
        """For a queue that has appeared while its reader was away. If retention has taken some, that is a gap."""
        queue = self.queue
        self._start = (queue.dropped if queue.floor > queue.dropped else queue.summary.first_seq, 0)
        self.restart()

    def end(self) -> None:
        if not self.ended:
            self._cursor, self._is_parked, self.ended = self.cursor, False, True
            self._owner.unfinished -= 1
            self.queue.unwatch(self)
        self._forget_fetch()
        self._forget_preparation()
        if self._timer:
            self._timer.cancel()

    def notice(self, head_before: int) -> None:
        if self._is_parked:
            self._is_parked = False
            if head_before > self._cursor:
                self._cursor = head_before
        if self.queue.head < head_before:  # it was to begin beyond a restore, and a relay has given it its own numbers
            self._start = (0, 0)
            self.restart()
        self._owner.wake(self)

    # Moving on.

    def take(self, max_size: int) -> Run | Gap | None:
        """Move the cursor over about `max_size` bytes at most, and return what the reader gets of them.

        After None, the subscription has ended or will wake its owner when there is more.
        """
        if self._is_parked:
            return None
        if self._preparation is not None:
            if not self._preparation.done() or self._preparation.exception():
                return None
            if self.position > self._cursor:  # it goes out all the same, or a reader that is slow would get only gaps
                part = self._preparation.result()
                return self._pass_over(part, part.stop_seq, max_size)
        elif self.options.is_plain and (rest := self._take_all_from_memory(max_size)) is not None:
            return rest
        if self._cursor >= self.options.stop_seq:
            self.end()
            return None
        if self._cursor >= self.state_until:
            if gap := self._skip_what_is_gone():
                return gap
            if self._cursor >= self.queue.head:
                if self.queue.lost_below and (gap := self._lost_for_now()):
                    return gap
                self._rest_at_head()
                return None
        run = self._run_at_cursor()
        if run is None:
            return None
        stop_seq = self._limit_in(run)
        if stop_seq == self._cursor:  # waiting at a hole
            self._forget_fetch()
            return None
        return self._pass_over(run, stop_seq, max_size)

    def _take_all_from_memory(self, max_size: int) -> Run | None:
        """A short cut for the usual case: a few small commits lie between the cursor and the head."""
        queue, cursor = self.queue, self._cursor
        if cursor >= queue.head or self._fetch is not None or self._live_seq != NEVER:
            return None
        if cursor < queue.floor or cursor < self._first_seq or cursor < self.state_until:
            return None
        run = queue.recent.newest
        if run is None or run.start_seq != cursor:
            if not queue.in_memory(cursor):
                return None
            run = queue.recent_run(cursor)
        if run.stop_seq < queue.head or run.size > RUN_SIZE or run.size > max_size or run.size > self.options.turn_size:
            return None
        try:
            selected = run.selected(self.options.selector, self._owner.own_sender)
        except OutOfSteps:
            return None
        self._cursor, self._is_parked = run.stop_seq, True
        return selected

    def _skip_what_is_gone(self) -> Gap | None:
        """Move the cursor past what retention or `qlen` has taken, or a restore has skipped."""
        cursor, position = self._cursor, self.position
        if position == cursor:
            self._first_seq = 0
            return None
        self.rewind(position)
        return self.queue.gap(cursor, min(position, self.options.stop_seq))

    def _lost_for_now(self) -> Gap | None:
        """A restored mirror may get these numbers again. A reader that asks for just some of them does not wait."""
        cursor, stop_seq = self._cursor, self.options.stop_seq
        if self.options.keep or self._start[0] < self.queue.head or stop_seq > self.queue.lost_below:
            return None
        self.rewind(stop_seq)
        return Skipped(self.queue.id.name, cursor, stop_seq - 1)

    def _rest_at_head(self) -> None:
        """End, or wait for more. A time window may need the store to say whether it has closed."""
        window, until = self._window, self.options.selector.until
        if not self.options.keep or (window and window.is_closed) or (until is not None and seconds_open(until) <= 0):
            return self.end()
        if until is not None:
            self._wake_after(min(seconds_open(until), _LONGEST_TIMER))
        self._is_parked = self.options.is_plain
        if window is None or not window.needs_store:
            self._forget_fetch()
        elif self._fetch is None or self._fetch.is_done:
            self._start_fetch()

    def _run_at_cursor(self) -> Run | None:
        """None if it has yet to come from the store."""
        fetch, cursor = self._fetch, self._cursor
        if not self._needs_store():
            self._forget_fetch()
            return self.queue.recent_run(cursor)
        if fetch is not None and not fetch.is_done:
            return None
        run = fetch.run_at(cursor) if fetch else None
        if fetch and run and cursor < fetch.trusted_until(run, cursor, self.queue.summary.fills):
            return run
        again = self._start_fetch()
        if run is not None and self._hole is None:  # a reader that waits for fills reads again for each
            again.trusted_from = cursor
        return None

    def _needs_store(self) -> bool:
        return self._cursor < self.state_until or not self.queue.in_memory(self._cursor)

    def _limit_in(self, run: Run) -> int:
        """How far the cursor may go in this run."""
        cursor, limit = self._cursor, min(self.options.stop_seq, run.stop_seq)
        if self.queue.summary.skips and cursor >= self.state_until:
            limit = self.queue.summary.up_to_skip(cursor, limit)
        if self._fetch is not None:
            limit = min(limit, self._fetch.trusted_until(run, cursor, self.queue.summary.fills))
        if cursor < self._live_seq:
            limit = min(limit, self._live_seq)
        if self._hole is not None and cursor >= self.state_until:
            now = self._owner.clock.now()
            limit = min(limit, self._hole.limit(run, cursor, now))
            if limit == cursor:
                self._wake_after(self._hole.until - now)
        return limit

    def _pass_over(self, run: Run, stop_seq: int, max_size: int) -> Run | None:
        """None while the next part is being prepared."""
        selector, owner = self._selector(), self._owner
        if self._preparation is not None and self._preparation.result().stop_seq <= stop_seq:
            part = self._preparation.result()
        else:
            part = run.part(self._cursor, stop_seq, min(max_size, self.options.turn_size))
        self._forget_preparation()
        selected = selected_at_once(part, selector, owner.own_sender, owner.as_bson)
        if selected is None:
            self._start_preparation(part, selector)
            return None

        self._cursor = part.stop_seq
        if self._window is not None:
            self._window.see(part.messages)
        if self.read_size is not None:
            self.taken_from = part
            self._forget_fetch()
        elif self._fetch and part.stop_seq == run.stop_seq:
            self._forget_fetch()
            if self._needs_store() and self._cursor < self.queue.head:
                self._start_fetch()  # read ahead, while this run is being written
        if selector.until is not None and self._cursor > self.state_until and is_past(selector.until, part, self.queue):
            self.end()
        owner.wake(self)
        return selected

    def _selector(self) -> Selector:
        selector = self.options.selector
        return selector if self._cursor < self._live_seq else selector.whenever_arrived()

    # What it waits for.

    def _wake(self) -> None:
        self._owner.wake(self)

    def _wake_after(self, seconds: float) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = self._owner.clock.call_later(seconds, self._wake)

    def _start_preparation(self, part: Run, selector: Selector) -> None:
        preparer = self.queue.sources.preparer
        self._preparation = detached(preparer.prepare(self._account, part, selector, self._owner.as_bson))
        self._preparation.add_done_callback(self._on_prepared)
        self._owner.preparing += 1

    def _on_prepared(self, task: "asyncio.Task[Run]") -> None:
        self._owner.preparing -= 1
        if self._preparation is task and not task.cancelled():
            self._owner.failure = self._owner.failure or task.exception()
        self._wake()

    def _forget_preparation(self) -> None:
        if self._preparation is not None:
            self._preparation.cancel()
            self._preparation = None

    def _start_fetch(self) -> Fetch:
        self._forget_fetch()
        queue = self.queue
        is_stored_run = self.state_until <= self._cursor < queue.head
        size = queue.read_size(self._cursor, self.read_size) if is_stored_run else RUN_SIZE
        self._fetch = Fetch(self._read, size, queue.summary.fills, self._wake)
        self._owner.fetches.add(self._fetch)
        return self._fetch

    async def _read(self) -> Run | None:
        """What the cursor is waiting for."""
        queue, cursor, selector = self.queue, self._cursor, self._selector()
        if cursor < self.state_until:
            return await queue.states(cursor, self.state_until, selector)
        if cursor >= queue.head:
            if self._window is not None:
                await self._window.ask_store()
            return None
        # What a store skips would look like a hole.
        run = await queue.stored_run(cursor, UNBOUNDED if self._hole else selector.bounds, self.read_size)
        may_have_skipped_too_much = selector.bounds.since is not None and cursor < self._live_seq < run.stop_seq
        return run.part(cursor, self._live_seq, run.size) if may_have_skipped_too_much else run

    def _forget_fetch(self) -> None:
        if self._fetch is not None:
            fetch, self._fetch = self._fetch, None
            self._owner.fetches.remove(fetch)
