"""Which changes of health are news, and what an alert says of them. The structs are part of the storage format."""

from collections import Counter

import msgspec

from .feeds import Feed
from .verdicts import FAULTS, RANK, UNKNOWN, Health

_MOST_TOPICS, _MOST_LINES = 20, 50


class Fault(msgspec.Struct, array_like=True):
    """What an alert has said of a queue."""

    verdict: str
    arrival: int  # the queue's latest
    topics: dict[str, int]  # those at fault, each with its latest arrival
    has_stopped: bool


class Change(msgspec.Struct):
    """One queue in an alert."""

    queue: str
    was: str  # "ok" also stands for "unknown"
    verdict: str
    reason: str
    topics: list[str]


def fault_of(feed: Feed, health: Health) -> Fault | None:
    if health.whole.verdict not in FAULTS:
        return None
    topics = {topic: feed.topics[topic].arrival for topic in sorted(health.faults)[:_MOST_TOPICS]}
    return Fault(health.whole.verdict, feed.pulse.arrival, topics, health.has_stopped)


def is_news(told: Fault | None, found: Fault | None, feed: Feed) -> bool:
    """Two servers may judge a little differently. So that they do not take turns, only an arrival can mend a fault.

    And once a queue has stopped, it is no news that its slower topics are overdue too.
    """
    if told is None:
        return found is not None
    has_moved = feed.pulse.arrival > told.arrival
    if found and RANK[found.verdict] > RANK[told.verdict]:
        return True
    if found and found.topics.keys() - told.topics.keys() and (has_moved or not told.has_stopped):
        return True
    is_better = not found or found.verdict != told.verdict or bool(told.topics.keys() - found.topics.keys())
    arrivals = [topic not in feed.topics or feed.topics[topic].arrival > at for topic, at in told.topics.items()]
    return is_better and has_moved and any(arrivals or [True])


def change_of(queue: str, told: Fault | None, health: Health | None) -> Change:
    was = told.verdict if told else "ok"
    if health is None:
        return Change(queue, was, UNKNOWN, "the queue has been dropped", [])
    return Change(queue, was, health.whole.verdict, health.whole.reason, health.faults[:_MOST_TOPICS])


def text_of(bus: str, changes: list[Change]) -> str:
    """For a mail. No line begins with a user's text, which some mail programs would take for a command."""
    worst_first = sorted(changes, key=lambda each: (-RANK[each.verdict], each.queue))
    counts = Counter(each.verdict for each in worst_first)
    lines = [f"Queues of the bus {bus}: " + ", ".join(f"{count} {verdict}" for verdict, count in counts.items()), ""]
    lines += [f"{each.verdict}, was {each.was}: {each.queue}: {each.reason}" for each in worst_first[:_MOST_LINES]]
    if len(changes) > _MOST_LINES:
        lines.append(f"and {len(changes) - _MOST_LINES} more")
    return "\n".join(lines)
