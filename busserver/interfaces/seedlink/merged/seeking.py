"""Finding one message in each of thousands of queues, with small reads that go to the store together."""

from dataclasses import dataclass

from busserver.core.buses import OwnBus
from busserver.core.messages.message import Message
from busserver.core.storage.store import UNBOUNDED, Bounds, Read
from busserver.core.storage.summary import Summary
from busserver.core.tasks import paced, slices

_READS_AT_ONCE = 50  # a store may give much more than the one message
_GROWTH = 8


async def first_messages(bus: OwnBus, ranges: dict[str, range], bounds: Bounds = UNBOUNDED) -> dict[str, Message]:
    """By queue, the first that has one of these numbers and is within the bounds. A queue without one is left out."""
    found = {}
    while reads := [Read(queue, each.start, each.stop, 1, bounds) for queue, each in ranges.items() if each]:
        ranges = {}
        for some in slices(reads, _READS_AT_ONCE):
            async for read, run in paced(zip(some, await bus.read(some), strict=True)):
                if message := next((each for each in run.messages if _is_within(each, bounds)), None):
                    found[read.queue] = message
                else:
                    ranges[read.queue] = range(run.stop_seq, read.stop_seq)
    return found


def _is_within(message: Message, bounds: Bounds) -> bool:
    return message.arrival >= (bounds.since or 0) and (not bounds.start_time or message.end_time > bounds.start_time)


@dataclass(slots=True)
class Search:
    """For the number at which a queue's arrivals reach a time. It is from `low` to `high`, which close in on it.

    A client is seldom far behind. So the search steps back from the head by growing steps, and then halves.
    """

    summary: Summary
    low: int
    high: int
    step: int = 1

    def next_range(self) -> range:
        """Where to look for a message. It is empty once `low` is the answer."""
        left = self.summary.numbers_between(self.low, self.high)
        return range(self.summary.back_from(self.high, min(self.step, (left + 1) // 2)), self.high)

    def narrow(self, first: Message | None, since: int) -> None:
        """By the first message in `next_range`."""
        if first is not None and first.arrival < since:
            self.low = first.seq + 1
        else:
            self.high = self.next_range().start
        self.step *= _GROWTH


async def first_since(bus: OwnBus, summaries: dict[str, Summary], since: int) -> dict[str, int]:
    """By queue, the number from which on it has all that has arrived since then."""
    # Below `rising_from` a hole was filled or a clock set back, so there only the store's index of arrivals can tell.
    unordered = {
        queue: range(each.first_seq, each.head if each.rising_from < 0 else each.rising_from)
        for queue, each in summaries.items()
    }
    starts = {queue: each.seq for queue, each in (await first_messages(bus, unordered, Bounds(since=since))).items()}
    searches = {}
    for queue, summary in summaries.items():
        if queue not in starts:
            is_older = summary.last_arrival + summary.setback < since
            low = summary.head if is_older else max(summary.first_seq, unordered[queue].stop)
            searches[queue] = Search(summary, low, summary.head)
    while searches:
        ranges = {queue: search.next_range() async for queue, search in paced(searches.items())}
        found = await first_messages(bus, ranges)
        async for queue, numbers in paced(ranges.items()):
            if numbers:
                searches[queue].narrow(found.get(queue), since)
            else:
                starts[queue] = searches.pop(queue).low
    return starts
