"""What a session has been sent, so that its cursors can be rolled back to any recent message."""

from collections import deque
from collections.abc import Iterable, Sequence
from itertools import takewhile

import msgspec

from busserver.core.errors import Invalid, quoted
from busserver.core.limits import KB
from busserver.core.messages.message import Gap
from busserver.core.reading.run import Run
from busserver.core.reading.subscription import Subscription

# What one entry counts as at least, so that their number is bounded too.
_LEAST_SIZE = KB


class _Sent(msgspec.Struct, gc=False):
    """What one subscription put into one reply."""

    reply: int
    subscription: Subscription
    start_seq: int
    numbers: Sequence[int]
    size: int
    gap: Gap | None = None  # if it is a notice
    is_resent: bool = False


class History:
    """A session owns one. A client that has lost a reply names its last message, and this undoes what came after."""

    __slots__ = ("_capacity", "_entries", "_first_seq", "_last", "_reply", "_size")

    def __init__(self, capacity: int) -> None:
        """It remembers the last two replies, and earlier ones up to `capacity` bytes in all."""
        self._capacity = capacity
        self._entries: deque[_Sent] | None = None  # an empty deque is large, and most sessions are idle
        self._size = self._reply = 0
        self._first_seq = 0  # the first number that was ever sent
        self._last: tuple[Subscription, int] | None = None

    def begin_reply(self) -> None:
        if self._entries and self._entries[-1].reply == self._reply:
            self._reply += 1

    def record(self, subscription: Subscription, start_seq: int, content: Run | Gap) -> None:
        """A delivery goes into the latest reply."""
        entries = self._entries
        if entries is None:
            entries = self._entries = deque()
        numbers: Sequence[int] = ()
        size, gap = _LEAST_SIZE, None
        if not isinstance(content, Run):
            gap = content
        else:
            numbers, size = content.numbers(), content.size if content.size > size else size
            if self._last is None:
                self._first_seq = numbers[0]
            self._last = (subscription, numbers[-1])
        entries.append(_Sent(self._reply, subscription, start_seq, numbers, size, gap))
        self._size += size
        while self._size > self._capacity and entries[0].reply < self._reply - 1:
            self._size -= entries.popleft().size

    def undo_reply(self) -> None:
        """The latest reply could not be written."""
        entries = self._entries
        while entries and entries[-1].reply == self._reply:
            self._undo(entries)
        self._last = next(((e.subscription, e.numbers[-1]) for e in reversed(entries or ()) if e.numbers), None)

    def undo_notices(self) -> None:
        """A cursor names a message, and so cannot tell of the gap notices after it that were not written."""
        entries = self._entries
        while entries and entries[-1].reply == self._reply and not entries[-1].numbers:
            self._undo(entries)

    def resume(self, subscription: Subscription | None, seq: int, only_one: bool) -> None:
        """Go on after this message, which the client says is the last that it has."""
        if self._last == (subscription, seq):
            return
        entries = self._entries or deque()
        for notice in entries:  # a notice is named by its `endseq`
            if notice.gap and notice.subscription is subscription and notice.gap.endseq == seq:
                notice.gap, notice.numbers = None, (seq,)
                if self._last is None:
                    self._first_seq, self._last = seq, (subscription, seq)
        if subscription is not None and self._last is not None:
            entry = next((e for e in reversed(entries) if e.subscription is subscription and seq in e.numbers), None)
            if entry or (only_one and self._first_seq <= seq < self._last[1]):
                while entries and entries[-1] is not entry:
                    self._undo(entries)
                if entry:
                    entry.numbers = entry.numbers[: entry.numbers.index(seq) + 1]
                else:
                    entries.append(_Sent(self._reply, subscription, seq, (seq,), 0))
                subscription.rewind(seq + 1)
                self._last = (subscription, seq)
                return
        name = quoted(subscription.queue.id.name) if subscription else "that queue"
        raise Invalid(f"message {seq} of {name} is not one that this session can go back to; open a new session")

    def restart(self, subscriptions: Iterable[Subscription]) -> None:
        """Go back to the start, because the client says that it has no message yet."""
        if self._last is not None:  # otherwise only notices were sent, and `unconfirmed_notices` has them
            self._entries, self._size, self._last = None, 0, None
            for subscription in subscriptions:
                subscription.restart()

    def unconfirmed_notices(self) -> tuple[list[Gap], bool]:
        """Those in the replies after the one with the last message, and whether any has not been sent again yet.

        A client that names that message may have lost those replies, or may just not know how to name a notice.
        """
        entries = self._entries or deque()
        last_reply = next((entry.reply for entry in reversed(entries) if entry.numbers), -1)
        notices = list(takewhile(lambda entry: entry.reply > last_reply, reversed(entries)))
        is_news = not all(entry.is_resent for entry in notices)
        for entry in notices:
            entry.is_resent = True
        return [entry.gap for entry in reversed(notices) if entry.gap], is_news

    def _undo(self, entries: deque[_Sent]) -> None:
        entry = entries.pop()
        self._size -= entry.size
        entry.subscription.rewind(entry.start_seq)
