"""Compaction: a queue's uncompacted messages become runs, and its state, spans and summary are written."""

from bisect import bisect_left
from collections.abc import Iterator

from msgspec.structs import astuple

from busserver.core.limits import KB
from busserver.core.messages.message import Message
from busserver.core.reading.run import seq_of
from busserver.core.storage.summary import NEVER_WRITTEN, Summary
from busserver.stores.digest import SPAN, Digest, Span

from .journal import IdempotencyRecord, Log, size_of
from .rows import Rows
from .schema import SUMMARY_COLUMNS

# A read decodes whole runs, and retention frees whole runs.
RUN_SIZE = 64 * KB

_SUMMARY = SUMMARY_COLUMNS.split(", ")
_QUEUES = f"""INSERT INTO queues (id, bus, name, filed, {SUMMARY_COLUMNS})
    SELECT {", ".join(f"${index}" for index in range(4 + len(_SUMMARY)))} FROM ROWS WHERE true
    ON CONFLICT (id) DO UPDATE SET {", ".join(f"{name} = excluded.{name}" for name in ("filed", *_SUMMARY))}"""
_RUNS = "INSERT INTO runs SELECT $0, $1, $2, $3, $4, $5, $6, $7, '', '', BLOB(8) FROM ROWS"
_SPANS = """INSERT INTO spans SELECT $0, $1, $2, $3, $4, $5 FROM ROWS WHERE true ON CONFLICT (queue, seq) DO UPDATE SET
    arrival = max(arrival, excluded.arrival), earliest = min(earliest, excluded.earliest),
    latest = max(latest, excluded.latest), latest_start = max(latest_start, excluded.latest_start)"""
_RECORDS = "INSERT OR REPLACE INTO receipts SELECT BLOB(0), $2, $3, $4 FROM ROWS"


def _new_if(condition: str, *columns: str) -> str:
    return ", ".join(f"CASE WHEN {condition} THEN excluded.{name} ELSE state.{name} END" for name in columns)


# These three are the conditions of `TopicTimes.then`.
_IS_LATER = "excluded.seq > state.seq"
_STARTS_EARLIER = """state.seq < floor OR excluded.start_time < state.start_time
    OR (state.start_seq < floor AND excluded.start_time < first_start_time)"""
_ENDS_LATER = "state.end_seq < floor OR excluded.end_time >= state.end_time"
_STATE = f"""INSERT INTO state SELECT $0, $1, $2, $3, $4, $5, $6, $7, CASE WHEN $9 THEN BLOB(8) END FROM ROWS WHERE true
    ON CONFLICT (queue, topic) DO UPDATE SET
    (seq, last_end_time, message) = ({_new_if(_IS_LATER, "seq", "last_end_time", "message")}),
    (start_time, start_seq, end_time, end_seq) = (
        SELECT {_new_if(_STARTS_EARLIER, "start_time", "start_seq")}, {_new_if(_ENDS_LATER, "end_time", "end_seq")}
        FROM queues WHERE id = excluded.queue
    )"""
# In the order of writing: the state's statement reads the queues.
COMPACTION = (_QUEUES, _RUNS, _SPANS, _STATE, _RECORDS)


class Compaction:
    """The rows that compact some queues in one transaction, up to the journal row with the id `row`."""

    def __init__(self, row: int) -> None:
        self._row = row
        self.tables = self._queues, self._runs, self._spans, self._state, self._records = [Rows() for _ in COMPACTION]

    @property
    def size_of_runs(self) -> int:
        return self._runs.size

    def add_new_queue(self, log: Log) -> None:
        """Only its name, so that the journal can refer to it."""
        self._queues.values.append((log.id, *log.queue, log.compacted, *astuple(NEVER_WRITTEN)))

    def add(self, log: Log, summary: Summary, messages: list[Message], records: list[IdempotencyRecord]) -> None:
        """All that is uncompacted of a queue, whose summary then is this one."""
        id = log.id
        self._queues.values.append((id, *log.queue, self._row, *astuple(summary)))
        for run, size in _runs(messages[bisect_left(messages, summary.floor, key=seq_of) :]):
            first_seq, times = run[0].seq, astuple(Span.of(run))
            self._runs.values.append((id, first_seq, len(run), size, *times, *self._runs.packed(run)))
            self._spans.values.append((id, first_seq - first_seq % SPAN, *times))
        digest = Digest()
        digest.add_topics(messages, summary)
        for topic, message in digest.latest.items():
            blob = (0, 0) if message.tombstone else self._state.packed(message)
            self._state.values.append((id, topic, *astuple(digest.times[topic]), *blob))
        for record in records:
            self._records.values.append((*self._records.raw(record.key), id, record.seq, record.arrival))


def _runs(messages: list[Message]) -> Iterator[tuple[list[Message], int]]:
    """Each has consecutive numbers within one span. With its size."""
    if messages and _is_one_stretch(messages) and (size := size_of(messages)) <= RUN_SIZE * 9 // 8:
        yield messages, size
        return
    first_index = size = expected = 0
    for index, message in enumerate(messages):
        if size and (message.seq != expected or size >= RUN_SIZE or not expected % SPAN):
            yield messages[first_index:index], size
            first_index, size = index, 0
        size += len(message.body)
        expected = message.seq + 1
    if size:
        yield messages[first_index:], size


def _is_one_stretch(messages: list[Message]) -> bool:
    first_seq, last_seq = messages[0].seq, messages[-1].seq
    return last_seq - first_seq + 1 == len(messages) and first_seq // SPAN == last_seq // SPAN
