"""Which databases and collections are ours. The others are never listed, read or changed.

A database is ours if it has `busserver.format`. It is httpmsgbus's if it has a capped collection
with a unique index on `seq`; such a collection becomes a queue where it lies.
"""

import asyncio
from collections.abc import Callable
from contextlib import suppress

from pymongo import IndexModel
from pymongo.errors import DuplicateKeyError, OperationFailure

from ...core.errors import Conflict, Invalid, quoted
from ...core.names import QueueId, check_bus, check_queue
from ...core.store import KEY_LIFETIME_MS, Change
from .connection import Connection, Session
from .log import QUEUES, RECEIPTS, SPANS, STATE, Log, Record, collection_name

FORMAT = 1
MARKER = "busserver.format"

_DIFFERS_IN_CASE, _UNAUTHORIZED = 13297, 13
_KEY_INDEX = IndexModel("_key", sparse=True)
_INDEXES = [IndexModel("seq", unique=True), IndexModel("endtime"), _KEY_INDEX]


class Bus:
    def __init__(self, name: str, connection: Connection, listener: Callable[[Change], None]) -> None:
        self.name = name
        self.db = connection.client[name]
        self.logs: dict[str, Log] = {}
        self.listed = False  # `logs` has every queue
        self.lock = asyncio.Lock()
        self._listener = listener

    def log(self, name: str) -> Log:
        if name not in self.logs:
            self.logs[name] = Log(QueueId(self.name, name), self.db, self._listener)
        return self.logs[name]

    async def check_format(self, session: Session) -> None:
        marker = await self.db[MARKER].find_one({"_id": "format"}, session=session)
        if marker and marker["version"] > FORMAT:
            raise Conflict(
                f"the bus {self.name} has storage format {marker['version']}, "
                f"and this busserver reads up to {FORMAT}; upgrade it"
            )

    async def mark(self, session: Session) -> None:
        """Comes first, so that a crash cannot leave a database of ours that looks like a stranger's."""
        try:
            await self.db[MARKER].insert_one({"_id": "format", "version": FORMAT}, session=session)
        except DuplicateKeyError:
            pass
        except OperationFailure as error:
            if error.code == _UNAUTHORIZED:
                raise Invalid(f"bus {quoted(self.name)}: the server's MongoDB user may not write to it") from None
            if error.code == _DIFFERS_IN_CASE:
                raise Invalid(f"bus {quoted(self.name)}: it differs only in case from another database") from None
            raise

    async def list_queues(self, session: Session) -> None:
        async with self.lock:
            if not self.listed:
                async for document in self.db[QUEUES].find(session=session):
                    self.log(document["_id"]).adopt(Record.of(document))
                for name in await self.capped_queues(session):
                    await self._register(name, session, capped=True)
                self.listed = True

    async def find(self, name: str, session: Session) -> Log | None:
        if name not in self.logs and (document := await self.db[QUEUES].find_one({"_id": name}, session=session)):
            self.log(name).adopt(Record.of(document))
        if name not in self.logs and not self.listed:
            await self.list_queues(session)
        return self.logs.get(name)

    async def capped_queues(self, session: Session) -> list[str]:
        """httpmsgbus's collections that are not queues yet."""
        found = []
        for name in await self.db.list_collection_names(session, {"options.capped": True}):
            with suppress(Invalid):
                if name not in self.logs and check_queue(name):
                    indexes = (await self.db[name].index_information(session)).values()
                    if any(index["key"] == [("seq", 1)] and index.get("unique") for index in indexes):
                        found.append(name)
        return found

    async def check_name(self, name: str, session: Session) -> None:
        if name in self.logs:
            return
        # Our record comes before our collection, so a collection that still has none is not ours.
        taken = await self.db.list_collection_names(session, {"name": collection_name(name)})
        if taken and not await self.find(name, session):
            if name not in await self.capped_queues(session):
                raise Invalid(f"queue {quoted(name)}: another program's collection has this name")
            await self._register(name, session, capped=True)

    async def create(self, name: str, session: Session) -> Log:
        """The queue's log, ready to be written to."""
        await self.check_name(name, session)
        log = self.logs.get(name) or await self._register(name, session, capped=False)
        while not log.record.ready:
            await log.collection.create_indexes([_KEY_INDEX] if log.record.capped else _INDEXES, session)
            await log.update(log.record, session, ready=True)
        return log

    async def _register(self, name: str, session: Session, capped: bool) -> Log:
        if not self.logs:
            await self._create_indexes(session)
        record = Record(revision=1, capped=capped, announced=0 if capped else -1)
        with suppress(DuplicateKeyError):
            await self.db[QUEUES].insert_one(record.document(name), session=session)
        log = self.log(name)
        log.adopt(record)
        return log

    async def _create_indexes(self, session: Session) -> None:
        await self.db[STATE].create_index([("queue", 1), ("cleared", 1), ("seq", 1)], session=session)
        await self.db[SPANS].create_index([("queue", 1), ("seq", 1)], unique=True, session=session)
        await self.db[RECEIPTS].create_index("arrival", expireAfterSeconds=KEY_LIFETIME_MS // 1000, session=session)


class Buses:
    def __init__(self, connection: Connection, listener: Callable[[Change], None]) -> None:
        self.known: dict[str, Bus] = {}
        self._connection = connection
        self._listener = listener

    def logs(self) -> list[Log]:
        return [log for bus in self.known.values() for log in bus.logs.values()]

    async def discover(self, session: Session) -> None:
        databases = await self._connection.client.list_databases(session, nameOnly=True, authorizedDatabases=True)
        for database in await databases.to_list():
            with suppress(Invalid):
                await self.find(check_bus(database["name"]), session)

    async def find(self, name: str, session: Session, for_writing: bool = False) -> Bus | None:
        """None if there is no such bus. With `for_writing`, a name that is not free to take is refused."""
        if name in self.known:
            return self.known[name]
        bus = Bus(name, self._connection, self._listener)
        try:
            collections = await bus.db.list_collection_names(session)
        except OperationFailure as error:
            if error.code != _UNAUTHORIZED:
                raise
            if for_writing:
                raise Invalid(f"bus {quoted(name)}: the server's MongoDB user has no access to this database") from None
            return None
        if MARKER in collections:
            await bus.check_format(session)
        elif collections and await bus.capped_queues(session):
            await bus.mark(session)
        elif collections and for_writing:
            raise Invalid(f"bus {quoted(name)}: another program's database has this name")
        else:
            return None
        return self.known.setdefault(name, bus)

    async def log(self, queue: QueueId, session: Session) -> Log | None:
        """The queue's log with its head known, if it has one."""
        bus = await self.find(queue.bus, session)
        log = await bus.find(queue.name, session) if bus else None
        if log and log.verified is None:
            await log.refresh(session)
        return log

    async def created(self, queue: QueueId, session: Session) -> Log:
        bus = await self.find(queue.bus, session, for_writing=True)
        if bus is None:
            bus = Bus(queue.bus, self._connection, self._listener)
            await bus.mark(session)
            bus = self.known.setdefault(queue.bus, bus)
        log = await bus.create(queue.name, session)
        if log.verified is None:
            await log.refresh(session)
        return log
