"""What must hold of a history. Each check yields a line for every breach."""

import math
import time
from collections import Counter, defaultdict

from .record import QUEUES, TOPICS


def _numbers(record):
    return {id: seq for _, seq, id in record.sightings}


def _acknowledged(record, queue):
    return [each for each in record.sent[queue] if each.acknowledged < math.inf]


def nothing_is_lost(record):
    for message, when in record.missed:
        if not record.may_be_gone(message, when):
            yield f"lost: {message.id} in {message.queue} was not there {when - message.began:.1f} s after it was sent"


def nothing_is_repeated_or_replaced(record):
    for what, counts in (
        ("has two numbers", Counter(id for _, _, id in record.sightings)),
        ("has two messages", Counter((queue, seq) for queue, seq, _ in record.sightings)),
    ):
        yield from (f"{key} {what}" for key, count in counts.items() if count > 1)


def each_publishers_order_is_kept(record):
    numbers = _numbers(record)
    for queue in QUEUES:
        latest = defaultdict(lambda: -1)
        for each in _acknowledged(record, queue):
            if each.asked_seq is None and each.id in numbers:
                if numbers[each.id] <= latest[each.publisher]:
                    yield f"reordered: {each.id} in {queue}"
                latest[each.publisher] = numbers[each.id]


def readers_get_each_message_in_order_or_a_gap_notice(record):
    """A message that asked for its number may have filled a hole behind them."""
    numbers = _numbers(record)
    for reader, queues in record.followed.items():
        for queue in QUEUES:
            passed = [seq for item in queues[queue] for seq in (item if isinstance(item, range) else [item])]
            if passed != sorted(set(passed)):
                yield f"reader {reader} went back in {queue}"
            passed, gaps = set(passed), [item for item in queues[queue] if isinstance(item, range)]
            for each in _acknowledged(record, queue):
                if each.asked_seq is not None:
                    continue
                if numbers[each.id] not in passed if each.id in numbers else not gaps:
                    yield f"reader {reader} was not given {each.id} in {queue}, and was not told"
                if queue.startswith("kept") and any(numbers.get(each.id) in gap for gap in gaps):
                    yield f"reader {reader} was told that {each.id} in {queue} is gone"


def the_log_has_what_retention_may_not_take(record, queue, log):
    ids, now = {each["data"]["id"] for each in log}, time.monotonic()
    for each in _acknowledged(record, queue)[-300:] if queue.startswith("sized") else _acknowledged(record, queue):
        if each.id not in ids and not record.may_be_gone(each, now):
            yield f"lost: {each.id} is not in {queue} at the end"


def the_state_is_each_topics_highest_number(record, queue, states):
    numbers, now = _numbers(record), time.monotonic()
    for topic in TOPICS:
        own = [each for each in record.sent[queue] if each.topic == topic]
        highest = max((each for each in own if each.id in numbers), key=lambda each: numbers[each.id], default=None)
        if topic in states:
            if states[topic]["data"]["id"] != highest.id or highest.is_tombstone:
                yield f"the state of {queue}/{topic} is {states[topic]['data']['id']}, and not {highest.id}"
        elif highest and not highest.is_tombstone:
            unseen = [each for each in own if each.id not in numbers and each.acknowledged > highest.began]
            was_dropped = queue.startswith("dropped") and record.may_be_gone(highest, now)
            if not was_dropped and (queue.startswith("kept") or not any(each.is_tombstone for each in unseen)):
                yield f"{queue}/{topic} has no state, and should have {highest.id}"


OF_THE_RECORD = [
    nothing_is_lost,
    nothing_is_repeated_or_replaced,
    each_publishers_order_is_kept,
    readers_get_each_message_in_order_or_a_gap_notice,
]
