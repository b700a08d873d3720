"""Queries. They run on the reader threads, and are short, so that none holds back the log's checkpoints."""

import json
from collections.abc import Collection
from contextlib import closing
from sqlite3 import Connection
from typing import NamedTuple

from ...core.message import Message
from ...core.names import QueueId
from ...core.store import LISTED_TOPICS, SPAN, Bounds, Description, Extent, Page
from .packing import unpack_message
from .schema import NO_START

_QUEUE = "(SELECT id FROM queues WHERE bus = ? AND name = ?)"
_ROW_AT = "coalesce((SELECT max(seq) FROM runs WHERE queue = :queue AND seq <= :start), :start)"
_IN_BOUNDS = "{0}.latest >= :from AND {0}.earliest <= :to AND {0}.arrival >= :since"
# CROSS JOIN makes SQLite look at the spans first.
_SPANS_AND_RUNS = f"spans s CROSS JOIN runs r ON r.queue = s.queue AND r.seq BETWEEN {{}} AND s.seq + {SPAN - 1}"
_NEXT_RUN = "SELECT rowid FROM runs WHERE queue = :queue AND seq >= page.next ORDER BY seq LIMIT 1"
_NEXT_RUN_IN_BOUNDS = f"""SELECT r.rowid FROM {_SPANS_AND_RUNS.format("max(s.seq, page.next)")}
    WHERE s.queue = :queue AND s.seq > page.next - {SPAN} AND s.seq < :stop
    AND {_IN_BOUNDS.format("s")} AND {_IN_BOUNDS.format("r")} ORDER BY s.seq, r.seq LIMIT 1"""
# A page comes as one row. Each row that Python fetches hands the interpreter lock back and forth,
# and that would cost more than the reading.
_PAGE = f"""
    WITH RECURSIVE page (run, next, size) AS (
        SELECT NULL, {_ROW_AT}, 0
        UNION ALL
        SELECT runs.rowid, runs.seq + runs.count, page.size + runs.size * (runs.seq + runs.count > :start)
        FROM page JOIN runs ON runs.rowid = ({{}}) WHERE page.size < :size AND runs.seq < :stop
    )
    SELECT count(*), CAST(group_concat(messages, '') AS BLOB),
        CASE WHEN max(page.size) >= :size THEN min(max(next), :stop) ELSE :stop END,
        (SELECT floor FROM queues WHERE id = :queue)
    FROM page CROSS JOIN runs ON runs.rowid = run"""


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


def read(db: Connection, queue: int, start: int, stop: int, size: int, bounds: Bounds) -> tuple[int, bytes, int, int]:
    """How many runs hold the page; those runs, packed and joined; where it ends; and the floor."""
    values = {"queue": queue, "start": start, "stop": stop, "size": size}
    limits = {"from": bounds.start or "", "to": bounds.end or NO_START, "since": bounds.since or 0}
    query = _PAGE.format(_NEXT_RUN if bounds == Bounds() else _NEXT_RUN_IN_BOUNDS)
    count, packed, end, floor = db.execute(query, values | limits).fetchone()
    return count, packed or b"", end, floor


def runs_holding(db: Connection, queue: int, numbers: Collection[int]) -> list[bytes]:
    query = f"SELECT seq + count, messages FROM runs WHERE queue = :queue AND seq = {_ROW_AT} AND seq + count > :start"
    found, end = [], 0
    for seq in sorted(numbers):
        if seq >= end and (row := db.execute(query, {"queue": queue, "start": seq}).fetchone()):
            end = row[0]
            found.append(row[1])
    return found


def starts_after(db: Connection, queue: QueueId, time: str) -> bool:
    query = f"""SELECT 1 FROM {_SPANS_AND_RUNS.format("s.seq")}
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


def describe(db: Connection, bus: str, topics: bool, only: str | None) -> list[Description]:
    rows = db.execute(
        """SELECT q.id, q.name, coalesce(first.seq, q.head), q.head, q.count, q.size,
                  coalesce(first.starttime, ''), coalesce(last.endtime, ''), coalesce(last.arrival, 0)
           FROM queues q
           LEFT JOIN runs first ON first.queue = q.id AND first.seq = (SELECT min(seq) FROM runs WHERE queue = q.id)
           LEFT JOIN runs last ON last.queue = q.id AND last.seq = (SELECT max(seq) FROM runs WHERE queue = q.id)
           WHERE q.bus = ? AND q.name = coalesce(?, q.name) AND q.head > q.dropped ORDER BY q.name""",
        (bus, only),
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
