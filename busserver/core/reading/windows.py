"""When a time window has closed: once its queue holds a message that starts after the window's end.

A message from a wrong clock must not close every window before it. So one counts only if it starts within an hour
of now, or for a window that ends in the future, no more than twice as far ahead as that.
Where all of a queue's times lie ahead, they all count. A reader may have only some topics count.
"""

from collections.abc import AsyncIterator, Callable

from busserver.core.messages.message import Message
from busserver.core.storage.store import Bounds
from busserver.core.times import CLOCK_TOLERANCE_MS, format_ms, now_ms, to_ms

from .queue import Queue
from .run import Run

# A reader waits this long past `until`, for what arrived just before it to be committed.
_UNTIL_GRACE_MS = 1000
_LAST_MS = to_ms("9999-12-31T23:59:59.999000Z")


def seconds_open(until: int) -> float:
    """For how much longer a message may come that has arrived by then."""
    return (until + _UNTIL_GRACE_MS - now_ms()) / 1000


def is_past(until: int, run: Run, queue: Queue) -> bool:
    """Whether nothing after the run has arrived by then, or still can, so that a reader need not go on to the head."""
    return bool(run.count) and queue.summary.has_no_arrival_by(until, run.messages[-1]) and seconds_open(until) <= 0


class WindowEnd:
    """A subscription has one if its window has an end."""

    __slots__ = ("_checked", "_counts", "_end_time", "_has_sound_times", "_queue", "is_closed")

    def __init__(self, queue: Queue, end_time: str, counts: Callable[[str], bool] | None) -> None:
        self.is_closed = False
        self._counts = counts  # of a topic
        self._queue = queue
        self._end_time = end_time
        self._has_sound_times = False  # the queue has had a message that does not lie ahead
        self._checked = (0, -1)  # the queue's head and fills when the store was last asked

    def _horizon(self) -> str:
        now = now_ms()
        return format_ms(min(_LAST_MS, now + 2 * max(0, to_ms(self._end_time) - now) + CLOCK_TOLERANCE_MS))

    def see(self, messages: list[Message]) -> None:
        """The cursor has passed these."""
        if not self.is_closed and (later := [each for each in messages if each.start_time > self._end_time]):
            horizon = self._horizon()
            self.is_closed = any(self._closes(each, horizon) for each in later)

    def _closes(self, message: Message, horizon: str) -> bool:
        return self._end_time < message.start_time <= horizon and (self._counts is None or self._counts(message.topic))

    @property
    def needs_store(self) -> bool:
        queue = self._queue
        return queue.may_start_after(self._end_time) and self._checked != (queue.head, queue.summary.fills)

    async def ask_store(self) -> None:
        """The cursor has not seen what lies before its start, or what the store has skipped."""
        queue, horizon = self._queue, self._horizon()
        head, fills = queue.head, queue.summary.fills
        if await queue.starts_after(self._end_time):
            start_seq = self._checked[0] if self._checked[1] == fills else 0
            is_sure = self._counts is None and not await queue.starts_after(horizon)
            self.is_closed = is_sure or await self._search(start_seq, horizon)
        self._checked = (head, fills)

    async def _search(self, start_seq: int, horizon: str) -> bool:
        """Whether it has closed, in a queue that has later messages which may not count."""
        async for message in self._messages(start_seq, Bounds(self._end_time, horizon)):
            if self._closes(message, horizon):
                return True
        if not self._has_sound_times:
            present = format_ms(now_ms() + CLOCK_TOLERANCE_MS)
            async for message in self._messages(start_seq, Bounds(None, present)):
                if "" < message.start_time <= present:
                    self._has_sound_times = True
                    break
        return not self._has_sound_times

    async def _messages(self, start_seq: int, bounds: Bounds) -> AsyncIterator[Message]:
        """At least those within the bounds."""
        queue, head = self._queue, self._queue.head
        while (start_seq := max(start_seq, queue.floor)) < head:
            run = (
                queue.recent_run(start_seq) if queue.in_memory(start_seq) else await queue.stored_run(start_seq, bounds)
            )
            for message in run.messages:
                yield message
            start_seq = run.stop_seq
