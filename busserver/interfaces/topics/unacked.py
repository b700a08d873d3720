"""Retained messages that a client has yet to acknowledge. They are positions in the log, not copies."""

import math
from dataclasses import dataclass

_LONGEST_INTERVAL = 300
_BATCHING = 0.05  # resends that are due this close together go together


@dataclass(slots=True)
class UnackedMessage:
    """One such message, and when it is next sent."""

    id: int
    queue: str
    topic: str
    seq: int
    interval: float = 0  # since it was last sent; 0 until it has been, on this connection
    due: float = math.inf


class Unacked:
    """A session's. Each is sent again, at growing intervals, until it is acknowledged or superseded."""

    def __init__(self, first_interval: float, next_id: int = 1) -> None:
        self.next_id = next_id
        self.next_due = math.inf
        self.by_id: dict[int, UnackedMessage] = {}
        self._first_interval = first_interval
        self._by_topic: dict[tuple[str, str], dict[int, UnackedMessage]] = {}  # oldest first

    def add(self, queue: str, topic: str, seq: int, keep: int, id: int | None = None) -> UnackedMessage:
        """The topic's oldest is lost if it now has more than `keep`."""
        if id is None:
            id, self.next_id = self.next_id, self.next_id + 1
        same_topic = self._by_topic.setdefault((queue, topic), {})
        position = same_topic[id] = self.by_id[id] = UnackedMessage(id, queue, topic, seq)
        while len(same_topic) > keep:
            self.remove(next(iter(same_topic)))
        return position

    def remove(self, id: int) -> bool:
        position = self.by_id.pop(id, None)
        if position is not None:
            same_topic = self._by_topic[position.queue, position.topic]
            del same_topic[id]
            if not same_topic:
                del self._by_topic[position.queue, position.topic]
        return position is not None

    def topics(self) -> list[tuple[str, str]]:
        """Each with its queue first."""
        return list(self._by_topic)

    def limit(self, queue: str, topic: str, keep: int) -> None:
        """After the subscriptions have changed."""
        positions = list(self._by_topic.get((queue, topic), ()))
        for id in positions[: max(0, len(positions) - keep)]:
            self.remove(id)

    def sent(self, position: UnackedMessage, now: float) -> None:
        position.interval = min(
            2 * position.interval or self._first_interval, max(_LONGEST_INTERVAL, self._first_interval)
        )
        position.due = now + position.interval
        self.next_due = min(self.next_due, position.due)

    def take_due(self, now: float) -> list[UnackedMessage]:
        if now < self.next_due:
            return []
        soon = now + _BATCHING
        self.next_due = min((each.due for each in self.by_id.values() if each.due > soon), default=math.inf)
        return [each for each in self.by_id.values() if each.due <= soon]
