"""A cursor over one queue.

What always holds:
- `cursor` is the next number to look at. It moves only in `take` and `rewind`, and neither waits,
  so a request that is cut off cannot leave it half moved.
- Delivery is in rising `seq`. What retention or `qlen` took from the reader is handed over as a `Gap`.
- Below `state_until` the cursor sees only the messages that are a topic's state, and from there on
  it sees all. A state that is replaced meanwhile is at or above `state_until`, so "the state now,
  then every later message" has no gap and no repeat.
- A subscription holds at most one run from the store, and never a backlog.
"""

import asyncio
import math
from dataclasses import dataclass
from typing import Protocol

from busserver.core.errors import Unavailable
from busserver.core.limits import KB
from busserver.core.messages.message import Gap
from busserver.core.selection.selector import EVERYTHING, Selector
from busserver.core.steps import OutOfSteps
from busserver.core.storage.store import UNBOUNDED
from busserver.core.tasks import detached
from busserver.core.times import now_ms

from .preparing import selected_at_once
from .queue import RUN_SIZE, Queue
from .run import Run
from .windows import WindowEnd

_NEVER = 2**63
_RETRY_DELAY = 1.0
# A reader waits this long past `until`, for what arrived just before it to be committed.
_UNTIL_GRACE_MS = 1000
_LONGEST_TIMER = 3600
_SEEDLINK_RANGE = 2**24


@dataclass(frozen=True, slots=True)
class Options:
    """What a reader asks of one queue. The first fields have the names of HMB's options."""

    seq: int | None = None  # None is the head, or for `from_oldest` the oldest message
    endseq: int | None = None  # the last number that is wanted
    selector: Selector = EVERYTHING
    qlen: int | None = None  # skip ahead, to stay this close to the last message
    oowait: float | None = None  # seconds to wait at a hole for it to be filled
    keep: bool = True  # go on at the head, and do not end there
    seedlink: bool = False  # `seq` has only its low 24 bits
    wait: bool = False  # for a queue that does not exist yet
    from_oldest: bool = False
    exact: bool = False  # refuse a `seq` beyond the head, where HMB moves it back
    state: bool = False  # begin with each topic's state
    state_until: int = 0  # to resume in the midst of that

    @property
    def is_endless(self) -> bool:
        return self.keep and {self.endseq, self.selector.bounds.end_time, self.selector.until} == {None}


def starting_point(options: Options, head: int, first_seq: int, delta: int) -> int:
    """The number that the options ask for. Only one that is given outright can be below `first_seq`."""
    seq = options.seq
    if seq is None:
        return first_seq if options.from_oldest else head
    if seq < 0:
        return max(first_seq, head + seq + 1)
    if options.seedlink:
        highest = head + delta - (head + delta - seq) % _SEEDLINK_RANGE
        return first_seq if highest < 0 else highest
    return head if seq > head + delta else seq


class Owner(Protocol):
    """The reader that a subscription belongs to."""

    own_sender: str | None
    as_bson: bool | None
    trouble: Unavailable | None
    failure: BaseException | None
    preparing: int
    unfinished: int  # how many of its subscriptions have not ended

    def wake(self, subscription: "Subscription") -> None: ...

    def admit(self, subscription: "Subscription") -> None:
        """Call `load` on it, when it is its turn to read from the store."""

    def release(self, subscription: "Subscription") -> None: ...


