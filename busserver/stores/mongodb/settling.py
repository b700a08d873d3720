"""Deriving sizes, topic state and spans from the messages.

It is kept out of the commit, so that a commit is one insert. Any server may do it, at any time and
more than once: state and spans only move forward, and the record changes only from the revision seen.
"""

from collections.abc import Collection
from typing import Any

from pymongo import UpdateOne

from ...core.message import Message
from ...core.store import SPAN
from .connection import Document, Session
from .documents import ARRIVAL, END, SIZE, START
from .log import SPANS, STATE, Log

NO_START = "~"  # above every time

_STEP = 50_000


async def settle(log: Log, session: Session) -> None:
    """Bring the record up to the head that this server knows."""
    head = log.head
    async with log.upkeep:
        while (seen := log.record).settled < head:
            written = log.unsettled_size
            groups = await _derive(log, {"$gte": seen.settled, "$lt": log.head}, session)
            fields: dict[str, Any] = {"settled": head}
            if groups:
                last = max(groups, key=lambda group: group["seq"])
                fields = {
                    "settled": int(last["seq"]) + 1,
                    "count": seen.count + sum(group["count"] for group in groups),
                    "size": seen.size + sum(group["size"] for group in groups),
                    "endtime": last["endtime"] or "",
                    "arrival": int(last["last_arrival"]),
                }
            if seen.capped or not seen.count:
                fields |= await front(log, seen.floor, session)
            if seen.capped:
                fields |= await _capped_totals(log, session) | {"floor": max(seen.floor, min(fields["first"], head))}
            if await log.update(seen, session, **fields):
                log.unsettled_size = max(0, log.unsettled_size - written)


async def settle_fills(log: Log, numbers: Collection[int], new: list[Message], session: Session) -> None:
    """A filled hole may lie below what is settled. The new revision also restarts a `settle` that missed it."""
    async with log.upkeep:
        await _derive(log, {"$in": list(numbers)}, session)
        while True:
            seen = log.record
            missed = [message for message in new if seen.floor <= message.seq < seen.settled]
            totals = {"count": seen.count + len(missed), "size": seen.size + sum(len(m.bson()) for m in missed)}
            if await log.update(seen, session, fills=seen.fills + 1, **totals, **await front(log, seen.floor, session)):
                return


async def front(log: Log, floor: int, session: Session) -> Document:
    """The record's fields about the first message from `floor` on."""
    rows = await log.collection.aggregate(
        [
            {"$match": {"seq": {"$gte": floor}}},
            {"$sort": {"seq": 1}},
            {"$limit": 1},
            {"$project": {"seq": 1, "start": START, "arrival": ARRIVAL}},
        ],
        session,
    )
    async for row in rows:
        return {"first": int(row["seq"]), "starttime": row.get("start") or "", "oldest": int(row["arrival"])}
    return {"first": floor, "starttime": "", "oldest": 0}


async def _capped_totals(log: Log, session: Session) -> Document:
    statistics = await log.db.command("collStats", log.collection.name, session=session)
    return {"count": int(statistics["count"]), "size": int(statistics["size"])}


async def _derive(log: Log, numbers: Document, session: Session) -> list[Document]:
    """Update the state and the spans from a step's worth of these messages. Returns totals by topic and span."""
    group = {
        "_id": {"topic": {"$ifNull": ["$topic", ""]}, "span": {"$subtract": ["$seq", {"$mod": ["$seq", SPAN]}]}},
        "seq": {"$last": "$seq"},
        "count": {"$sum": 1},
        "size": {"$sum": SIZE},
        "starttime": {"$first": START},
        "endtime": {"$last": END},
        "last_arrival": {"$last": ARRIVAL},
        "arrival": {"$max": ARRIVAL},
        "earliest": {"$min": START},
        "latest": {"$max": END},
        "latest_start": {"$max": START},
    }
    step = [{"$limit": _STEP}] if "$lt" in numbers else []
    pipeline: list[Any] = [{"$match": {"seq": numbers}}, {"$sort": {"seq": 1}}, *step, {"$group": group}]
    groups = await (await log.collection.aggregate(pipeline, session, allowDiskUse=True)).to_list()
    groups.sort(key=lambda group: group["seq"])
    if groups:
        await _write_spans(log, groups, session)
        await _write_states(log, groups, session)
    return groups


async def _write_spans(log: Log, groups: list[Document], session: Session) -> None:
    spans: dict[int, list[Document]] = {}
    for group in groups:
        spans.setdefault(group["_id"]["span"], []).append(group)
    updates = []
    for seq, parts in spans.items():
        highest = {name: max(part[name] or "" for part in parts) for name in ("latest", "latest_start")}
        change = {
            "$min": {"earliest": min(part["earliest"] or NO_START for part in parts)},
            "$max": {"arrival": max(part["arrival"] for part in parts), **highest},
        }
        updates.append(UpdateOne({"queue": log.id.name, "seq": seq}, change, upsert=True))
    await log.db[SPANS].bulk_write(updates, ordered=False, session=session)


async def _write_states(log: Log, groups: list[Document], session: Session) -> None:
    first_starts = {group["_id"]["topic"]: group["starttime"] or "" for group in reversed(groups)}
    latest = {group["_id"]["topic"]: group["seq"] for group in groups}
    async for messages in log.numbered(latest.values(), session):
        updates = [_state_update(log, message, first_starts.get(message.topic, "")) for message in messages]
        await log.db[STATE].bulk_write(updates, ordered=False, session=session)


def state_id(log: Log, topic: str) -> str:
    return f"{log.id.name}/{topic}"


def _state_update(log: Log, message: Message, first_start: str) -> UpdateOne:
    """A tombstone is kept as `cleared` while a lower number could still be filled."""
    state = {
        "_id": state_id(log, message.topic),
        "queue": log.id.name,
        "topic": message.topic,
        "seq": message.seq,
        "cleared": message.tombstone,
        "endtime": message.end,
        "arrival": message.arrival,
        "message": b"" if message.tombstone else message.body,
    }
    start = {"starttime": {"$cond": [{"$gt": ["$starttime", ""]}, "$starttime", first_start]}}
    newer = {"$cond": [{"$lt": ["$seq", message.seq]}, {"$mergeObjects": [{"$literal": state}, start]}, "$$ROOT"]}
    return UpdateOne({"_id": state["_id"]}, [{"$replaceWith": newer}], upsert=True)
