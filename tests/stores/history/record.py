"""The queues, and what the actors saw of them."""

import math
import time
from collections import defaultdict
from dataclasses import dataclass, field

MAX_AGE = 4
MAX_SIZE = 2**20
SETTINGS = f"""
[[retention]]
queues = "*/aged*"
max_age = {MAX_AGE}
[[retention]]
queues = "*/sized*"
queue_size = 1
"""
QUEUES = [
    f"{kind}{n}" for kind, count in (("kept", 12), ("aged", 12), ("sized", 3), ("dropped", 3)) for n in range(count)
]
TOPICS = ["a", "b", "c"]


@dataclass
class Sent:
    """One message. Its times are by the monotonic clock."""

    id: str
    publisher: int
    queue: str
    topic: str
    is_tombstone: bool
    asked_seq: int | None
    size: int  # no less than it has in the store
    began: float = field(default_factory=time.monotonic)
    acknowledged: float = math.inf


@dataclass
class Drop:
    began: float = field(default_factory=time.monotonic)
    ended: float = math.inf  # one that got no answer may take effect at any time


class Record:
    def __init__(self):
        self.sent = defaultdict(list)  # by queue; each publisher's in its order
        self.drops = defaultdict(list)
        self.sightings = set()  # of (queue, seq, id), by anyone
        self.missed = []  # of (message, when): it was acknowledged, and a read that ended then did not find it
        self.followed = defaultdict(lambda: defaultdict(list))  # by reader and queue: numbers, and ranges for gaps
        self.heads = dict.fromkeys(QUEUES, 0)  # no higher than the true ones
        self.floors = dict.fromkeys(QUEUES, 0)  # about

    def saw(self, message):
        queue = message["queue"]
        self.sightings.add((queue, message["seq"], message["data"]["id"]))
        self.heads[queue] = max(self.heads[queue], message["seq"] + 1)

    def may_be_gone(self, message, when):
        """Whether retention or a drop was allowed to have taken it by then."""
        if message.queue.startswith("aged"):
            return when - message.began >= MAX_AGE
        if message.queue.startswith("sized"):
            if message.asked_seq is not None:  # it may have filled a hole at the very front
                return True
            later = (each for each in self.sent[message.queue] if each.acknowledged > message.began)
            return sum(each.size for each in later if each.began < when) > MAX_SIZE
        return any(drop.began < when and drop.ended > message.began for drop in self.drops[message.queue])
