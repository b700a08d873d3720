"""Queries on one queue."""

from collections.abc import Collection

from ...core.message import Message
from ...core.store import LISTED_TOPICS, SPAN, Bounds, Description, Page
from .connection import Document, Session
from .documents import from_bodies
from .log import SPANS, STATE, Log
from .settling import NO_START, settle, state_id

_MOST = 2048
_NAMES_AT_ONCE = 10_000


def _page_length(log: Log, size: int) -> int:
    """MongoDB limits a reply by count, so the count is guessed from the queue's average message.

    Each query has a fixed cost, so a page is larger than what was asked for.
    """
    record = log.record
    average = (record.size + log.unsettled_size) // max(1, record.count + log.head - record.settled)
    return max(1, min(_MOST, 3 * size // max(average, 200)))


async def read(log: Log, start: int, stop: int, size: int, bounds: Bounds, session: Session) -> Page:
    first, query = start, {}
    if bounds != Bounds():
        first, stop = await _likely_range(log, start, stop, bounds, session)
        outside = [{"endtime": {"$lt": bounds.start or ""}}, {"starttime": {"$gt": bounds.end or NO_START}}]
        query = {"$nor": outside}
    found, more = await log.find({"seq": {"$gte": first, "$lt": stop}, **query}, _page_length(log, size), session)
    end = found.seq(-1) + 1 if more else stop
    floor = 0
    if len(found.bodies) < end - start:
        await log.reload(session)
        if log.record.capped:
            floor = await first_seq(log, session)
    return Page(found.lazily(), end, max(floor, log.record.floor))


async def _likely_range(log: Log, start: int, stop: int, bounds: Bounds, session: Session) -> tuple[int, int]:
    """The next numbers that may have a message within the bounds."""
    if log.head - log.record.settled > SPAN:
        await settle(log, session)
    settled = log.record.settled
    query = {
        "queue": log.id.name,
        "seq": {"$gt": start - SPAN, "$lt": min(stop, settled)},
        "latest": {"$gte": bounds.start or ""},
        "earliest": {"$lte": bounds.end or NO_START},
        "arrival": {"$gte": bounds.since or 0},
    }
    if start < settled and (span := await log.db[SPANS].find_one(query, sort=[("seq", 1)], session=session)):
        return max(start, span["seq"]), min(stop, int(span["seq"]) + SPAN)
    return max(start, settled), stop


async def first_seq(log: Log, session: Session) -> int:
    head, retained = log.head, {"seq": {"$gte": log.record.floor}}
    first = await log.collection.find_one(retained, {"_id": 0, "seq": 1}, sort=[("seq", 1)], session=session)
    return min(head, int(first["seq"])) if first else head


async def starts_after(log: Log, time: str, session: Session) -> bool:
    later = {"$or": [{"starttime": {"$gt": time}}, {"starttime": None, "endtime": {"$gt": time}}]}

    async def within(numbers: Document) -> bool:
        query = {"seq": numbers, **later}
        return await log.collection.find_one(query, {"_id": 1}, hint=[("seq", 1)], session=session) is not None

    record = log.record
    spans = log.db[SPANS].find({"queue": log.id.name, "latest_start": {"$gt": time}}, session=session)
    for span in await spans.sort("seq", -1).limit(2).to_list():
        if await within({"$gte": max(span["seq"], record.floor), "$lt": span["seq"] + SPAN}):
            return True
    return await within({"$gte": record.settled})


def _with_state(log: Log, start: int = 0) -> Document:
    return {"queue": log.id.name, "cleared": False, "seq": {"$gte": max(start, log.record.dropped)}}


def _messages(states: list[Document]) -> list[Message]:
    return from_bodies([state["message"] for state in states], [int(state["arrival"]) for state in states])


async def state(log: Log, topic: str, session: Session) -> Message | None:
    await settle(log, session)
    found = await log.db[STATE].find_one({"_id": state_id(log, topic), **_with_state(log)}, session=session)
    return _messages([found])[0] if found else None


async def states(log: Log, start: int, stop: int, size: int, session: Session) -> Page:
    await settle(log, session)
    length = _page_length(log, size)
    query = _with_state(log, start)
    query["seq"]["$lt"] = stop
    async with log.db[STATE].find(query, sort=[("seq", 1)], limit=length, session=session) as cursor:
        messages: list[Message] = []
        async for found in cursor.batch_size(length + 1):
            messages += _messages([found])
            if (size := size - len(found["message"])) <= 0 or len(messages) == length:
                return Page(messages, messages[-1].seq + 1)
    return Page(messages, stop)


async def count_topics(log: Log, adding: Collection[str], session: Session) -> int:
    await settle(log, session)
    count = await log.db[STATE].count_documents(_with_state(log), session) + len(adding)
    ids = [state_id(log, topic) for topic in adding]
    for at in range(0, len(ids), _NAMES_AT_ONCE):
        known = {"_id": {"$in": ids[at : at + _NAMES_AT_ONCE]}, **_with_state(log)}
        count -= await log.db[STATE].count_documents(known, session, hint="_id_")
    return count


def describe(log: Log) -> Description:
    """Of a log that is settled."""
    r = log.record
    if r.floor >= r.settled:
        return Description(log.id.name, r.settled, r.settled, 0, 0, "", "", 0)
    return Description(log.id.name, r.first, r.settled, r.count, r.size, r.starttime, r.endtime, r.arrival)


async def add_topics(logs: list[Log], descriptions: list[Description], session: Session) -> None:
    """For all of a bus's queues in one query."""
    by_name = {log.id.name: (log.record.dropped, each.topics) for log, each in zip(logs, descriptions, strict=True)}
    order = [("queue", -1), ("cleared", -1), ("seq", -1)]
    async for found in logs[0].db[STATE].find({"cleared": False}, {"message": 0}, sort=order, session=session):
        dropped, topics = by_name.get(found["queue"], (0, {}))
        if found["seq"] >= dropped and len(topics) < LISTED_TOPICS:
            topics[found["topic"]] = (found["starttime"], found["endtime"])
