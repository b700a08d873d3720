"""One queue's collection, and this server's copy of its record in `busserver.queues`."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Collection
from typing import Any

import msgspec
from pymongo.asynchronous.collection import AsyncCollection
from pymongo.asynchronous.database import AsyncDatabase

from ...core.message import Message
from ...core.names import QueueId
from ...core.store import Change
from .connection import Document, Session
from .documents import Found, from_documents

QUEUES = "busserver.queues"
STATE = "busserver.state"
SPANS = "busserver.spans"
RECEIPTS = "busserver.receipts"

_NUMBERS_AT_ONCE = 1000


class Record(msgspec.Struct, frozen=True):
    """Replaced whole, and only by a server that has seen the revision before."""

    revision: int = 0
    ready: bool = False  # the collection has its indexes
    capped: bool = False
    settled: int = 0  # the fields below, the state and the spans cover every number below this
    floor: int = 0
    dropped: int = 0
    announced: int = -1  # the value of `dropped` when the queue was last announced
    fills: int = 0  # rises when a hole is filled, so that other servers look again
    count: int = 0
    size: int = 0
    first: int = 0  # the first retained message's number, start and arrival
    starttime: str = ""
    oldest: int = 0
    endtime: str = ""  # the last message's end and arrival
    arrival: int = 0

    @classmethod
    def of(cls, document: Document) -> "Record":
        return cls(**{name: type(default)(document[name]) for name, default in msgspec.structs.asdict(cls()).items()})

    def document(self, name: str) -> Document:
        return {"_id": name, **msgspec.structs.asdict(self)}


def collection_name(queue: str) -> str:
    """Drivers refuse a dot at either end, or two in a row. No queue has a comma in its name."""
    return queue.replace(".", ",") if queue.startswith(".") or queue.endswith(".") or ".." in queue else queue


def queue_name(collection: str) -> str:
    return collection.replace(",", ".")


class Log:
    def __init__(self, id: QueueId, db: AsyncDatabase[Document], listener: Callable[[Change], None]) -> None:
        self.id = id
        self.db = db
        self.record = Record()
        self.head = 0
        self.verified: float | None = None  # a moment at which `head` was still free
        self.unsettled_size = 0  # of what this server has written
        self.unsettled_since: float | None = None
        self.swept = 0  # nothing below this is left to delete
        self.hidden: tuple[int, float] | None = None  # a floor above `swept`, and when it was first seen
        self.upkeep = asyncio.Lock()
        self._listener = listener

    @property
    def collection(self) -> AsyncCollection[Document]:
        return self.db[collection_name(self.id.name)]

    @property
    def exists(self) -> bool:
        return self.head > self.record.dropped

    def report(self, change: Change) -> None:
        """Take in what is now known to be committed, and tell the core."""
        self.head = max(self.head, change.head)
        if self.head <= self.record.settled:
            self.unsettled_size, self.unsettled_since = 0, None
        elif self.unsettled_since is None:
            self.unsettled_since = time.monotonic()
        change.floor, change.dropped = self.record.floor, self.record.dropped
        self._listener(change)

    def adopt(self, record: Record) -> None:
        if record.revision > self.record.revision:
            if record.settled > self.record.settled:
                self.unsettled_since = None
            filled, self.record = record.fills > self.record.fills, record
            self.report(Change(self.id, max(self.head, record.settled), filled=0 if filled else None))

    async def reload(self, session: Session) -> None:
        if document := await self.db[QUEUES].find_one({"_id": self.id.name}, session=session):
            self.adopt(Record.of(document))

    async def read_head(self, session: Session) -> None:
        started = time.monotonic()
        last = await self.collection.find_one({}, {"_id": 0, "seq": 1}, sort=[("seq", -1)], session=session)
        self.report(Change(self.id, int(last["seq"]) + 1 if last else 0))
        self.verified = started

    async def refresh(self, session: Session) -> None:
        # In this order, the record covers whatever was deleted before the collection was read.
        await self.read_head(session)
        await self.reload(session)

    async def update(self, seen: Record, session: Session, **fields: Any) -> bool:
        """Change the record, unless it is no longer `seen`."""
        record = msgspec.structs.replace(seen, revision=seen.revision + 1, **fields)
        current = {"_id": self.id.name, "revision": seen.revision}
        result = await self.db[QUEUES].replace_one(current, record.document(self.id.name), session=session)
        if result.matched_count:
            self.adopt(record)
        else:
            await self.reload(session)
        return bool(result.matched_count)

    async def numbered(self, numbers: Collection[int], session: Session) -> AsyncIterator[list[Message]]:
        """The messages that have these numbers, a reply at a time."""
        left = sorted(numbers)
        while left:
            some = left[:_NUMBERS_AT_ONCE]
            found, more = await self.find({"seq": {"$in": some}}, len(some), session)
            messages = found.messages()
            del left[: some.index(messages[-1].seq) + 1 if more else len(some)]
            if messages:
                yield messages

    async def find(self, query: Document, limit: int, session: Session) -> tuple[Found, bool]:
        """One reply's worth, in order, and whether there may be more. A reply ends at 16 MB, whatever the limit."""
        order = [("seq", 1)]
        cursor = self.collection.find_raw_batches(query, sort=order, hint=order, limit=limit, session=session)
        async with cursor.batch_size(limit + 1):
            found = from_documents(await anext(cursor, b""))  # type: ignore[arg-type]
            return found, bool(found.bodies) and (len(found.bodies) == limit or bool(cursor.cursor_id))
