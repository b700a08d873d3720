"""Storing the records that a feeder has sent together. The bus keeps one of each, so a feeder is free to repeat."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import count

from busserver.core.bus import Bus
from busserver.core.errors import Refusal, Unavailable
from busserver.core.messages.message import Draft
from busserver.core.storage.store import Numbers


async def store_each(bus: Bus, drafts: list[Draft]) -> list[int | Refusal]:
    """Each one's number, or why it alone is refused. After `Unavailable`, any of them may be stored."""
    try:
        if len(drafts) == 1:
            return [await bus.publish(drafts)]
        numbers: Numbers = {}
        await bus.publish(drafts, numbers=numbers)
    except Unavailable:
        raise
    except Refusal as refusal:  # such as for one queue too many
        if len(drafts) == 1:
            return [refusal]
        half = len(drafts) // 2
        return await store_each(bus, drafts[:half]) + await store_each(bus, drafts[half:])
    indexes: defaultdict[str, Iterator[int]] = defaultdict(count)
    return [numbers[draft.queue, next(indexes[draft.queue])] for draft in drafts]