class Subscription:
    """One reader's position in one queue, and what it wants of it.

    The hub makes it, and a `Reader` takes it on. It lives as long as the session, request or socket.
    """

    __slots__ = (
        "_account",
        "_first_seq",
        "_hole",
        "_live_seq",
        "_load",
        "_load_fills",
        "_owner",
        "_preparation",
        "_reloaded_at",
        "_start",
        "_stop_seq",
        "_timer",
        "_turn_size",
        "_unconditional",
        "_window",
        "cursor",
        "ended",
        "options",
        "queue",
        "state_until",
    )  # fmt: skip

    def __init__(
        self, queue: Queue, options: Options, account: str, cursor: int, first_seq: int, state_until: int
    ) -> None:
        self.queue = queue
        self.options = options
        self.cursor = cursor
        self.state_until = state_until
        self.ended = True  # until it is attached
        self._account = account
        self._preparation: asyncio.Task[Run] | None = None  # of the part at the cursor, in a thread
        self._first_seq = first_seq  # the queue's oldest message when this was made; 0 once the cursor is there
        self._stop_seq = _NEVER if options.endseq is None else options.endseq + 1
        self._load: asyncio.Task[Run | None] | None = None
        self._load_fills = 0  # the queue's count of filled holes when `_load` began
        self._reloaded_at = -1  # the cursor at which a run was last read again because of a filled hole
        self._hole = (0, 0.0)  # the number after the hole that is being waited for, and when the wait ends
        self._timer: asyncio.TimerHandle | None = None
        self._start = (cursor, first_seq)
        bounds, filter = options.selector.bounds, options.selector.filter
        self._window = None if bounds.end_time is None else WindowEnd(queue, bounds.end_time)
        # What comes after subscribing has arrived since any time in the past, whatever the clock says by then.
        self._live_seq = queue.head if bounds.since is not None and bounds.since <= now_ms() else _NEVER
        # A filter gets shorter turns, so that it does not hold up the other readers.
        self._turn_size = max(4 * KB, RUN_SIZE // (filter.terms + 2)) if filter and filter.terms else _NEVER
        # Whether it takes whatever comes, as it comes, for ever.
        self._unconditional = options.is_endless and not options.oowait and {options.qlen, bounds.since} == {None}

    def attach(self, owner: Owner) -> None:
        self._owner = owner
        self._count(1)
        self.rewind(self.cursor)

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
        self.cursor = cursor
        if self.ended:
            self.ended = False
            self._owner.unfinished += 1
            self.queue.watch(self)
        self._owner.wake(self)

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
            self.ended = True
            self._owner.unfinished -= 1
            self.queue.unwatch(self)
        self._unload()
        self._forget_preparation()
        if self._timer:
            self._timer.cancel()

    def notice(self) -> None:
        self._owner.wake(self)

    @property
    def position(self) -> int:
        """Where reading really goes on."""
        if self.cursor < self.state_until:
            return self.cursor
        lowest = max(self.cursor, self.queue.floor, self._first_seq)
        return lowest if self.options.qlen is None else max(lowest, self.queue.head - self.options.qlen - 1)

    @property
    def lag(self) -> int:
        return 0 if self.ended else max(0, self.queue.head - self.position)

    def take(self, max_size: int) -> Run | Gap | None:
        """Move the cursor over about `max_size` bytes at most, and return what the reader gets of them.

        After None, the subscription has ended or will wake its owner when there is more.
        """
        if self._preparation is not None:
            if not self._preparation.done() or self._preparation.exception():
                return None
            if self.position > self.cursor:  # it goes out all the same, or a reader that is slow would get only gaps
                part = self._preparation.result()
                return self._pass_over(part, part.stop_seq, max_size)
        elif self._unconditional and (commit := self._take_latest_commit(max_size)) is not None:
            return commit
        if self.cursor >= self._stop_seq:
            self.end()
            return None
        if self.cursor >= self.state_until:
            if gap := self._skip_what_is_gone():
                return gap
            if self.cursor >= self.queue.head:
                self._rest_at_head()
                return None
        run = self._run_at_cursor()
        if run is None:
            return None
        stop_seq = self._limit_in(run)
        if stop_seq == self.cursor:  # waiting at a hole
            self._unload()
            return None
        return self._pass_over(run, stop_seq, max_size)

    def _take_latest_commit(self, max_size: int) -> Run | None:
        """A short cut for the usual case: exactly one commit lies between the cursor and the head."""
        queue, cursor = self.queue, self.cursor
        commit = queue.recent.newest
        if commit is None or commit.start_seq != cursor or self._load is not None:
            return None
        if cursor < queue.floor or cursor < self._first_seq or cursor < self.state_until:
            return None
        if commit.size > max_size or commit.size > RUN_SIZE or commit.size > self._turn_size:
            return None
        try:
            selected = commit.selected(self.options.selector, self._owner.own_sender)
        except OutOfSteps:
            return None
        self.cursor = commit.stop_seq
        return selected

    def _skip_what_is_gone(self) -> Gap | None:
        """Move the cursor past what retention or `qlen` has taken."""
        cursor, position = self.cursor, self.position
        if position == cursor:
            self._first_seq = 0
            return None
        self.rewind(position)
        return Gap(self.queue.id.name, cursor, min(position, self._stop_seq) - 1)

    def _rest_at_head(self) -> None:
        """End, or wait for more. A time window may need the store to say whether it has closed."""
        window, until = self._window, self.options.selector.until
        left = math.inf if until is None else (until + _UNTIL_GRACE_MS - now_ms()) / 1000
        if not self.options.keep or left <= 0 or (window is not None and window.is_closed):
            return self.end()
        if until is not None:
            self._wake_after(min(left, _LONGEST_TIMER))
        if window is None or not window.needs_store:
            self._unload()
        elif self._load is None or self._load.done():
            self._unload()
            self._owner.admit(self)

    def _run_at_cursor(self) -> Run | None:
        """None if it has yet to come from the store."""
        if not self._needs_store():
            self._unload()
            return self.queue.recent_run(self.cursor)
        if self._load is not None:
            if not self._load.done():
                return None
            run = self._load.result()
            if run is not None and run.start_seq <= self.cursor < run.stop_seq:
                if self.cursor < self._trusted_until(run):
                    return run
                self._reloaded_at = self.cursor
            self._unload()
        self._owner.admit(self)
        return None

    def _needs_store(self) -> bool:
        return self.cursor < self.state_until or not self.queue.in_memory(self.cursor)

    def _trusted_until(self, run: Run) -> int:
        """A hole in a run from the store may have been filled since. Then the run is read again from there.

        Once is enough, or a stream of fills would hold the reader for ever, unless it asked to wait for them.
        """
        if self._load is None or self._load_fills == self.queue.summary.fills:
            return run.stop_seq
        if self._reloaded_at == self.cursor and not self.options.oowait:
            return run.stop_seq
        return run.first_hole(self.cursor)[0]

    def _limit_in(self, run: Run) -> int:
        """How far the cursor may go in this run."""
        limit = min(self._stop_seq, self._trusted_until(run))
        if self.cursor < self._live_seq:
            limit = min(limit, self._live_seq)
        if self.options.oowait and self.cursor >= self.state_until:
            limit = min(limit, self._before_hole(run, self.options.oowait))
        return limit

    def _before_hole(self, run: Run, patience: float) -> int:
        """How far the cursor may go in this run without passing a hole that is still being waited for."""
        hole, after = run.first_hole(self.cursor)
        if hole > self.cursor:
            return hole
        loop = asyncio.get_running_loop()
        if self.cursor >= self._hole[0]:
            self._hole = (after, loop.time() + patience)
        if loop.time() >= self._hole[1]:
            return after
        self._wake_after(self._hole[1] - loop.time())
        return hole

    def _wake_after(self, seconds: float) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = asyncio.get_running_loop().call_later(seconds, self._owner.wake, self)

    def _pass_over(self, run: Run, stop_seq: int, max_size: int) -> Run | None:
        """None while the next part is being prepared."""
        selector, owner = self._selector(), self._owner
        if self._preparation is not None and self._preparation.result().stop_seq <= stop_seq:
            part = self._preparation.result()
        else:
            part = run.part(self.cursor, stop_seq, min(max_size, self._turn_size))
        self._forget_preparation()
        selected = selected_at_once(part, selector, owner.own_sender, owner.as_bson)
        if selected is None:
            self._prepare(part, selector)
            return None
        self.cursor = part.stop_seq
        if self._window is not None:
            self._window.see(part.messages)
        if self._load and part.stop_seq == run.stop_seq:
            self._unload()
            if self._needs_store() and self.cursor < self.queue.head:
                self._owner.admit(self)  # read ahead, while this run is being written
        owner.wake(self)
        return selected

    def _prepare(self, part: Run, selector: Selector) -> None:
        preparer = self.queue.sources.preparer
        task = detached(preparer.prepare(self._account, part, selector, self._owner.as_bson))
        task.add_done_callback(self._on_prepared)
        self._preparation = task
        self._owner.preparing += 1

    def _on_prepared(self, task: "asyncio.Task[Run]") -> None:
        self._owner.preparing -= 1
        if self._preparation is task and not task.cancelled():
            self._owner.failure = self._owner.failure or task.exception()
        self._owner.wake(self)

    def _forget_preparation(self) -> None:
        if self._preparation is not None:
            self._preparation.cancel()
            self._preparation = None

    def _selector(self) -> Selector:
        selector = self.options.selector
        return selector if self.cursor < self._live_seq else selector.whenever_arrived()

    @property
    def load_size(self) -> int:
        """About how many bytes `load` would hold."""
        return self.queue.read_size(self.cursor) if self.state_until <= self.cursor < self.queue.head else RUN_SIZE

    def load(self) -> None:
        """Start the read that the cursor is waiting for."""
        self._load_fills = self.queue.summary.fills
        self._load = asyncio.ensure_future(self._read())
        self._load.add_done_callback(lambda task: None if task.cancelled() else self._owner.wake(self))

    async def _read(self) -> Run | None:
        queue, bounds = self.queue, self._selector().bounds
        try:
            run = None
            if self.cursor < self.state_until:
                run = await queue.states(self.cursor, self.state_until)
            elif self.cursor < queue.head:
                # What a store skips would look like a hole.
                run = await queue.stored_run(self.cursor, UNBOUNDED if self.options.oowait else bounds)
                if (
                    bounds.since is not None and run.start_seq < self._live_seq < run.stop_seq
                ):  # it may have skipped too much
                    run = run.part(run.start_seq, self._live_seq, run.size)
            elif self._window is not None:
                await self._window.ask_store()
        except Unavailable as error:
            self._owner.trouble = error
            self._owner.wake(self)
            await asyncio.sleep(_RETRY_DELAY)
            return None
        self._owner.trouble = None
        return run

    def _unload(self) -> None:
        if self._load is not None:
            self._load.cancel()
            self._load = None
        self._owner.release(self)
