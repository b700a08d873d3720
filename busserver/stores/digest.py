"""What both stores derive from a queue's messages: each topic's state and times, and the times in each span.

A commit does not write these. A store writes them later, for many commits at once, and until then it
answers from what it has written together with a `Digest` of the rest.
"""

from bisect import bisect_left
from collections.abc import Collection, Mapping
from heapq import nlargest
from operator import attrgetter

import msgspec

from busserver.core.messages.message import MESSAGE_OVERHEAD, Message
from busserver.core.reading.run import Run, seq_of
from busserver.core.storage.store import LISTED_TOPICS, Bounds, Page, Times
from busserver.core.storage.summary import Summary
from busserver.core.times import latest_believable
from busserver.miniseed.records import LARGEST_RECORD, MSEED

# Stores record the range of times in each span of this many numbers, so that a window skips the rest.
SPAN = 1024
# A missing time is the empty string, except where the earliest is wanted. There it is this, which is above every time.
NO_START = "~"

_TOPIC_OVERHEAD = MESSAGE_OVERHEAD + 200

_end_time_of = attrgetter("end_time")


class Span(msgspec.Struct, frozen=True, gc=False):
    """The times of some messages."""

    arrival: int  # the latest
    earliest: str  # start
    latest: str  # end
    latest_start: str

    @classmethod
    def of(cls, messages: list[Message]) -> "Span":
        starts = [message.start_time for message in messages]
        return cls(
            max([message.arrival for message in messages]),
            min(filter(None, starts), default=NO_START),
            max([message.end_time for message in messages]),
            max(starts),
        )

    def joined(self, other: "Span") -> "Span":
        return Span(
            max(self.arrival, other.arrival),
            min(self.earliest, other.earliest),
            max(self.latest, other.latest),
            max(self.latest_start, other.latest_start),
        )

    def may_hold(self, bounds: Bounds) -> bool:
        return (
            self.latest >= (bounds.start_time or "")
            and self.earliest <= (bounds.end_time or NO_START)
            and self.arrival >= (bounds.since or 0)
        )


