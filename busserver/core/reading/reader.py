"""Following: one consumer's subscriptions, which take turns. Every interface reads through this."""

import asyncio
import math
import time
from collections import OrderedDict
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import NamedTuple

from busserver.core.errors import Unavailable
from busserver.core.messages.message import Gap, Message

from .queue import LARGEST_RUN, RUN_SIZE
from .run import Run
from .subscription import Subscription

# How many bytes from the store a reader's subscriptions may hold or wait for at once.
_LOAD_SIZE = 4 * RUN_SIZE
# How many runs one `poll` looks at in vain before it lets other readers in.
_EMPTY_TURNS = 2
_LONGEST_POLL = 0.01  # seconds
# What a gap counts as, in bytes.
_GAP_SIZE = 100


class Delivery(NamedTuple):
    """What one subscription has for its reader."""

    subscription: Subscription
    start_seq: int  # the cursor before it
    content: Run | Gap


class Reader:
    """One consumer's subscriptions, at most one for each queue. A session, a request or a socket owns it.

    Its owner calls `poll` for what there is, `wait` for more, and `close` at the end.
    """

    __slots__ = (
        "_load_size",
        "_loading",
        "_on_close",
        "_queued",
        "_ready",
        "_timer",
        "_timer_due",
        "_waiter",
        "as_bson",
        "failure",
        "is_kept_open",
        "own_sender",
        "preparing",
        "subscriptions",
        "trouble",
        "unfinished",
    )  # fmt: skip

    def __init__(self, own_sender: str | None = None, as_bson: bool | None = None) -> None:
        self.own_sender = own_sender
        self.as_bson = as_bson  # the format that its owner will ask the messages for, if it will
        self.failure: BaseException | None = None  # why a subscription cannot go on, which its owner must tell
        self.preparing = 0  # how many of its subscriptions wait for work in a thread
        self.subscriptions: dict[str, Subscription] = {}
        self.trouble: Unavailable | None = None  # why the store cannot be read; it is tried again
        self.unfinished = 0  # how many of its subscriptions have not ended
        self.is_kept_open = False  # more subscriptions may be added, so it does not end until it is closed
        self._on_close: tuple[Callable[[], None], ...] = ()
        # These two are ordered sets. A plain dictionary gets slow when its first item is taken again and again.
        self._ready: OrderedDict[Subscription, None] = OrderedDict()  # may have something for `poll`
        self._queued: OrderedDict[Subscription, None] = OrderedDict()  # wait for their turn to read from the store
        self._loading: dict[Subscription, int] = {}  # have had it, for this many bytes
        self._load_size = 0
        self._waiter: asyncio.Future[None] | None = None
        self._timer: asyncio.TimerHandle | None = None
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
        self._queued.clear()
        for name in list(self.subscriptions):
            self.remove(name)

    @property
    def ended(self) -> bool:
        return not (self.unfinished or self._ready or self.is_kept_open)

    @property
    def busy(self) -> bool:
        """Whether more may come without anything being published."""
        return bool(self._ready or self._loading or self.preparing)

    def poll(self, size_left: int = LARGEST_RUN, whole_runs: bool = False) -> list[Delivery]:
        """What there is now, up to about `size_left` bytes. It moves the cursors, and does not wait.

        With `whole_runs`, the last run is not cut to fit. Work on a part of a run is not shared with other readers.
        """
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

    def wait(self, timeout: float | None = None, rest: bool = False) -> Awaitable[None]:
        """Until `poll` may have more, `interrupt` is called, or the time is up. It always yields, and may end early.

        With `rest`, what `poll` has already does not end the wait.
        """
        if self._ready and not rest:
            return asyncio.sleep(0)
        loop = asyncio.get_running_loop()
        # A timer is dear, so one that an earlier wait has left is kept unless it would be too late.
        if timeout is not None and (due := time.monotonic() + timeout) < self._timer_due:
            self._cancel_timer()
            self._timer, self._timer_due = loop.call_later(timeout, self._on_timer), due
        self._waiter = loop.create_future()
        return self._waiter

    def _on_timer(self) -> None:
        self._timer, self._timer_due = None, math.inf
        self.interrupt()

    def _cancel_timer(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer, self._timer_due = None, math.inf

    async def messages(self) -> AsyncIterator[tuple[str, Message | Gap]]:
        """One at a time, each with its queue's name, for the server's own use."""
        while not self.ended:
            for subscription, _, content in self.poll():
                for item in content.messages if isinstance(content, Run) else [content]:
                    yield subscription.queue.id.name, item
            if not self.ended:
                await self.wait()

    def interrupt(self) -> None:
        waiter, self._waiter = self._waiter, None
        if waiter is not None and not waiter.done():
            waiter.set_result(None)

    def wake(self, subscription: Subscription) -> None:
        if self._waiter is not None:
            self.interrupt()
        self._ready[subscription] = None

    def admit(self, subscription: Subscription) -> None:
        self._queued[subscription] = None
        self._start_loads()

    def release(self, subscription: Subscription) -> None:
        if self._loading:
            self._queued.pop(subscription, None)
            self._load_size -= self._loading.pop(subscription, 0)
            self._start_loads()

    def _start_loads(self) -> None:
        while self._queued and self._load_size < _LOAD_SIZE:
            subscription, _ = self._queued.popitem(last=False)
            self._loading[subscription] = size = subscription.load_size
            self._load_size += size
            subscription.load()
