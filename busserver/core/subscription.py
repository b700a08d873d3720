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
from dataclasses import dataclass
from typing import Protocol

from .errors import Unavailable
from .limits import KB
from .message import Gap
from .queue import RUN_SIZE, Queue
from .run import Run
from .selector import EVERYTHING, Selector
from .store import Bounds

_NEVER = 2**63
_RETRY_DELAY = 1.0
_SEEDLINK_RANGE = 2**24


@dataclass(frozen=True, slots=True)
class Options:
    seq: int | None = None  # None is the head, or for `from_oldest` the oldest message
    endseq: int | None = None
    selector: Selector = EVERYTHING
    qlen: int | None = None
    oowait: float | None = None
    keep: bool = True
    seedlink: bool = False
    wait: bool = False  # for a queue that does not exist yet
    from_oldest: bool = False
    exact: bool = False  # refuse a `seq` beyond the head, where HMB moves it back
    state: bool = False  # begin with each topic's state
    state_until: int = 0  # to resume in the midst of that


def starting_point(options: Options, head: int, first: int, delta: int) -> int:
    """The number that the options ask for. Only one that is given outright can be below `first`."""
    seq = options.seq
    if seq is None:
        return first if options.from_oldest else head
    if seq < 0:
        return max(first, head + seq + 1)
    if options.seedlink:
        highest = head + delta - (head + delta - seq) % _SEEDLINK_RANGE
        return first if highest < 0 else highest
    return head if seq > head + delta else seq


class Owner(Protocol):
    """The reader that a subscription belongs to."""

    own_sender: str | None
    trouble: Unavailable | None

    def wake(self, subscription: "Subscription") -> None: ...

    def admit(self, subscription: "Subscription") -> None:
        """Call `load` on it, when it is its turn to read from the store."""

    def release(self, subscription: "Subscription") -> None: ...


