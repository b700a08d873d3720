"""The socket's topics, `queue/topic`, and subscriptions to them with `+` and `#`."""

from collections.abc import Callable
from itertools import takewhile

from busserver.core.errors import Invalid, quoted
from busserver.core.names import ANNOUNCEMENT, INTERNAL, check_queue, check_text
from busserver.core.patterns import END_OF_NAME

RESERVED = "stream"
_MOST_INDEXED = 4  # wildcards, each of which may cover thousands of queues
_LONGEST = 120 + 1 + 256


def _levels(field: str, value: object) -> list[str]:
    levels = check_text(field, value, _LONGEST).split("/")
    if not all(levels):
        raise Invalid(f"{field}: {quoted(value)} has an empty level, or a slash at an end")
    return levels


def split_topic(value: object) -> tuple[str, str]:
    """The queue and the topic that a client publishes to."""
    queue, *levels = _levels("topic", value)
    if any(mark in level for level in (queue, *levels) for mark in "+#*"):
        raise Invalid(f"topic: a message cannot be sent to the wildcard {quoted(value)}")
    return queue, "/".join(levels)


def wildcards_cover(queue: str) -> bool:
    return queue not in (RESERVED, ANNOUNCEMENT) and not queue.startswith(INTERNAL)


class Target:
    """What one `stream/subscribe` asks for. `+` is any one level, and `#` is one or more at the end."""

    __slots__ = ("_levels", "_open_ended", "queue", "retained", "starts", "text")

    def __init__(self, value: object, retained: int = 0) -> None:
        levels = _levels("target_topic", value)
        if "#" in levels[:-1] or any(
            "*" in each or (len(each) > 1 and ("+" in each or "#" in each)) for each in levels
        ):
            raise Invalid(
                f"target_topic: in {quoted(value)}, + and # must each be a whole level, # the last; * is not allowed"
            )
        if levels[0] == RESERVED:
            raise Invalid(f"target_topic: topics under {RESERVED}/ are the protocol's own")
        self.text = "/".join(levels)
        self.queue = None if levels[0] in ("+", "#") else check_queue(levels[0])
        self.retained = retained
        self.starts: dict[str, int] = {}  # in these queues, the cursor was behind when the subscription began
        self._open_ended = levels[-1] == "#"
        self._levels = levels[:-1] if self._open_ended else levels

    def covers(self, queue: str) -> bool:
        if self.queue is not None:
            return queue == self.queue
        return wildcards_cover(queue)

    @property
    def prefix(self) -> str:
        """Of every topic that it matches, as in `Patterns.prefixes`."""
        literal = list(takewhile(lambda level: level != "+", self._levels[1:]))
        if len(literal) == len(self._levels[1:]) and not self._open_ended:
            return "/".join(literal) + END_OF_NAME
        return "".join(f"{level}/" for level in literal)

    def matches(self, queue: str, topic: str) -> bool:
        levels = [queue, *topic.split("/")] if topic else [queue]
        if len(levels) <= len(self._levels) if self._open_ended else len(levels) != len(self._levels):
            return False
        return all(wanted in ("+", level) for wanted, level in zip(self._levels, levels, strict=False))


class Targets:
    """A session's targets, found by the queue that they cover. A *wildcard* begins with `+` or `#`."""

    def __init__(self) -> None:
        self.by_text: dict[str, Target] = {}
        self.wildcards: list[Target] = []
        self._by_queue: dict[str, list[Target]] = {}

    def add(self, target: Target) -> None:
        self.by_text[target.text] = target
        (self.wildcards if target.queue is None else self._by_queue.setdefault(target.queue, [])).append(target)

    def remove(self, text: str) -> bool:
        target = self.by_text.pop(text, None)
        if target is None:
            return False
        if target.queue is None:
            self.wildcards.remove(target)
        elif len(self._by_queue[target.queue]) > 1:
            self._by_queue[target.queue].remove(target)
        else:
            del self._by_queue[target.queue]
        return True

    def covering(self, queue: str) -> list[Target]:
        own = self._by_queue.get(queue, [])
        return own + self.wildcards if self.wildcards and wildcards_cover(queue) else own

    def covers(self, queue: str) -> bool:
        return queue in self._by_queue or (bool(self.wildcards) and wildcards_cover(queue))

    def prefixes(self, queue: str) -> tuple[str, ...] | None:
        """Of the queue's topics that are wanted. None if that may be any, or if there are too many to be of use."""
        if len(self.wildcards) > _MOST_INDEXED:
            return None
        prefixes = {target.prefix for target in self.covering(queue)}
        return None if "" in prefixes else tuple(prefixes)

    def retaining(self) -> Callable[[str], bool]:
        """Tells of a queue whether any target retains its messages, for as long as the targets do not change."""
        queues = {target.queue for target in self.by_text.values() if target.retained}
        return lambda queue: queue in queues or (None in queues and wildcards_cover(queue))

    @property
    def most_covering(self) -> int:
        """How many targets one message may have to be matched with."""
        return len(self.wildcards) + max(map(len, self._by_queue.values()), default=0)