class TopicTimes(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """The range of a topic's times. Each end of it has its message's number, to tell when retention has taken that."""

    last_seq: int  # of the message that is the topic's state
    last_end_time: str
    start_time: str
    start_seq: int
    end_time: str
    end_seq: int

    @classmethod
    def of(cls, messages: list[Message]) -> "TopicTimes":
        """From one topic's messages, in order."""
        earliest = latest = last = messages[-1]
        if len(messages) > 1:
            starts = [message.start_time or NO_START for message in messages]
            earliest, latest = messages[starts.index(min(starts))], max(reversed(messages), key=_end_time_of)
        end_time = latest.end_time
        if _is_from_a_wrong_clock(latest):  # it would stay the end, whatever came after it
            latest = max(reversed(messages), key=_believable_end)
            end_time = _believable_end(latest)
        return cls(last.seq, last.end_time, earliest.start_time or NO_START, earliest.seq, end_time, latest.seq)

    def then(self, newer: "TopicTimes", queue: Summary) -> "TopicTimes":
        """With those of messages that were stored later. `sqlite/compaction.py` has the same rule in SQL."""
        starts_earlier = (
            self.last_seq < queue.floor
            or newer.start_time < self.start_time
            or (self.start_seq < queue.floor and newer.start_time < queue.first_start_time)
        )
        starter = newer if starts_earlier else self
        ender = newer if self.end_seq < queue.floor or newer.end_time >= self.end_time else self
        last = newer if newer.last_seq > self.last_seq else self
        return TopicTimes(
            last.last_seq, last.last_end_time, starter.start_time, starter.start_seq, ender.end_time, ender.end_seq
        )

    def shown(self, queue: Summary) -> Times:
        """Once the earliest message is gone, the start of the queue's first message stands in for it."""
        end_time = max(self.last_end_time, self.end_time if self.end_seq >= queue.floor else "")
        start_time = "" if self.start_time == NO_START else self.start_time
        if start_time and self.start_seq < queue.floor:
            start_time = min(max(start_time, queue.first_start_time), end_time or start_time)
        return Times(start_time, end_time)


def _is_from_a_wrong_clock(message: Message) -> bool:
    """A waveform record cannot be of the future. Another message, such as a forecast, can."""
    is_ahead = message.end_time > latest_believable(message.arrival)
    return is_ahead and message.is_bson and len(message.body) < LARGEST_RECORD and message.document()["type"] == MSEED


def _believable_end(message: Message) -> str:
    return "" if _is_from_a_wrong_clock(message) else message.end_time


class Digest:
    """What follows from some of a queue's messages, which are newer than all that the store has derived."""

    __slots__ = ("latest", "size", "spans", "times")

    def __init__(self) -> None:
        self.latest: dict[str, Message] = {}  # by topic; it may be a tombstone
        self.times: dict[str, TopicTimes] = {}
        self.spans: dict[int, Span] = {}  # by first number
        self.size = 0  # about what its topics take in memory

    def add(self, messages: list[Message], queue: Summary) -> None:
        """The messages are in order."""
        self.add_topics(messages, queue)
        at = 0
        while at < len(messages):
            first_seq = messages[at].seq - messages[at].seq % SPAN
            next_index = bisect_left(messages, first_seq + SPAN, at, key=seq_of)
            span, known = Span.of(messages[at:next_index]), self.spans.get(first_seq)
            self.spans[first_seq] = known.joined(span) if known else span
            at = next_index

    def add_topics(self, messages: list[Message], queue: Summary) -> None:
        by_topic: dict[str, list[Message]] = {}
        for message in messages:
            by_topic.setdefault(message.topic, []).append(message)
        for topic, own in by_topic.items():
            times, known = TopicTimes.of(own), self.times.get(topic)
            times = known.then(times, queue) if known else times
            self.put(own[-1] if times.last_seq == own[-1].seq else self.latest[topic], times)

    def put(self, latest: Message, times: TopicTimes) -> None:
        before = self.latest.get(latest.topic)
        self.size += len(latest.body) + (-len(before.body) if before else _TOPIC_OVERHEAD)
        self.latest[latest.topic], self.times[latest.topic] = latest, times

    def _remove(self, topic: str) -> None:
        self.size -= len(self.latest.pop(topic).body) + _TOPIC_OVERHEAD
        del self.times[topic]

    def forget_below(self, seq: int) -> None:
        for topic in [topic for topic, message in self.latest.items() if message.seq < seq]:
            self._remove(topic)

    def states(self, written: Page, start_seq: int, size: int) -> Page:
        """A page of about `size` bytes of states, from the same page of those that the store has written."""
        assert isinstance(written.messages, list)
        kept = [message for message in written.messages if message.topic not in self.latest]
        added = [
            each for each in self.latest.values() if start_seq <= each.seq < written.stop_seq and not each.tombstone
        ]
        page = Run(sorted(kept + added, key=seq_of), start_seq, written.stop_seq).part(
            start_seq, written.stop_seq, size
        )
        return Page(page.messages, page.stop_seq)

    def topics_with_state(self, adding: Collection[str]) -> set[str]:
        return {topic for topic, message in self.latest.items() if not message.tombstone}.union(adding)

    def listed_topics(
        self, written: Mapping[str, TopicTimes], cleared: Mapping[str, TopicTimes], queue: Summary
    ) -> dict[str, Times]:
        """By what the store has written, the first topics have state, and the others a tombstone."""
        topics = dict(written)
        for topic, times in self.times.items():
            if self.latest[topic].tombstone:
                topics.pop(topic, None)
            else:
                before = written.get(topic) or cleared.get(topic)
                topics[topic] = before.then(times, queue) if before else times
        if len(topics) > LISTED_TOPICS:
            topics = dict(nlargest(LISTED_TOPICS, topics.items(), key=lambda item: item[1].last_seq))
        return {topic: times.shown(queue) for topic, times in topics.items()}

    def copy(self) -> "Digest":
        copy = Digest()
        copy.latest, copy.times, copy.spans = dict(self.latest), dict(self.times), dict(self.spans)
        return copy

    def forget(self, written: "Digest") -> None:
        """Leave out what is unchanged since this copy was taken, now that the store has written that."""
        for topic, times in written.times.items():
            if self.times.get(topic) is times:
                self._remove(topic)
        for first_seq, span in written.spans.items():
            if self.spans.get(first_seq) is span:
                del self.spans[first_seq]
