"""Which messages a reader wants. One matcher serves history, state and live messages."""

from collections.abc import Callable
from functools import lru_cache

from busserver.core.errors import Invalid, quoted
from busserver.core.limits import KB, MAX_PATTERNS, Limits, past_limit
from busserver.core.messages.message import Message
from busserver.core.names import check_text
from busserver.core.patterns import Patterns
from busserver.core.regexes import TooComplex
from busserver.core.storage.store import Bounds
from busserver.core.times import format_ms

from .filters import Filter

_shared_patterns = lru_cache(256)(Patterns)
_LONGEST_SHARED = 1000  # characters in all the patterns


def topic_patterns(value: object, limits: Limits) -> Patterns | None:
    if value is None or value == []:
        return None
    if not isinstance(value, list):
        raise Invalid(f"topics: expected an array of strings, not {quoted(value)}")
    if len(value) > MAX_PATTERNS:
        raise Invalid(f"topics: more than {MAX_PATTERNS} patterns")
    patterns = tuple(check_text("topics", pattern, 257) for pattern in value)
    make = _shared_patterns if sum(map(len, patterns)) <= _LONGEST_SHARED else Patterns
    try:
        return make(patterns, limits.max_regex_size)
    except TooComplex:
        raise past_limit("max_regex_size", "topics: the patterns are too complex") from None


class Selector:
    """Readers whose selectors have the same `key` share the work of matching."""

    __slots__ = ("bounds", "filter", "guard", "key", "subscribers", "topics", "until")

    def __init__(
        self,
        topics: Patterns | None = None,
        filter: Filter | None = None,
        bounds: Bounds = Bounds(),
        guard: Callable[[Message], bool] | None = None,
        until: int | None = None,
    ) -> None:
        if bounds.start_time and bounds.end_time and bounds.end_time < bounds.start_time:
            raise Invalid(f"endtime: {bounds.end_time} is before starttime {bounds.start_time}")
        if until is not None and until < (bounds.since or 0):
            raise Invalid(f"until: {format_ms(until)} is before since {format_ms(bounds.since or 0)}")
        self.until = until  # the latest arrival; no store skips by it, so it is not among the bounds
        self.topics = topics
        self.filter = filter
        self.bounds = bounds
        self.guard = guard
        parts = (topics and (topics.source, topics.is_literal), filter and filter.key, *bounds, guard, until)
        self.key = parts if any(part is not None for part in parts) else None
        self.subscribers = 0

    @property
    def size(self) -> int:
        """About how many bytes it takes in memory."""
        topics, filter = self.topics, self.filter
        size = 16 * topics.size + sum(100 + len(each) for each in topics.source) if topics else 0
        return size + (16 * filter.regex_size + KB * filter.parts + 16 * len(filter.key) if filter else 0)

    def guarded(self, guard: Callable[[Message], bool]) -> "Selector":
        return Selector(self.topics, self.filter, self.bounds, guard, self.until)

    def whenever_arrived(self) -> "Selector":
        return self.arriving(None, self.until)

    def arriving(self, since: int | None, until: int | None) -> "Selector":
        return Selector(self.topics, self.filter, self.bounds._replace(since=since), self.guard, until)

    def select(self, messages: list[Message]) -> list[Message]:
        start_time, end_time, since = self.bounds
        if start_time is not None:  # an instant counts at the window's edge
            messages = [m for m in messages if m.end_time > start_time or m.start_time == m.end_time == start_time]
        if end_time is not None:
            messages = [m for m in messages if "" < m.start_time <= end_time]
        if since is not None:
            messages = [m for m in messages if m.arrival >= since]
        if self.until is not None:
            messages = [m for m in messages if m.arrival <= self.until]
        if self.topics is not None:
            wanted = self.topics.match
            messages = [m for m in messages if wanted(m.topic)]
        if self.guard is not None:
            messages = [m for m in messages if self.guard(m)]
        if self.filter is not None:
            messages = self.filter.select(messages)
        return messages


EVERYTHING = Selector()
