"""Queries. They run off the event loop, and are short, so that none holds back the WAL's checkpoints."""

import json
from collections.abc import Collection
from contextlib import closing
from sqlite3 import Connection

import msgspec

from busserver.core.messages.message import Message
from busserver.core.storage.store import LISTED_TOPICS, UNBOUNDED, Bounds, Page, Read
from busserver.stores.digest import NO_START, SPAN, TopicTimes

from .packing import CompactedPage, unpack_message
from .rows import statement

_ROW_AT = "coalesce((SELECT max(seq) FROM runs WHERE queue = {0} AND seq <= {1}), {1})"
_IN_BOUNDS = "{0}.latest >= page.start_time AND {0}.earliest <= page.end_time AND {0}.arrival >= page.since"
# CROSS JOIN makes SQLite look at the spans first.
_SPANS_AND_RUNS = f"spans s CROSS JOIN runs r ON r.queue = s.queue AND r.seq BETWEEN {{}} AND s.seq + {SPAN - 1}"
_NEXT_RUN = "SELECT rowid FROM runs WHERE queue = page.id AND seq >= page.next ORDER BY seq LIMIT 1"
_NEXT_RUN_IN_BOUNDS = f"""SELECT r.rowid FROM {_SPANS_AND_RUNS.format("max(s.seq, page.next)")}
    WHERE s.queue = page.id AND s.seq > page.next - {SPAN} AND s.seq < page.stop
    AND {_IN_BOUNDS.format("s")} AND {_IN_BOUNDS.format("r")} ORDER BY s.seq, r.seq LIMIT 1"""
# Each read steps from run to run until it has no `size_left` left. All the pages come as one row, for the reason
# that `rows.py` gives: the runs end to end, and a list of whose they are.
_READ = "read, id, start, stop, bounded, start_time, end_time, since"
_PAGES = statement(f"""
    WITH RECURSIVE page ({_READ}, size_left, next, run) AS (
        SELECT $0, $1, $2, $3, $4, $5, $6, $7, $8, {_ROW_AT.format("$1", "$2")}, NULL FROM ROWS
        UNION ALL
        SELECT {_READ}, size_left - size * (seq + count > start), seq + count, runs.rowid
        FROM page JOIN runs ON runs.rowid = CASE WHEN bounded THEN ({_NEXT_RUN_IN_BOUNDS}) ELSE ({_NEXT_RUN}) END
        WHERE size_left > 0 AND seq < stop
    )
    SELECT CAST(group_concat(messages, '') AS BLOB),
        json_group_array(json_array(read, next, size_left, length(messages)))
    FROM page CROSS JOIN runs ON runs.rowid = run""")

_WITH_STATE = "FROM state WHERE queue = :queue AND seq >= :start AND message IS NOT NULL"
_NAMED_WITH_STATE = """FROM json_each(:topics) CROSS JOIN state
    ON queue = :queue AND topic = value WHERE +seq >= :start AND typeof(message) = 'blob'"""
_NamedTopics = dict[str, tuple[int, int, list[str]]]  # by a queue's name: its id, its `dropped`, and some topics
_TOPICS = f"""
    SELECT json_group_array(json_array(id, json((
        SELECT json_group_array(
            json_array(topic, json_array(seq, last_end_time, start_time, start_seq, end_time, end_seq))
        ) FROM (
            SELECT topic, seq, last_end_time, start_time, start_seq, end_time, end_seq FROM state
            WHERE queue = id AND seq >= dropped AND message IS {{}} ORDER BY seq DESC LIMIT {LISTED_TOPICS}
        )
    )))) FROM (SELECT json_extract(value, '$[0]') AS id, json_extract(value, '$[1]') AS dropped FROM json_each(?))"""
_decode_topics = msgspec.json.Decoder(list[tuple[int, list[tuple[str, TopicTimes]]]]).decode


def pages(db: Connection, reads: dict[int, tuple[int, Read]]) -> dict[int, CompactedPage]:
    """Each read comes with its queue's id."""
    rows = [
        (index, queue, start_seq, stop_seq, bounds != UNBOUNDED, *_widest_unless_given(bounds), size)
        for index, (queue, (_, start_seq, stop_seq, size, bounds)) in reads.items()
    ]
    joined, listing = db.execute(_PAGES, (_json(rows),)).fetchone()
    found, runs = (
        {index: CompactedPage([], read.stop_seq) for index, (_, read) in reads.items()},
        memoryview(joined or b""),
    )
    for index, next_seq, size_left, length in msgspec.json.decode(listing):
        page = found[index]
        page.runs.append(runs[:length])
        runs = runs[length:]
        if size_left <= 0:
            page.stop_seq = min(page.stop_seq, next_seq)
    return found


