"""Which messages a reader wants. One matcher serves history, state and live messages."""

from collections.abc import Callable
from functools import lru_cache

from busserver.core.errors import Invalid, quoted
from busserver.core.limits import MAX_PATTERNS
from busserver.core.messages.message import Message
from busserver.core.names import check_text
from busserver.core.patterns import Patterns
from busserver.core.storage.store import Bounds

from .filters import Filter

_shared_patterns = lru_cache(256)(Patterns)


def topic_patterns(value: object) -> Patterns | None:
    if value is None or value == []:
        return None
    if not isinstance(value, list):
        raise Invalid(f"topics: expected an array of strings, not {quoted(value)}")
    if len(value) > MAX_PATTERNS:
        raise Invalid(f"topics: more than {MAX_PATTERNS} patterns")
    return _shared_patterns(tuple(check_text("topics", pattern, 257) for pattern in value))


class Selector:
    """Readers whose selectors have the same `key` share the work of matching."""

    __slots__ = ("bounds", "filter", "guard", "key", "topics")

    def __init__(
        self,
        topics: Patterns | None = None,
        filter: Filter | None = None,
        bounds: Bounds = Bounds(),
        guard: Callable[[Message], bool] | None = None,
    ) -> None:
        if bounds.start_time and bounds.end_time and bounds.end_time < bounds.start_time:
            raise Invalid(f"endtime: {bounds.end_time} is before starttime {bounds.start_time}")
        self.topics = topics
        self.filter = filter
        self.bounds = bounds
        self.guard = guard
        parts = (topics and topics.source, filter and filter.key, *bounds, guard)
        self.key = parts if any(part is not None for part in parts) else None

    def guarded(self, guard: Callable[[Message], bool]) -> "Selector":
        return Selector(self.topics, self.filter, self.bounds, guard)

    def whenever_arrived(self) -> "Selector":
        return Selector(self.topics, self.filter, self.bounds._replace(since=None), self.guard)

    def select(self, messages: list[Message]) -> list[Message]:
        start_time, end_time, since = self.bounds
        if start_time is not None:  # an instant counts at the window's edge
            messages = [m for m in messages if m.end_time > start_time or m.start_time == m.end_time == start_time]
        if end_time is not None:
            messages = [m for m in messages if "" < m.start_time <= end_time]
        if since is not None:
            messages = [m for m in messages if m.arrival >= since]
        if self.topics is not None:
            wanted = self.topics.match
            messages = [m for m in messages if wanted(m.topic)]
        if self.guard is not None:
            messages = [m for m in messages if self.guard(m)]
        if self.filter is not None:
            messages = self.filter.select(messages)
        return messages


EVERYTHING = Selector()
