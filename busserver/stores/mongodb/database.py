"""One bus's database: its collections, and the few kinds of command that the store sends.

Each command has a causal session of its own, so it sees all that this server has learned before it.
"""

from collections.abc import AsyncIterator, Sequence
from typing import Any

from bson.raw_bson import RawBSONDocument
from pymongo import IndexModel, WriteConcern
from pymongo.errors import OperationFailure

from busserver.core.storage.store import KEY_LIFETIME_MS

from .connection import UNAUTHORIZED, Document, MongoConnection, Session

MARKER = "busserver.format"
MESSAGES = "busserver.messages"
LEDGER = "busserver.ledger"
TOPICS = "busserver.topics"
SPANS = "busserver.times"
IDEMPOTENCY_RECORDS = "busserver.keys"

Order = list[tuple[str, int]]

BY_NUMBER = [("queue", 1), ("seq", 1)]
BY_ID = [("_id", 1)]
_INDEXES = {
    MESSAGES: [IndexModel(BY_NUMBER), IndexModel("_key", sparse=True)],
    TOPICS: [IndexModel([("queue", 1), ("latest.cleared", 1), ("latest.seq", 1)])],
    SPANS: [IndexModel(BY_NUMBER, unique=True)],
    IDEMPOTENCY_RECORDS: [IndexModel("key"), IndexModel("arrival", expireAfterSeconds=KEY_LIFETIME_MS // 1000)],
}
# A reply holds this many documents, or 16 MB. By default the first would hold only 101.
_WHOLE_REPLY = 1_000_000
_LONG_REPLY = 10_000


class Database:
    """Its `BusChains` owns it."""

    def __init__(self, connection: MongoConnection, name: str) -> None:
        self.connection = connection
        self.name = name
        self._db = connection.client[name]
        self._collections = {each: self._db[each] for each in (MESSAGES, LEDGER, *_INDEXES)}

    def _collection(self, name: str) -> Any:
        return self._collections[name] if name in self._collections else self._db[name]

    async def find(
        self, collection: str, query: Document, fields: Document | None = None, **options: Any
    ) -> list[Document]:
        async with self.connection.session() as session:
            cursor = self._collection(collection).find(
                query, fields, batch_size=_WHOLE_REPLY, session=session, **options
            )
            documents: list[Document] = await cursor.to_list()
            return documents

    async def each(
        self, collection: str, query: Document, fields: Document | None = None, order: Order | None = None
    ) -> AsyncIterator[Document]:
        """As `find`, for more than should be in memory at once."""
        async with self.connection.session() as session:
            cursor = self._collection(collection).find(
                query, fields, sort=order, batch_size=_LONG_REPLY, session=session
            )
            async with cursor:
                async for document in cursor:
                    yield document

    async def first_reply(self, collection: str, query: Document, order: Order, limit: int = 0) -> tuple[bytes, bool]:
        """Concatenated documents, and whether the reply was too full for some more."""
        async with self.connection.session() as session, self._raw(collection, query, order, limit, session) as cursor:
            return await anext(cursor, b""), bool(cursor.cursor_id)

    async def all_replies(self, collection: str, query: Document, order: Order) -> AsyncIterator[bytes]:
        async with self.connection.session() as session, self._raw(collection, query, order, 0, session) as cursor:
            async for raw in cursor:
                yield raw

    def _raw(self, collection: str, query: Document, order: Order, limit: int, session: Session) -> Any:
        hint = order if collection == MESSAGES else None  # trying out plans would take longer than the read
        cursor = self._collection(collection).find_raw_batches(
            query, sort=order, hint=hint, limit=limit, session=session
        )
        return cursor.batch_size(limit + 1 if limit else _WHOLE_REPLY)

    async def aggregate(self, collection: str, pipeline: list[Document]) -> list[Document]:
        async with self.connection.session() as session:
            cursor = await self._collection(collection).aggregate(pipeline, session, batchSize=_WHOLE_REPLY)
            documents: list[Document] = await cursor.to_list()
            return documents

    async def insert(self, collection: str, documents: Sequence[RawBSONDocument | Document]) -> None:
        """In order, up to the first that fails."""
        async with self.connection.session() as session:
            await self._collection(collection).insert_many(documents, session=session)

    async def write(self, collection: str, operations: Sequence[Any]) -> int:
        """Updates and deletions, in any order. Returns how many documents the updates found."""
        if not operations:
            return 0
        async with self.connection.session() as session:
            result = await self._collection(collection).bulk_write(operations, ordered=False, session=session)
            return int(result.matched_count)

    async def command(self, name: str, value: Any = 1, **fields: Any) -> Document:
        async with self.connection.session() as session:
            answer: Document = await self._db.command(name, value, session=session, **fields)
            return answer

    async def alter(self, name: str, collection: str, **fields: Any) -> None:
        """A command that changes a collection. pymongo gives a bare command no write concern."""
        await self.command(name, collection, writeConcern=self._db.write_concern.document, **fields)

    async def drop(self, collection: str) -> None:
        async with self.connection.session() as session:
            await self._db.drop_collection(collection, session)

    async def rename_over(self, collection: str, target: str) -> None:
        async with self.connection.session() as session:
            await self._db[collection].rename(target, session, dropTarget=True)

    async def collections(self, only: str | None = None) -> dict[str, Document]:
        """Each with its options."""
        async with self.connection.session() as session:
            found = await self._db.list_collections(session, {"name": only} if only else None)
            return {each["name"]: each.get("options", {}) async for each in found}

    async def indexes(self, collection: str) -> list[Document]:
        async with self.connection.session() as session:
            return list((await self._db[collection].index_information(session)).values())

    async def create_indexes(self) -> None:
        # By default an index waits for every member of a replica set, also for one that is down.
        quorum = "majority" if self.connection.replicated else None
        for name, indexes in _INDEXES.items():
            async with self.connection.session() as session:
                await self._db[name].create_indexes(indexes, session, **({"commitQuorum": quorum} if quorum else {}))

    async def is_writable(self) -> bool:
        """Asks by a deletion that matches nothing."""
        try:
            await self._db.get_collection(MARKER, write_concern=WriteConcern(w=1)).delete_one({"_id": "nothing"})
        except OperationFailure as error:
            if error.code != UNAUTHORIZED:
                raise
            return False
        return True
