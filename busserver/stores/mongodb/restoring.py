"""What backups and restores need of a bus's database beside reads and commits."""

import os
from collections.abc import AsyncIterator, Mapping

from pymongo import UpdateOne

from busserver.core.storage.store import Restored, StoredParts
from busserver.stores.digest import NO_START

from . import idempotency, maintenance
from .bus import BusChains, Extension
from .chain import split_id
from .database import IDEMPOTENCY_RECORDS, LEDGER, MARKER, MESSAGES, SPANS, TOPICS
from .documents import Origin

_KEYS_AT_ONCE = 5000


async def recent_keys(bus: BusChains) -> AsyncIterator[list[tuple[bytes, StoredParts]]]:
    """Messages come first: one that is swept meanwhile has its record by the time that those are read."""
    page: list[tuple[bytes, StoredParts]] = []
    recent = {"_key": {"$gte": b""}, "_arrival": idempotency.since()}
    async for each in bus.db.each(MESSAGES, recent, {"_key": 1, "_part": 1, "seq": 1, "_arrival": 1}):
        (queue, link), key, part, seq = split_id(each["_id"]), each["_key"], each["_part"], int(each["seq"])
        if link < bus.chain(queue).swept:  # it may be a stale write
            continue
        last_key, last = page[-1] if page else (None, None)
        if last and (last_key, last.queue, last.stop, last.seq - last.start) == (key, queue, part, seq - part):
            last.stop += 1
            continue
        if len(page) >= _KEYS_AT_ONCE:
            yield page
            page = []
        page.append((key, StoredParts(queue, part, part + 1, seq, int(each["_arrival"]))))
    yield page
    async for record in bus.db.each(IDEMPOTENCY_RECORDS, {"arrival": idempotency.since()}):
        yield [
            (record["key"], StoredParts(queue, int(start), int(stop), int(seq), int(record["arrival"])))
            for queue, start, stop, seq in record["parts"]
        ]


async def load(bus: BusChains, queues: Mapping[str, Restored]) -> None:
    origin, extensions = Origin(os.urandom(16), is_key=False, part=0), []
    for name, (messages, amendment, _) in queues.items():
        extensions.append(extension := Extension.of(bus.chain(name)))
        if messages:
            extension.add_messages([(message, origin) for message in messages], bus.server)
        if summary := amendment and amendment(extension.summary):
            extension.add_amendment(summary, bus.server)
    await bus.extend(extensions)
    chains = [extension.chain for extension in extensions]
    for chain in chains:
        if chain.summary.exists:  # the backup has its announcement
            chain.announced = chain.summary.dropped
    while await maintenance.checkpoint_and_sweep(bus, chains):
        pass
    updates = [
        UpdateOne(
            {"_id": f"{chain.id.name}/{topic}"},
            {
                "$set": {  # these are the last four of `TopicTimes`
                    "times.range.2": times.start_time or NO_START,
                    "times.range.3": chain.summary.floor,
                    "times.range.4": times.end_time,
                    "times.range.5": chain.summary.back_from_head(1),
                }
            },
        )
        for chain in chains
        for topic, times in queues[chain.id.name].times.items()
    ]
    await bus.db.write(TOPICS, updates)


async def erase(bus: BusChains) -> None:
    """Once the ledger has gone, the bus has no queues, and the links that are left are stale writes."""
    for collection in (TOPICS, SPANS, IDEMPOTENCY_RECORDS, LEDGER, MESSAGES, MARKER):
        await bus.db.drop(collection)
