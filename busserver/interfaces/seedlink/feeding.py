"""Storing a feeder's records once each, although DataLink has no way to say that a write is a repeat.

A feeder sends again what it has had no answer for, after it has connected again or been refused. Only then may a record
be stored already, and if it is, it or a later one is its stream's latest. So only then is that looked up.
"""

from collections import defaultdict
from collections.abc import Iterator
from itertools import count

from busserver.core.errors import Refusal, Unavailable
from busserver.core.grants import Bus
from busserver.core.messages.message import Draft, same_content
from busserver.core.publishing.budget import Claim
from busserver.core.storage.store import Numbers


class Feed:
    """One connection's. `own_bus` reads in the server's name, since a feeder need not be allowed to."""

    def __init__(self, own_bus: Bus) -> None:
        self._own_bus = own_bus
        self._may_repeat = True

    async def store(self, bus: Bus, drafts: list[Draft], claim: Claim) -> list[int | Refusal]:
        """Each one's number, or why it alone is refused. After `Unavailable`, any of them may be stored."""
        try:
            known = await self._already_stored(drafts) if self._may_repeat else {}
            new = [draft for index, draft in enumerate(drafts) if index not in known] if known else drafts
            outcomes = iter(await _publish(bus, new, claim))
        except Unavailable:
            self._may_repeat = True
            raise
        self._may_repeat = not new
        return [known[index] if index in known else next(outcomes) for index in range(len(drafts))]

    async def _already_stored(self, drafts: list[Draft]) -> dict[int, int]:
        """By index, each with the number of its stream's latest record."""
        await self._own_bus.wait_for_commits()
        streams: dict[tuple[str, str], list[int]] = {}
        for index, draft in enumerate(drafts):
            streams.setdefault((draft.queue, draft.topic), []).append(index)
        known = {}
        for (queue, topic), indexes in streams.items():
            if latest := await self._own_bus.state(queue, topic, as_bson=True):
                for place, index in enumerate(indexes):
                    if same_content(latest, drafts[index].numbered(latest.seq, 0)):
                        known[index] = latest.seq
                        known |= await self._before(latest.seq, drafts, indexes[:place])
        return known

    async def _before(self, seq: int, drafts: list[Draft], indexes: list[int]) -> dict[int, int]:
        """Those of these, which are of one stream, that are among the messages just before that number."""
        if not indexes:
            return {}
        by_time, known = {drafts[index].start_time: index for index in indexes}, {}
        numbers = list(range(max(0, seq - len(drafts)), seq))
        async for run in self._own_bus.runs_holding(drafts[indexes[0]].queue, numbers):
            for message in run.messages:
                index = by_time.get(message.start_time)
                if index is not None and same_content(message, drafts[index].numbered(message.seq, 0)):
                    known[index] = message.seq
        return known


async def _publish(bus: Bus, drafts: list[Draft], claim: Claim) -> list[int | Refusal]:
    try:
        if len(drafts) <= 1:
            return [await bus.publish(drafts, claim=claim)] if drafts else []
        numbers: Numbers = {}
        await bus.publish(drafts, claim=claim, numbers=numbers)
    except Unavailable:
        raise
    except Refusal as refusal:  # such as for one queue too many
        if len(drafts) == 1:
            return [refusal]
        half = len(drafts) // 2
        return await _publish(bus, drafts[:half], claim) + await _publish(bus, drafts[half:], claim)
    indexes: defaultdict[str, Iterator[int]] = defaultdict(count)
    return [numbers[draft.queue, next(indexes[draft.queue])] for draft in drafts]
