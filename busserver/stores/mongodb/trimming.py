"""Retention and dropping. Every server runs these, and any of them may win."""

import time

from ...core.retention import Keep
from ...core.store import SPAN
from ...core.times import now_ms
from . import receipts
from .connection import Session
from .documents import ARRIVAL, SIZE
from .log import SPANS, STATE, Log
from .settling import front, settle

# Hidden messages are deleted this much later. Until then they reject a writer that is behind,
# so one that has checked the head more recently than this need not check the floor.
SWEEP_DELAY = 3.0

_SETTLE_AFTER = 60.0
_SETTLE_COUNT = 20_000
_STEP = 20_000
# A full queue is trimmed by this share of its size at a time, not for every message.
_SLACK = 32


def needs_upkeep(log: Log, keep: Keep) -> bool:
    return log.verified is None or _needs_settling(log, keep) or _needs_trim(log, keep) or log.swept < log.record.floor


def _needs_settling(log: Log, keep: Keep) -> bool:
    if log.unsettled_since is None:
        return False
    waited = time.monotonic() - log.unsettled_since
    return (
        waited > min(_SETTLE_AFTER, keep.age or _SETTLE_AFTER)
        or not log.record.count
        or log.head - log.record.settled > _SETTLE_COUNT
        or log.unsettled_size > min(keep.size // _SLACK, keep.size - log.record.size)
    )


def _needs_trim(log: Log, keep: Keep) -> bool:
    record = log.record
    oversize = record.size > keep.size and not record.capped  # a capped collection has its own size
    return record.floor < record.settled and (oversize or record.oldest < keep.cutoff(now_ms()))


async def upkeep(log: Log, keep: Keep, sweep_delay: float, session: Session) -> None:
    if log.verified is None:
        await log.refresh(session)
    if _needs_settling(log, keep):
        await settle(log, session)
    while _needs_trim(log, keep):
        await _raise_floor(log, keep, session)
    await _sweep(log, sweep_delay, session)


async def _raise_floor(log: Log, keep: Keep, session: Session) -> None:
    async with log.upkeep:
        seen, cutoff = log.record, keep.cutoff(now_ms())
        floor, count, size = seen.floor, seen.count, seen.size
        target = size if size <= keep.size or seen.capped else keep.size - keep.size // _SLACK
        pipeline = [
            {"$match": {"seq": {"$gte": floor, "$lt": seen.settled}}},
            {"$sort": {"seq": 1}},
            {"$limit": _STEP},
            {"$project": {"_id": 0, "seq": 1, "size": SIZE, "arrival": ARRIVAL}},
        ]
        async with await log.collection.aggregate(pipeline, session) as rows:  # type: ignore[arg-type]
            any_left = False
            async for row in rows.batch_size(2000):
                any_left = True
                if size <= target and row["arrival"] >= cutoff:
                    break
                floor, count, size = int(row["seq"]) + 1, count - 1, size - row["size"]
        if not any_left or floor == seen.settled:
            floor, count, size = seen.settled, 0, 0
        await receipts.keep(log, seen.floor, floor, session)
        await log.update(seen, session, floor=floor, count=count, size=size, **await front(log, floor, session))


async def drop(log: Log, session: Session) -> None:
    await log.refresh(session)
    while True:
        await settle(log, session)
        seen = log.record
        await receipts.keep(log, seen.floor, seen.settled, session)
        if await log.update(seen, session, floor=seen.settled, dropped=seen.settled, count=0, size=0):
            return


async def _sweep(log: Log, delay: float, session: Session) -> None:
    if log.swept >= log.record.floor:
        return
    floor, since = log.hidden = log.hidden or (log.record.floor, time.monotonic())
    if time.monotonic() - since < delay:
        return
    await log.collection.delete_many({"seq": {"$lt": floor}}, session=session)
    await log.db[SPANS].delete_many({"queue": log.id.name, "seq": {"$lte": floor - SPAN}}, session=session)
    gone = [{"cleared": True, "seq": {"$lt": floor}}, {"cleared": False, "seq": {"$lt": log.record.dropped}}]
    await log.db[STATE].delete_many({"$or": [{"queue": log.id.name, **each} for each in gone]}, session=session)
    log.swept, log.hidden = floor, None