def _widest_unless_given(bounds: Bounds) -> tuple[str, str, int]:
    return bounds.start_time or "", bounds.end_time or NO_START, bounds.since or 0


def runs_holding(db: Connection, wanted: dict[int, set[int]]) -> dict[int, list[bytes]]:
    """For each queue, the runs that have these numbers."""
    query = f"""SELECT seq + count, messages FROM runs
        WHERE queue = :queue AND seq = {_ROW_AT.format(":queue", ":start")} AND seq + count > :start"""
    found: dict[int, list[bytes]] = {}
    for queue, numbers in wanted.items():
        found[queue], stop_seq = [], 0
        for seq in sorted(numbers):
            if seq >= stop_seq and (row := db.execute(query, {"queue": queue, "start": seq}).fetchone()):
                stop_seq = row[0]
                found[queue].append(row[1])
    return found


def answers(db: Connection, keys: list[tuple[bytes, int]]) -> list[int | None]:
    """For each key and queue, the first number that its request got there, if it is stored."""
    query = "SELECT max(seq) FROM receipts WHERE key = ? AND queue = ?"
    return [db.execute(query, each).fetchone()[0] for each in keys]


def has_committed(db: Connection, row: int) -> bool:
    query = "SELECT 1 FROM journal WHERE id = :row UNION ALL SELECT 1 FROM queues WHERE filed = :row LIMIT 1"
    return bool(db.execute(query, {"row": row}).fetchall())


def runs_starting_after(db: Connection, queue: int, floor: int, time: str) -> list[bytes]:
    """Two with a message that does, because the floor may hide the first one's."""
    query = f"""SELECT messages FROM {_SPANS_AND_RUNS.format("s.seq")}
        WHERE s.queue = :queue AND s.latest_start > :time AND r.latest_start > :time AND r.seq + r.count > :floor
        LIMIT 2"""
    return [run for (run,) in db.execute(query, {"queue": queue, "floor": floor, "time": time})]


def state(db: Connection, queue: int, dropped: int, topic: str) -> Message | None:
    query = "SELECT message FROM state WHERE queue = ? AND topic = ? AND +seq >= ?"  # the + picks the topic's index
    row = db.execute(query, (queue, topic, dropped)).fetchone()
    return unpack_message(row[0]) if row and row[0] else None


def states(db: Connection, queue: int, start_seq: int, stop_seq: int, size: int) -> Page:
    messages, values = [], {"queue": queue, "start": start_seq, "stop": stop_seq}
    with closing(db.execute(f"SELECT message {_WITH_STATE} AND seq < :stop ORDER BY seq", values)) as rows:
        for (packed,) in rows:
            messages.append(unpack_message(packed))
            if (size := size - len(packed)) <= 0:
                return Page(messages, messages[-1].seq + 1)
    return Page(messages, stop_seq)


def count_other_topics(db: Connection, queues: _NamedTopics) -> dict[str, int]:
    """For each queue, how many topics have state beside those that are named."""
    return _ask(db, f"SELECT (SELECT count(*) {_WITH_STATE}) - count(*) {_NAMED_WITH_STATE}", queues)


def with_new_topics(db: Connection, queues: _NamedTopics) -> set[str]:
    counts = _ask(db, f"SELECT count(*) {_NAMED_WITH_STATE}", queues)
    return {name for name, (_, _, topics) in queues.items() if counts[name] < len(topics)}


def _ask(db: Connection, query: str, queues: _NamedTopics) -> dict[str, int]:
    return {
        name: db.execute(query, {"queue": id, "start": dropped, "topics": _json(topics)}).fetchone()[0]
        for name, (id, dropped, topics) in queues.items()
    }


def count_states(db: Connection, queues: list[int]) -> list[int]:
    """For each queue's id, how many topics have a row."""
    query = "SELECT json_group_array((SELECT count(*) FROM state WHERE queue = value)) FROM json_each(?)"
    return msgspec.json.decode(db.execute(query, (_json(queues),)).fetchone()[0], type=list[int])


def topics(db: Connection, queues: list[tuple[int, int]], cleared: bool) -> dict[int, list[tuple[str, TopicTimes]]]:
    """For each queue's id and `dropped`, its newest topics that have state, or those that have a tombstone."""
    return dict(
        _decode_topics(db.execute(_TOPICS.format("NULL" if cleared else "NOT NULL"), (_json(queues),)).fetchone()[0])
    )


def _json(values: Collection[object]) -> str:
    return json.dumps(values, ensure_ascii=False)
