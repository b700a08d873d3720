"""One consumer's subscriptions, which take turns. `following.py` has the loop that reads them."""

import asyncio
import math
import time
from collections import OrderedDict
from collections.abc import Awaitable, Callable
from typing import NamedTuple

from busserver.core.clock import Clock, Timer
from busserver.core.errors import Unavailable
from busserver.core.messages.message import Gap

from .fetching import Fetches
from .queue import LARGEST_RUN
from .run import Run
from .subscription import Subscription

# How many runs one `poll` looks at in vain before it lets other readers in.
_EMPTY_TURNS = 2
_LONGEST_POLL = 0.01  # seconds
_SHORTEST_WAIT = 0.001  # a timer may fire this early
# What a gap counts as, in bytes.
_GAP_SIZE = 100


class Delivery(NamedTuple):
    """What one subscription has for its reader."""

    subscription: Subscription
    start_seq: int  # the cursor before it
    content: Run | Gap


class Reader:
    """One consumer's subscriptions, at most one for each queue. A session, a request or a socket owns it.

    Its owner reads it through `Turns`, and calls `close` at the end.
    """

    __slots__ = (
        "_fetches", "_is_interrupted", "_on_close", "_ready", "_timer", "_timer_due", "_waiter", "as_bson", "clock",
        "failure", "is_kept_open", "own_sender", "preparing", "subscriptions", "unfinished",
    )  # fmt: skip

    def __init__(self, clock: Clock, own_sender: str | None = None, as_bson: bool | None = None) -> None:
        self.clock = clock
        self.own_sender = own_sender
        self.as_bson = as_bson  # the format that its owner will ask the messages for, if it will
        self.failure: BaseException | None = None  # why a subscription cannot go on
        self.preparing = 0  # how many of its subscriptions wait for work in a thread
        self.subscriptions: dict[str, Subscription] = {}
        self.unfinished = 0  # how many of its subscriptions have not ended
        self.is_kept_open = False  # more subscriptions may be added, so it does not end until it is closed
        self._on_close: tuple[Callable[[], None], ...] = ()
        # Those that may have something for `poll`. A plain dictionary is slow to give its first item again and again.
        self._ready: OrderedDict[Subscription, None] = OrderedDict()
        self._fetches: Fetches | None = None
        self._waiter: asyncio.Future[None] | None = None
        self._is_interrupted = False  # while it was not waiting
        self._timer: Timer | None = None
        self._timer_due = math.inf

    def add(self, subscription: Subscription) -> None:
        self.remove(subscription.queue.id.name)
        self.subscriptions[subscription.queue.id.name] = subscription
        subscription.attach(self)

    def remove(self, name: str) -> None:
        if subscription := self.subscriptions.pop(name, None):
            subscription.detach()
            self._ready.pop(subscription, None)

    def on_close(self, release: Callable[[], None]) -> None:
        self._on_close += (release,)

    def close(self) -> None:
        for release in self._on_close:
            release()
        self._on_close, self.is_kept_open = (), False
        self._cancel_timer()
        if self._fetches:
            self._fetches.start_no_more()
        for name in list(self.subscriptions):
            self.remove(name)

    @property
    def ended(self) -> bool:
        return not (self.unfinished or self._ready or self.is_kept_open)

    @property
    def busy(self) -> bool:
        """Whether more may come without anything being published."""
        return bool(self._ready or self.fetched_size or self.preparing)

    @property
    def fetches(self) -> Fetches:
        if self._fetches is None:
            self._fetches = Fetches(self.clock)
        return self._fetches

    @property
    def fetched_size(self) -> int:
        """About how many bytes from the store it holds, or waits for."""
        return self._fetches.size if self._fetches else 0

    def raise_trouble(self) -> None:
        """If the store could not be read just now. The subscriptions try again all the same."""
        if self._fetches and (trouble := self._fetches.trouble):
            self._fetches.trouble = None
            raise Unavailable(str(trouble))

    def poll(self, size_left: int = LARGEST_RUN, whole_runs: bool = False) -> list[Delivery]:
        """What there is now, up to about `size_left` bytes. It moves the cursors, and does not wait."""
        deliveries = []
        ready, empty_turns, until = self._ready, 0, time.monotonic() + _LONGEST_POLL
        while ready and size_left > 0 and empty_turns < _EMPTY_TURNS and time.monotonic() < until:
            subscription, _ = ready.popitem(last=False)
            start_seq = subscription.cursor
            content = None if subscription.ended else subscription.take(LARGEST_RUN if whole_runs else size_left)
            if isinstance(content, Run):
                size_left -= content.size
                if not content.count:
                    empty_turns += 1
                    continue
            elif content is None:
                continue
            else:
                size_left -= _GAP_SIZE
            deliveries.append(Delivery(subscription, start_seq, content))
        return deliveries

    def wait_until(self, deadline: float = math.inf, rest: bool = False) -> Awaitable[None]:
        """Until `poll` may have more, `interrupt` is called, or the clock reaches `deadline`.

        It always yields, and may end early. With `rest`, what `poll` has already does not end the wait.
        """
        if self._is_interrupted or (self._ready and not rest):
            self._is_interrupted = False
            return asyncio.sleep(0)
        # A timer is dear, so one that an earlier wait has left is kept unless it would be too late.
        if deadline < self._timer_due:
            self._cancel_timer()
            seconds = max(0, deadline - self.clock.now()) + _SHORTEST_WAIT
            self._timer, self._timer_due = self.clock.call_later(seconds, self._on_timer), deadline
        self._waiter = asyncio.get_running_loop().create_future()
        return self._waiter

    def _on_timer(self) -> None:
        self._timer, self._timer_due = None, math.inf
        self.interrupt()

    def _cancel_timer(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer, self._timer_due = None, math.inf

    def interrupt(self) -> None:
        """End the wait, or else the next one."""
        waiter, self._waiter = self._waiter, None
        if waiter is None or waiter.done():
            self._is_interrupted = True
        else:
            waiter.set_result(None)

    def wake(self, subscription: Subscription) -> None:
        self._ready[subscription] = None
        if self._waiter is not None:
            subscription.queue.sources.wakeups.add(self._waiter)
            self._waiter = None
