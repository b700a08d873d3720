"""Queries. Each runs on a reader thread, in one short snapshot."""

import json
from collections.abc import Collection
from contextlib import closing
from sqlite3 import Connection
from typing import NamedTuple

from ...core.message import Message
from ...core.names import QueueId
from ...core.store import LISTED_TOPICS, SPAN, Bounds, Description, Extent, Page
from .schema import NO_START, unpack_message

_QUEUE = "(SELECT id FROM queues WHERE bus = ? AND name = ?)"
_ROW_AT = "coalesce((SELECT max(seq) FROM runs WHERE queue = :queue AND seq <= :start), :start)"
_IN_BOUNDS = "{0}.latest >= :from AND {0}.earliest <= :to AND {0}.arrival >= :since"
_RUNS = f"""SELECT seq + count, size, messages FROM runs
    WHERE queue = :queue AND seq >= {_ROW_AT} AND seq < :stop AND seq + count > :start ORDER BY seq"""
# CROSS JOIN makes SQLite look at the spans first. Below, a + keeps it from searching by the wider range.
_SPANS_AND_RUNS = f"spans s CROSS JOIN runs r ON r.queue = s.queue AND r.seq BETWEEN s.seq AND s.seq + {SPAN - 1}"
_RUNS_IN_BOUNDS = f"""
    SELECT r.seq + r.count, r.size, r.messages FROM {_SPANS_AND_RUNS}
    WHERE s.queue = :queue AND s.seq > :start - {SPAN} AND s.seq < :stop AND r.seq + r.count > :start AND +r.seq < :stop
    AND {_IN_BOUNDS.format("s")} AND {_IN_BOUNDS.format("r")} ORDER BY s.seq, r.seq"""


class QueueRow(NamedTuple):
    id: int
    head: int
    floor: int
    dropped: int


def queue_row(db: Connection, queue: QueueId) -> QueueRow | None:
    row = db.execute("SELECT id, head, floor, dropped FROM queues WHERE bus = ? AND name = ?", queue).fetchone()
    return QueueRow(*row) if row else None


def extent(db: Connection, queue: QueueId) -> Extent:
    row = db.execute(
        """SELECT head, floor, dropped, coalesce((SELECT min(seq) FROM runs WHERE queue = id), head)
           FROM queues WHERE bus = ? AND name = ?""",
        queue,
    ).fetchone()
    return Extent(*row or ())


def read(
    db: Connection, queue: QueueId, start: int, stop: int, size: int, bounds: Bounds
) -> tuple[list[bytes], int, int]:
    """The packed runs that hold a page, where it ends, and the floor."""
    row = queue_row(db, queue)
    if row is None:
        return [], stop, 0
    values = {"queue": row.id, "start": start, "stop": stop}
    limits = {"from": bounds.start or "", "to": bounds.end or NO_START, "since": bounds.since or 0}
    found = []
    with closing(db.execute(_RUNS if bounds == Bounds() else _RUNS_IN_BOUNDS, values | limits)) as runs:
        for end, run_size, packed in runs:
            found.append(packed)
            if (size := size - run_size) <= 0:
                return found, min(end, stop), row.floor
    return found, stop, row.floor


def runs_holding(db: Connection, queue: int, numbers: Collection[int]) -> list[bytes]:
    query = f"SELECT seq + count, messages FROM runs WHERE queue = :queue AND seq = {_ROW_AT} AND seq + count > :start"
    found, end = [], 0
    for seq in sorted(numbers):
        if seq >= end and (row := db.execute(query, {"queue": queue, "start": seq}).fetchone()):
            end = row[0]
            found.append(row[1])
    return found


def starts_after(db: Connection, queue: QueueId, time: str) -> bool:
    query = f"""SELECT 1 FROM {_SPANS_AND_RUNS}
                WHERE s.queue = {_QUEUE} AND s.latest_start > ? AND r.latest_start > ? LIMIT 1"""
    return bool(db.execute(query, (*queue, time, time)).fetchall())


def state(db: Connection, queue: QueueId, topic: str) -> Message | None:
    row = db.execute(f"SELECT message FROM state WHERE queue = {_QUEUE} AND topic = ?", (*queue, topic)).fetchone()
    return unpack_message(row[0]) if row and row[0] else None


def states(db: Connection, queue: QueueId, start: int, stop: int, size: int) -> Page:
    query = f"""SELECT message FROM state
                WHERE queue = {_QUEUE} AND seq >= ? AND seq < ? AND message IS NOT NULL ORDER BY seq"""
    messages = []
    with closing(db.execute(query, (*queue, start, stop))) as rows:
        for (packed,) in rows:
            messages.append(unpack_message(packed))
            if (size := size - len(packed)) <= 0:
                return Page(messages, messages[-1].seq + 1)
    return Page(messages, stop)


def count_topics(db: Connection, queue: QueueId, adding: Collection[str]) -> int:
    count = f"SELECT count(*) FROM state WHERE queue = {_QUEUE} AND message IS NOT NULL"
    known = f"""SELECT count(*) FROM json_each(?) CROSS JOIN state
                ON queue = {_QUEUE} AND topic = value WHERE typeof(message) = 'blob'"""
    names = json.dumps(list(adding), ensure_ascii=False)
    return int(db.execute(count, queue).fetchone()[0] + len(adding) - db.execute(known, (names, *queue)).fetchone()[0])


def buses(db: Connection) -> list[str]:
    return [bus for (bus,) in db.execute("SELECT DISTINCT bus FROM queues ORDER BY bus")]


def queues(db: Connection, bus: str) -> list[str]:
    return [name for (name,) in db.execute("SELECT name FROM queues WHERE bus = ? AND head > dropped", (bus,))]


def describe(db: Connection, bus: str, topics: bool) -> list[Description]:
    rows = db.execute(
        """SELECT q.id, q.name, coalesce(first.seq, q.head), q.head, q.count, q.size,
                  coalesce(first.starttime, ''), coalesce(last.endtime, ''), coalesce(last.arrival, 0)
           FROM queues q
           LEFT JOIN runs first ON first.queue = q.id AND first.seq = (SELECT min(seq) FROM runs WHERE queue = q.id)
           LEFT JOIN runs last ON last.queue = q.id AND last.seq = (SELECT max(seq) FROM runs WHERE queue = q.id)
           WHERE q.bus = ? AND q.head > q.dropped ORDER BY q.name""",
        (bus,),
    ).fetchall()
    descriptions = {id: Description(*fields) for id, *fields in rows}
    query = (
        "SELECT topic, starttime, endtime FROM state WHERE queue = ? AND message IS NOT NULL ORDER BY seq DESC LIMIT ?"
    )
    for id, description in descriptions.items() if topics else ():
        description.topics = {topic: (start, end) for topic, start, end in db.execute(query, (id, LISTED_TOPICS))}
    return list(descriptions.values())


def size(db: Connection) -> int:
    return int(db.execute("SELECT total(size) FROM queues").fetchone()[0])
