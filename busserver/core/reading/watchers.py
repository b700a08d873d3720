"""Who is told when a queue changes. A message costs by its recipients, and not by the queue's readers."""

from collections import Counter
from collections.abc import Iterable
from typing import Protocol

from busserver.core.messages.message import Message
from busserver.core.patterns import END_OF_NAME


class Watcher(Protocol):
    """A subscription, as its queue sees it."""

    def notice(self, head_before: int) -> None:
        """The queue has changed."""


class TopicWatchers:
    """The watchers of one queue that want only some topics, by the prefixes of those. See `Patterns.prefixes`."""

    def __init__(self) -> None:
        self.prefixes: dict[Watcher, tuple[str, ...]] = {}
        self._by_prefix: dict[str, dict[Watcher, None]] = {}
        self._lengths: Counter[int] = Counter()  # of the prefixes in `_by_prefix`

    def add(self, watcher: Watcher, prefixes: tuple[str, ...]) -> None:
        """No prefix is given twice."""
        self.prefixes[watcher] = prefixes
        for prefix in prefixes:
            self._lengths[len(prefix)] += prefix not in self._by_prefix
            self._by_prefix.setdefault(prefix, {})[watcher] = None

    def discard(self, watcher: Watcher) -> None:
        for prefix in self.prefixes.pop(watcher, ()):
            del self._by_prefix[prefix][watcher]
            if not self._by_prefix[prefix]:
                del self._by_prefix[prefix]
                self._lengths[len(prefix)] -= 1
                if not self._lengths[len(prefix)]:
                    del self._lengths[len(prefix)]

    def wanting(self, messages: list[Message] | None) -> Iterable[Watcher]:
        """Those that may want any of the messages, or all if the messages are not known."""
        if messages is None or len(messages) * len(self._lengths) > 10 * len(self.prefixes):  # or if that is quicker
            return self.prefixes
        found: dict[Watcher, None] = {}
        names = {message.topic + END_OF_NAME for message in messages}
        for prefix in {name[:length] for name in names for length in self._lengths} & self._by_prefix.keys():
            found |= self._by_prefix[prefix]
        return found
