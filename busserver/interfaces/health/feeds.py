"""What is known of one queue's arrivals. `observe` runs within every commit, so it does as little as it can."""

from functools import lru_cache

import msgspec

from busserver.core.messages.message import Message
from busserver.core.storage.store import Change
from busserver.core.storage.summary import NEVER_WRITTEN
from busserver.core.times import format_ms
from busserver.miniseed.stored import station_of

from .pulses import Pulse, is_another_pace

# A queue with more topics has one for each user or order, and not for each source. It is judged only as a whole.
MOST_TOPICS, MOST_TOPICS_IN_ALL = 1000, 250_000
AHEAD_MS = 10 * 60 * 1000  # data that ends this long after its arrival is from a wrong clock


class Paces(msgspec.Struct, frozen=True):
    """What is remembered of a queue, in milliseconds. It is part of the storage format."""

    queue: int = 0
    topics: dict[str, int] = {}


_NO_PACES = Paces()


class Room:
    """How many more topics the feeds of a server may follow."""

    def __init__(self) -> None:
        self.left = MOST_TOPICS_IN_ALL


@lru_cache(16)
def _horizon(second: int) -> str:
    return format_ms(1000 * second + AHEAD_MS)


class Feed:
    """One queue, since it was last dropped. Its topics have taken in every message below `head`."""

    __slots__ = (
        "_room", "has_leapt", "head", "is_crowded", "is_ours", "is_station", "noted", "pulse", "summary", "topics",
    )  # fmt: skip

    def __init__(self, name: str, room: Room) -> None:
        self.summary = NEVER_WRITTEN
        self.head = 0
        self.pulse = Pulse()
        self.topics: dict[str, Pulse] = {}
        self.has_leapt = False  # and so may not know of its topics' newest data
        self.is_crowded = False  # it has too many topics, and follows none
        self.is_station = station_of(name) is not None
        self.is_ours = False  # this server has stored messages in it since the last round
        self.noted = _NO_PACES
        self._room = room

    @property
    def is_behind(self) -> bool:
        return self.head < self.summary.head and not self.is_crowded

    def observe(self, change: Change) -> None:
        before, self.summary = self.summary, change.summary
        self.pulse.beat(change.summary.last_arrival)
        if change.messages and self.head == before.head:
            self.take(change.messages, change.summary.head)

    def take(self, messages: list[Message], stop_seq: int) -> None:
        """The messages that come next, in order."""
        self.head, topics = stop_seq, self.topics
        for message in messages:
            if message.tombstone:
                self._room.left += topics.pop(message.topic, None) is not None
                continue
            if (pulse := topics.get(message.topic) or self._new_topic(message.topic)) is None:
                return
            start_time, end_time = message.start_time, message.end_time
            if self.is_station and start_time == end_time and pulse.start_time != pulse.end_time:
                continue  # a record without samples does not show that its channel is alive
            if message.arrival != pulse.arrival:
                pulse.beat(message.arrival)
            pulse.start_time, pulse.end_time = start_time, end_time
            if pulse.newest_time < end_time <= _horizon(message.arrival // 1000):
                pulse.newest_time, pulse.newest_start, pulse.newest_arrival = end_time, start_time, message.arrival

    def recall(self, messages: list[Message]) -> None:
        """Some that it may have leapt over. They count only if they have their topics' newest data."""
        for each in messages:
            pulse = self.topics.get(each.topic)
            is_believable = each.start_time < each.end_time <= _horizon(each.arrival // 1000)
            if pulse and is_believable and pulse.newest_time < each.end_time:
                pulse.newest_time, pulse.newest_start, pulse.newest_arrival = (
                    each.end_time,
                    each.start_time,
                    each.arrival,
                )

    def _new_topic(self, topic: str) -> Pulse | None:
        if self.is_crowded or len(self.topics) == MOST_TOPICS or self._room.left <= 0:
            self.give_up_topics()
            return None
        self._room.left -= 1
        pulse = self.topics[topic] = Pulse()
        if pace := self.noted.topics.get(topic):
            pulse.adopt(pace)
        return pulse

    def give_up_topics(self) -> None:
        self._room.left += len(self.topics)
        self.topics, self.is_crowded = {}, True

    def leap(self, seq: int, topics: set[str], states: list[Message]) -> None:
        """Go on at this number, without the messages before it. These topics have state, and `states` lie before it."""
        for topic in self.topics.keys() - topics:
            del self.topics[topic]
            self._room.left += 1
        self._interrupt()
        self.take(states, seq)
        self._interrupt()
        self.has_leapt = True

    def _interrupt(self) -> None:
        for pulse in self.topics.values():
            pulse.interrupt()

    def adopt(self, paces: Paces, is_the_writers: bool) -> None:
        """A server that does not store the queue's messages may miss some, so it takes the word of one that does."""
        self.noted = paces
        for pulse, pace in [(self.pulse, paces.queue), *[(own, paces.topics.get(t)) for t, own in self.topics.items()]]:
            if pace and (is_the_writers or not pulse.pace):
                pulse.adopt(pace)

    def paces(self) -> Paces:
        topics = {topic: pulse.pace for topic, pulse in self.topics.items() if pulse.is_steady}
        return Paces(self.pulse.pace * self.pulse.is_steady, topics)

    @property
    def has_new_paces(self) -> bool:
        """Whether they differ enough from the note for it to be written again. That of a steady feed never is."""
        now, noted = self.paces(), self.noted
        pairs = [(now.queue, noted.queue), *[(pace, noted.topics.get(topic, 0)) for topic, pace in now.topics.items()]]
        return any(pace and (not before or is_another_pace(pace, before)) for pace, before in pairs)