class Subscription:
    __slots__ = (
        "_filled", "_hole", "_oldest", "_owner", "_task", "_timer", "_turn_size", "_window_closed",
        "cursor", "ended", "options", "queue", "state_until",
    )  # fmt: skip

    def __init__(self, queue: Queue, options: Options, cursor: int, oldest: int, state_until: int) -> None:
        self.queue = queue
        self.options = options
        self.cursor = cursor
        self.state_until = state_until
        self.ended = False
        self._oldest = oldest
        self._task: asyncio.Task[Run | None] | None = None
        self._filled = _NEVER  # from here on, a hole in what `_task` read may have been filled
        self._hole = (0, 0.0)  # where the hole that is being waited for ends, and when the wait does
        self._timer: asyncio.TimerHandle | None = None
        self._window_closed = False
        # A filter gets shorter turns, so that it does not hold up the other readers.
        terms = options.selector.filter.terms if options.selector.filter else 0
        self._turn_size = max(4 * KB, RUN_SIZE // (terms + 2)) if terms else _NEVER

    def attach(self, owner: Owner) -> None:
        self._owner = owner
        self.rewind(self.cursor)

    def rewind(self, cursor: int) -> None:
        self.cursor = cursor
        self.ended = False
        self.queue.watchers.add(self)
        self._owner.wake(self)

    def end(self) -> None:
        self.ended = True
        self.queue.watchers.discard(self)
        self._unload()
        if self._timer:
            self._timer.cancel()

    def notice(self, filled: int | None) -> None:
        if filled is not None:
            self._filled = min(self._filled, filled)
        self._owner.wake(self)

    @property
    def position(self) -> int:
        """Where reading really goes on."""
        if self.cursor < self.state_until:
            return self.cursor
        lowest = max(self.cursor, self.queue.floor, self._oldest)
        return lowest if self.options.qlen is None else max(lowest, self.queue.head - self.options.qlen - 1)

    @property
    def lag(self) -> int:
        return 0 if self.ended else max(0, self.queue.head - self.position)

    def take(self, room: int) -> Run | Gap | None:
        """Move the cursor over about `room` bytes at most, and return what the reader gets of them.

        After None, the subscription has ended or will wake its owner when there is more.
        """
        queue, options, cursor = self.queue, self.options, self.cursor
        stop = _NEVER if options.endseq is None else options.endseq + 1
        if cursor >= stop:
            self.end()
            return None
        if cursor >= self.state_until:
            if (position := self.position) > cursor:
                self.cursor = position
                self._owner.wake(self)
                return Gap(queue.id.name, cursor, min(position, stop) - 1)
            self._oldest = 0
            if cursor >= queue.head:
                self._at_head()
                return None
        if self._needs_store():
            run = self._stored_run()
            if run is None:
                return None
            stop = min(stop, self._valid_until(run))
        else:
            self._unload()
            run = queue.recent(cursor)
            stop = min(stop, run.end)
        if options.oowait and cursor >= self.state_until:
            stop = min(stop, self._before_hole(run, options.oowait))
            if stop == cursor:
                self._unload()
                return None
        part = run.part(cursor, stop, min(room, self._turn_size))
        self.cursor = part.end
        if (end := options.selector.bounds.end) and not self._window_closed:
            self._window_closed = any(message.start > end for message in part.messages)
        if self._task and part.end == run.end:
            self._unload()
            if self._needs_store() and self.cursor < queue.head:
                self._owner.admit(self)  # read ahead, while this run is being written
        self._owner.wake(self)
        return part.selected(options.selector, self._owner.own_sender)

    def _at_head(self) -> None:
        end = self.options.selector.bounds.end
        if not self.options.keep or self._window_closed:
            self.end()
        elif end is None or not self.queue.may_start_after(end):
            self._unload()
        elif self._task is None or self._task.done():
            self._unload()
            self._owner.admit(self)

    def _before_hole(self, run: Run, patience: float) -> int:
        """How far the cursor may go in this run without passing a hole that is still being waited for."""
        hole, after = run.first_hole(self.cursor)
        if hole > self.cursor:
            return hole
        now = asyncio.get_running_loop().time()
        if self.cursor >= self._hole[0]:
            self._hole = (after, now + patience)
        if now >= self._hole[1]:
            return after
        self._wake_in(self._hole[1] - now)
        return hole

    def _wake_in(self, delay: float) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = asyncio.get_running_loop().call_later(delay, self._owner.wake, self)

    def _needs_store(self) -> bool:
        return self.cursor < self.state_until or not self.queue.in_memory(self.cursor)

    def _stored_run(self) -> Run | None:
        if self._task is not None:
            if not self._task.done():
                return None
            run = self._task.result()
            if run is not None and run.start <= self.cursor < self._valid_until(run):
                return run
            self._unload()
        self._owner.admit(self)
        return None

    def _valid_until(self, run: Run) -> int:
        return run.end if self._filled >= run.end else run.first_hole(max(self._filled, self.cursor))[0]

    def load(self) -> None:
        """Start the read that the cursor is waiting for."""
        self._filled = _NEVER
        self._task = asyncio.ensure_future(self._load())
        self._task.add_done_callback(lambda task: None if task.cancelled() else self._owner.wake(self))

    async def _load(self) -> Run | None:
        queue, bounds = self.queue, self.options.selector.bounds
        try:
            run = None
            if self.cursor < self.state_until:
                run = await queue.states(self.cursor, self.state_until)
            elif self.cursor < queue.head:
                # What a store skips would look like a hole.
                run = await queue.stored(self.cursor, Bounds() if self.options.oowait else bounds)
            elif bounds.end is not None and await queue.starts_after(bounds.end):
                await queue.refresh()  # the cursor must reach a head that includes that message
                self._window_closed = True
        except Unavailable as error:
            self._owner.trouble = error
            self._owner.wake(self)
            await asyncio.sleep(_RETRY_DELAY)
            return None
        self._owner.trouble = None
        return run

    def _unload(self) -> None:
        if self._task is not None:
            self._task.cancel()
            self._task = None
        self._owner.release(self)
