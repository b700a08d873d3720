"""How much of a request is stored already.

While its messages are retained they are the evidence, by their `_key`. Before they go, a receipt
takes their place. A request's messages are inserted in order, so what is stored is a prefix.
"""

from collections.abc import Collection, Iterable
from typing import NamedTuple

from bson.datetime_ms import DatetimeMS
from pymongo import UpdateOne

from ...core.store import KEY_LIFETIME_MS
from ...core.times import now_ms
from .connection import Document, Session
from .log import RECEIPTS, Log


class Progress(NamedTuple):
    done: int = 0  # how many messages, from the first
    first: int | None = None  # the first message's number


def _merge(found: dict[bytes, Progress], key: bytes, done: int, first: int | None) -> None:
    known = found.get(key, Progress())
    found[key] = Progress(max(known.done, done), known.first if first is None else int(first))


async def _in_log(log: Log, field: str, match: Document, session: Session) -> dict[bytes, Progress]:
    first = {"$max": {"$cond": [{"$eq": ["$_part", 0]}, "$seq", None]}}
    group = {"_id": f"${field}", "last": {"$max": "$_part"}, "first": first}
    rows = await log.collection.aggregate([{"$match": match}, {"$group": group}], session)
    found: dict[bytes, Progress] = {}
    async for row in rows:
        _merge(found, row["_id"], row["last"] + 1, row["first"])
    return found


async def of_tries(log: Log, tags: Collection[bytes], since: int, session: Session) -> dict[bytes, Progress]:
    """For requests without a key, whose insert at `since` ended in doubt."""
    return await _in_log(log, "_try", {"seq": {"$gte": since}, "_try": {"$in": list(tags)}}, session)


async def of_keys(log: Log, keys: Collection[bytes], session: Session) -> dict[bytes, Progress]:
    cutoff = DatetimeMS(now_ms() - KEY_LIFETIME_MS)
    match: Document = {"_key": {"$in": list(keys)}, "_arrival": {"$gte": cutoff}}
    found = {}
    if await log.collection.find_one(match, {"_id": 1}, session=session):
        # What lies below the floor may be a late insert that no reader will see, so it is no evidence.
        await log.reload(session)
        found = await _in_log(log, "_key", match | {"$expr": {"$gte": ["$seq", log.record.floor]}}, session)
    ids = [_id(log, key) for key in keys]
    async for receipt in log.db[RECEIPTS].find({"_id": {"$in": ids}, "arrival": {"$gte": cutoff}}, session=session):
        _merge(found, receipt["_id"]["key"], receipt["done"], receipt.get("first"))
    return found


async def keep(log: Log, start: int, stop: int, session: Session) -> None:
    """Write receipts for the recent requests whose messages in this range are about to go."""
    recent = {"$gte": DatetimeMS(now_ms() - KEY_LIFETIME_MS)}
    match = {"seq": {"$gte": start, "$lt": stop}, "_key": {"$ne": None}, "_arrival": recent}
    await write(log, (await _in_log(log, "_key", match, session)).items(), session)


async def write(log: Log, progress: Iterable[tuple[bytes, Progress]], session: Session) -> None:
    arrival = DatetimeMS(now_ms())
    updates = [
        UpdateOne({"_id": _id(log, key)}, {"$max": {"done": done, "first": first, "arrival": arrival}}, upsert=True)
        for key, (done, first) in progress
    ]
    if updates:
        await log.db[RECEIPTS].bulk_write(updates, ordered=False, session=session)


def _id(log: Log, key: bytes) -> Document:
    return {"queue": log.id.name, "key": key}
