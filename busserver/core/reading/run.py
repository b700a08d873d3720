"""A stretch of a queue, and the work on it that its readers share."""

from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from itertools import accumulate
from operator import attrgetter
from typing import Any, TypeVar

from busserver.core.messages.message import Message
from busserver.core.patterns import END_OF_NAME
from busserver.core.selection.selector import Selector
from busserver.core.steps import allowing
from busserver.core.storage.store import Packed

T = TypeVar("T")
seq_of = attrgetter("seq")

_STEPS_ON_THE_LOOP = 20_000
_FEW = 16


class Run:
    """Messages with numbers from `start_seq` up to `stop_seq`, in order. It never changes.

    A queue makes it, from memory or from the store. It lives as long as any reader holds it, and all the
    readers at that position share it, with whatever they have worked out from it.
    """

    __slots__ = (
        "__weakref__",
        "_messages",
        "_numbers",
        "_senders",
        "_shared",
        "count",
        "packed",
        "size",
        "start_seq",
        "stop_seq",
    )

    def __init__(self, messages: list[Message] | Packed, start_seq: int, stop_seq: int) -> None:
        self.start_seq = start_seq
        self.stop_seq = stop_seq
        self._messages = messages
        self._shared: dict[Hashable, Any] = {}
        self._numbers: Sequence[int] | None = None
        self._senders: set[str] | None = None
        if isinstance(messages, Packed):
            self.packed: Packed | None = messages
            self.count, self.size = len(messages.numbers), len(messages.bson)
        else:
            self.packed = None
            self.count, self.size = len(messages), sum([len(message.body) for message in messages])

    @property
    def messages(self) -> list[Message]:
        if isinstance(self._messages, Packed):
            self._messages = self._messages.unpack()
        return self._messages

    def numbers(self) -> Sequence[int]:
        """Of a run that is not empty."""
        if self._numbers is None:
            span = self.packed.numbers if self.packed else range(self.messages[0].seq, self.messages[-1].seq + 1)
            self._numbers = span if len(span) == self.count else array("q", map(seq_of, self.messages))
        return self._numbers

    def shared(self, key: Hashable, make: "Callable[[Run], T]") -> T:
        """`make(self)`, worked out for the first reader that asks under this key."""
        if key not in self._shared:
            self._shared[key] = make(self)
        result: T = self._shared[key]
        return result

    def has_shared(self, key: Hashable) -> bool:
        return key in self._shared

    def part(self, start_seq: int, stop_seq: int, size: int) -> "Run":
        """The messages from `start_seq` up to `stop_seq`, ending early with the one that passes `size` bytes."""
        if start_seq == self.start_seq and stop_seq == self.stop_seq and (self.size <= size or self.count == 1):
            return self
        low = bisect_left(self.messages, start_seq, key=seq_of)
        high = bisect_left(self.messages, stop_seq, low, key=seq_of)
        # Twice as many as should fit. If they are smaller than the rest, the part only comes out short.
        messages = self.messages[low : min(high, low + 2 * size * self.count // (self.size or 1) + 2)]
        fitting = min(len(messages), bisect_right(list(accumulate([len(each.body) for each in messages])), size) + 1)
        if fitting < high - low:
            return Run(messages[:fitting], start_seq, messages[fitting - 1].seq + 1)
        return self if (start_seq, stop_seq) == (self.start_seq, self.stop_seq) else Run(messages, start_seq, stop_seq)

    def selected(self, selector: Selector, own_sender: str | None) -> "Run":
        """What a reader gets of it: the messages that it selects, and did not send itself.

        Raises `OutOfSteps` if that is too much work for the event loop. `preparing.py` then does it in a thread.
        """
        run = self
        if selector.key is not None:
            run = self.shared(selector.key, lambda whole: whole._select(selector))
        if own_sender is not None and run._has_sender(own_sender):
            run = Run(
                [message for message in run.messages if message.sender != own_sender], self.start_seq, self.stop_seq
            )
        return run

    def _select(self, selector: Selector) -> "Run":
        messages, prefixes = self.messages, selector.topics and selector.topics.prefixes
        if prefixes and self._shared and len(messages) > _FEW * len(prefixes):  # it has readers of other topics too
            messages = self._with_prefixes(prefixes)
        return Run(allowing(_STEPS_ON_THE_LOOP, partial(selector.select, messages)), self.start_seq, self.stop_seq)

    def _with_prefixes(self, prefixes: tuple[str, ...]) -> list[Message]:
        """Found by their topics, so that a reader of one topic does not pay for all the others."""
        by_topic, found = self.shared(_by_topic, _by_topic), {}
        for prefix in prefixes:
            index = bisect_left(by_topic, prefix, key=_ended_topic)
            while index < len(by_topic) and _ended_topic(by_topic[index]).startswith(prefix):
                found[by_topic[index].seq] = by_topic[index]
                index += 1
        return sorted(found.values(), key=seq_of)

    def _has_sender(self, sender: str) -> bool:
        if self._senders is None:
            if isinstance(self._messages, Packed) and sender.encode() not in self._messages.bson:
                return False
            self._senders = {message.sender for message in self.messages}
        return sender in self._senders

    def first_hole(self, start_seq: int) -> tuple[int, int]:
        """The first number from `start_seq` on that has no message, and the next one that has."""
        for index in range(bisect_left(self.messages, start_seq, key=seq_of), len(self.messages)):
            if self.messages[index].seq != start_seq:
                return start_seq, self.messages[index].seq
            start_seq += 1
        return start_seq, self.stop_seq


def _ended_topic(message: Message) -> str:
    return message.topic + END_OF_NAME


def _by_topic(run: Run) -> list[Message]:
    return sorted(run.messages, key=_ended_topic)
