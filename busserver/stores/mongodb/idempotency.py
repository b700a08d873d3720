"""How much of a request is stored already.

While its messages are there they are the evidence, by their `_key` or `_try`. Before those with a key
are swept, an idempotency record takes their place.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from bson.datetime_ms import DatetimeMS

from busserver.core.names import ANNOUNCEMENT
from busserver.core.storage.store import KEY_LIFETIME_MS
from busserver.core.tasks import slices
from busserver.core.times import now_ms

from .bus import RANGES_AT_ONCE, BusChains
from .chain import Chain, split_id
from .connection import Document
from .database import IDEMPOTENCY_RECORDS, MESSAGES

_EVIDENCE = {"_key": 1, "_try": 1, "_part": 1, "seq": 1}
_PARTS_IN_A_RECORD = 10_000


class Parts(NamedTuple):
    """Some of a request's messages for one queue, by their indexes there. A record holds a list of these."""

    queue: str
    start_part: int
    stop_part: int
    seq: int  # of the one at `start_part`; the others follow it


Stored = dict[bytes, list[Parts]]  # by the request's key or tag


def since() -> Document:
    return {"$gte": DatetimeMS(now_ms() - KEY_LIFETIME_MS)}


async def of_keys(bus: BusChains, keys: Collection[bytes]) -> Stored:
    # An announcement's key does not expire: a server that comes back after any time asks whether it was made.
    in_messages = {"_key": {"$in": list(keys)}, "$or": [{"_arrival": since()}, {"queue": ANNOUNCEMENT}]}
    in_records = {"key": {"$in": list(keys)}, "arrival": since()}
    in_either: list[Document] = [
        {"$match": in_messages},
        {"$unionWith": {"coll": IDEMPOTENCY_RECORDS, "pipeline": [{"$match": in_records}]}},
        {"$limit": 1},
        {"$project": {"_id": 1}},
    ]
    if not await bus.db.aggregate(MESSAGES, in_either):
        return {}
    # In this order, a message that is swept meanwhile has its record by the time that those are read.
    stored = await _in_messages(bus, [in_messages])
    for record in await bus.db.find(IDEMPOTENCY_RECORDS, in_records):
        parts = [Parts(queue, *map(int, numbers)) for queue, *numbers in record["parts"]]
        stored.setdefault(record["key"], []).extend(parts)
    return stored


async def of_tries(bus: BusChains, tags: Collection[bytes], first_links: Mapping[Chain, int]) -> Stored:
    """For requests without a key, whose insert at these links ended in doubt."""
    tried = {"_try": {"$in": list(tags)}}
    ranges = [chain.links(link) for chain, link in first_links.items()]
    return await _in_messages(bus, [{"$or": some, **tried} for some in slices(ranges, RANGES_AT_ONCE)])


async def keep(bus: BusChains, stops: Mapping[Chain, int]) -> None:
    """Write records for the recent requests whose messages below these links are about to be swept."""
    if ranges := [chain.links(chain.swept, stop) for chain, stop in stops.items() if stop > chain.swept]:
        await write(bus, await _in_messages(bus, [{"$or": ranges, "_key": {"$ne": None}, "_arrival": since()}]))


async def write(bus: BusChains, stored: Stored) -> None:
    """Records are only ever added, so it does no harm if one is late, or is written twice."""
    arrival = DatetimeMS(now_ms())
    records = [
        {"key": key, "arrival": arrival, "parts": [list(each) for each in some]}
        for key, parts in stored.items()
        for some in slices(parts, _PARTS_IN_A_RECORD)
    ]
    if records:
        await bus.db.insert(IDEMPOTENCY_RECORDS, records)


async def _in_messages(bus: BusChains, queries: Iterable[Document]) -> Stored:
    found = [
        (*split_id(each["_id"]), each) for query in queries for each in await bus.db.find(MESSAGES, query, _EVIDENCE)
    ]
    chains = {name: bus.chain(name) for name, _, _ in found}
    # This also tells the core of the messages, if they were stored without its hearing of them.
    await bus.check_ledger(chains.values(), {chains[name] for name, link, _ in found if link >= chains[name].next_link})
    messages: defaultdict[bytes, list[tuple[str, int, int]]] = defaultdict(list)
    for name, link, message in found:
        if link >= chains[name].swept:
            messages[message.get("_key") or message["_try"]].append((name, message["_part"], int(message["seq"])))
    return {tag: _joined(sorted(own)) for tag, own in messages.items()}


def _joined(messages: list[tuple[str, int, int]]) -> list[Parts]:
    """From each message's queue, part and number, in order."""
    joined: list[Parts] = []
    for queue, part, seq in messages:
        last = joined[-1] if joined else None
        if last and (last.queue, last.stop_part, last.seq - last.start_part) == (queue, part, seq - part):
            joined[-1] = last._replace(stop_part=part + 1)
        else:
            joined.append(Parts(queue, part, part + 1, seq))
    return joined
