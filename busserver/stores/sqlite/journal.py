"""The journal's rows, and each queue's uncompacted part in memory."""

from bisect import bisect_left
from sqlite3 import Connection
from typing import Any

import msgspec

from busserver.core.messages.message import MESSAGE_OVERHEAD, Message, copies
from busserver.core.names import QueueId
from busserver.core.reading.run import seq_of
from busserver.core.storage.summary import NEVER_WRITTEN, Summary
from busserver.stores.digest import Digest

from .schema import SUMMARY_COLUMNS


class IdempotencyRecord(msgspec.Struct, array_like=True, gc=False):
    """A request with an idempotency key has been stored. It is kept with the request's first queue."""

    key: bytes
    seq: int  # of the request's first message
    arrival: int


class JournalEntry(msgspec.Struct, array_like=True, omit_defaults=True, gc=False):
    """One commit's change to one queue. A journal row is a MessagePack array of these."""

    queue: int
    messages: list[Message]
    records: list[IdempotencyRecord] | None = None
    amended: Summary | None = None  # the summary afterwards, if that does not follow from the messages


_unpack_entries = msgspec.msgpack.Decoder(list[JournalEntry]).decode


class Log:
    """One queue. The store has one for every row of `queues`, for as long as it is open."""

    __slots__ = (
        "__weakref__",
        "compacted",
        "compacted_head",
        "id",
        "planned",
        "queue",
        "records",
        "summary",
        "uncompacted",
        "uncompacted_since",
        "weight",
    )

    def __init__(self, id: int, queue: QueueId, summary: Summary = NEVER_WRITTEN, compacted: int = 0) -> None:
        self.id = id
        self.queue = queue
        self.summary = summary  # as committed
        self.planned = summary  # after the writes that are in the pipeline
        self.mark_compacted(compacted)

    def mark_compacted(self, row: int) -> None:
        self.compacted = row  # its entries up to this journal row are compacted
        self.compacted_head = self.summary.head
        self.uncompacted_since = 0  # the journal row of its first entry after that, if there is one
        self.uncompacted: list[Message] = []  # those that retention has passed too, as they may be a topic's state
        self.records: list[IdempotencyRecord] = []
        self.weight = 0  # what is uncompacted takes about this much memory

    def take_in(
        self, row: int, messages: list[Message], records: list[IdempotencyRecord] | None, summary: Summary
    ) -> int:
        """A journal entry, after which the queue has this summary. Returns the weight that it adds."""
        weight = 0
        if messages:
            self.uncompacted += messages
            weight = summary.size - self.summary.size + len(messages) * MESSAGE_OVERHEAD
        elif summary.dropped > self.summary.dropped:
            self.uncompacted = []
        if records:
            self.records += records
            weight += len(records) * MESSAGE_OVERHEAD
        self.uncompacted_since = self.uncompacted_since or row
        self.summary = summary
        self.weight += weight
        return weight

    def uncompacted_between(self, start_seq: int, stop_seq: int) -> list[Message]:
        low, high = (
            bisect_left(self.uncompacted, start_seq, key=seq_of),
            bisect_left(self.uncompacted, stop_seq, key=seq_of),
        )
        return copies(self.uncompacted[low:high])

    def digest(self) -> Digest:
        """Of its topics."""
        digest = Digest()
        digest.add_topics(copies(self.uncompacted), self.summary)
        return digest


def size_of(messages: list[Message]) -> int:
    return len(messages[0].body) if len(messages) == 1 else sum([len(message.body) for message in messages])


def _summary_of(*columns: Any) -> Summary:
    """The skips are JSON."""
    *others, skips, refilled = columns
    return msgspec.convert([*others, msgspec.json.decode(skips), refilled], Summary)


def read_back(db: Connection) -> tuple[list[Log], list[tuple[int, int]]]:
    """Every queue as it was after the last commit, and the id and size of each row of the journal."""
    logs = {
        id: Log(id, QueueId(bus, name), _summary_of(*summary), compacted)
        for id, bus, name, compacted, *summary in db.execute(
            f"SELECT id, bus, name, filed, {SUMMARY_COLUMNS} FROM queues"
        )
    }
    rows = []
    for row, packed in db.execute("SELECT id, entries FROM journal ORDER BY id"):
        rows.append((row, len(packed)))
        for entry in _unpack_entries(packed):
            log = logs[entry.queue]
            if row > log.compacted:
                added = log.summary.adding(entry.messages, size_of(entry.messages)) if entry.messages else log.summary
                log.planned = entry.amended or added
                log.take_in(row, entry.messages, entry.records, log.planned)
    return list(logs.values()), rows
