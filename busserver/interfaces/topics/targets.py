"""The socket's topics, `queue/topic`, and subscriptions to them with `+` and `#`."""

from busserver.core.errors import Invalid, quoted
from busserver.core.names import ANNOUNCEMENT, QueueId, check_queue, check_text

RESERVED = "stream"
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
        return queue not in (RESERVED, ANNOUNCEMENT) and not QueueId("", queue).internal

    def matches(self, queue: str, topic: str) -> bool:
        levels = [queue, *topic.split("/")] if topic else [queue]
        if len(levels) <= len(self._levels) if self._open_ended else len(levels) != len(self._levels):
            return False
        return all(wanted in ("+", level) for wanted, level in zip(self._levels, levels, strict=False))
