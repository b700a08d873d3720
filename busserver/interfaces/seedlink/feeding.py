"""Storing a feeder's records once each, although DataLink has no way to say that a write is a repeat.

A feeder sends again what it is not sure of, after it has connected again or been refused. Only then may a record be
stored already. So a stream's records are looked up only until the first of them is new.
"""

from collections import defaultdict
from collections.abc import Iterator
from itertools import count

from busserver.core.bus import Bus
from busserver.core.buses import OwnBus
from busserver.core.errors import Refusal, Unavailable
from busserver.core.messages.message import Draft, Message, same_content
from busserver.core.storage.store import Numbers

_LOOKED_BACK = 1000  # messages of a station

_Stream = tuple[str, str]  # a queue and a topic


class Feed:
    """One connection's. `own_bus` reads in the server's name, since a feeder need not be allowed to."""

    def __init__(self, own_bus: OwnBus) -> None:
        self._own_bus = own_bus
        self._caught_up: set[_Stream] = set()  # a new record of each has been stored

    async def store(self, bus: Bus, drafts: list[Draft]) -> list[int | Refusal]:
        """Each one's number, or why it alone is refused. After `Unavailable`, any of them may be stored."""
        doubtful: dict[_Stream, list[int]] = {}
        for index, draft in enumerate(drafts):
            if (stream := (draft.queue, draft.topic)) not in self._caught_up:
                doubtful.setdefault(stream, []).append(index)
        try:
            known = await self._already_stored(drafts, doubtful) if doubtful else {}
            new = [draft for index, draft in enumerate(drafts) if index not in known] if known else drafts
            stored = iter(await _publish(bus, new))
        except Unavailable:
            self._caught_up.clear()
            raise
        outcomes = [known[index] if index in known else next(stored) for index in range(len(drafts))]
        for stream, (*_, last) in doubtful.items():
            if last not in known and isinstance(outcomes[last], int):
                self._caught_up.add(stream)
        return outcomes

    async def _already_stored(self, drafts: list[Draft], streams: dict[_Stream, list[int]]) -> dict[int, int]:
        """From each one's index to its number. A stream's latest record tells whether to look further."""
        await self._own_bus.wait_for_commits()
        known: dict[int, int] = {}
        for (queue, topic), indexes in streams.items():
            if latest := await self._own_bus.state(queue, topic, as_bson=True):
                known |= (same := _found([latest], drafts, indexes))
                earlier = [each for each in indexes if same or drafts[each].start_time <= latest.start_time]
                if older := [each for each in earlier if each not in same]:
                    summary = self._own_bus.queue(queue).summary
                    numbers = summary.numbers_before(latest.seq, max(len(drafts), _LOOKED_BACK))
                    async for run in self._own_bus.runs_holding(queue, numbers):
                        known |= _found(run.messages, drafts, older)
        return known


def _found(messages: list[Message], drafts: list[Draft], indexes: list[int]) -> dict[int, int]:
    by_time = {drafts[index].start_time: index for index in indexes}
    candidates = [(by_time[each.start_time], each) for each in messages if each.start_time in by_time]
    return {index: each.seq for index, each in candidates if same_content(each, drafts[index].numbered(each.seq, 0))}


async def _publish(bus: Bus, drafts: list[Draft]) -> list[int | Refusal]:
    try:
        if len(drafts) <= 1:
            return [await bus.publish(drafts)] if drafts else []
        numbers: Numbers = {}
        await bus.publish(drafts, numbers=numbers)
    except Unavailable:
        raise
    except Refusal as refusal:  # such as for one queue too many
        if len(drafts) == 1:
            return [refusal]
        half = len(drafts) // 2
        return await _publish(bus, drafts[:half]) + await _publish(bus, drafts[half:])
    indexes: defaultdict[str, Iterator[int]] = defaultdict(count)
    return [numbers[draft.queue, next(indexes[draft.queue])] for draft in drafts]
