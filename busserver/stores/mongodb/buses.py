"""Which databases are buses. The others are never listed, read or changed.

A database is ours if it has a collection named `busserver.…`. It is httpmsgbus's if it has a capped
collection with a unique index on `seq`. Either is converted when it is found, if it needs that.
"""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress

from pymongo.errors import OperationFailure, PyMongoError

from busserver.core.errors import Conflict, Invalid, Refusal, quoted
from busserver.core.names import INTERNAL, check_bus
from busserver.core.storage.store import Listener
from busserver.core.tasks import detached, slices

from . import converting
from .bus import BusChains
from .connection import UNAUTHORIZED, MongoConnection
from .database import MARKER, Database

log = logging.getLogger(__name__)

_DIFFERS_IN_CASE = 13297
_OPENED_AT_ONCE = 8


class OpenBuses:
    """Finds the databases that are buses, and opens each once. The store owns it."""

    def __init__(self, connection: MongoConnection, listener: Listener, show_progress: Callable[[str], None]) -> None:
        self.open: dict[str, BusChains] = {}  # the core knows their queues
        self.followed: dict[str, BusChains] = {}  # those, and the ones being opened, whose links the feed must not miss
        self.on_open: Callable[[BusChains], None] = lambda bus: None
        self.has_started = False
        self._connection = connection
        self._listener = listener
        self._show_progress = show_progress
        self._opening: dict[str, asyncio.Task[BusChains | None]] = {}
        self._complaints: dict[str, str] = {}  # what was last logged of each database

    async def _unopened(self) -> list[str]:
        names = []
        for name in await self._connection.database_names():
            with suppress(Invalid):
                if check_bus(name) not in self.open:
                    names.append(name)
        return names

    async def open_all(self) -> None:
        """At the start, when a bus that cannot be opened is a reason to stop."""
        for names in slices(await self._unopened(), _OPENED_AT_ONCE):
            await asyncio.gather(*map(self.find, names))
        self.has_started = True

    async def discover(self, patience: float) -> None:
        """Later, when it must not hold up the other buses."""
        if opening := [self.start_opening(name) for name in await self._unopened()]:
            await asyncio.wait(opening, timeout=patience)

    async def find(self, name: str) -> BusChains | None:
        return self.open.get(name) or await asyncio.shield(self.start_opening(name))

    def start_opening(self, name: str) -> asyncio.Task[BusChains | None]:
        return self._opening.get(name) or self._start(name, create=False)

    async def find_or_create(self, name: str) -> BusChains:
        """Raises `Invalid` if the name is not free to take."""
        while not ((bus := self.open.get(name)) and bus.base_link):
            await asyncio.shield(self._opening.get(name) or self._start(name, create=True))
        return bus

    def _start(self, name: str, create: bool) -> asyncio.Task[BusChains | None]:
        async def open() -> BusChains | None:
            try:
                return await self._open(name, create)
            except (Refusal, PyMongoError) as error:
                if not create and self.has_started:
                    self._complain(name, f"cannot open the bus {name}: {self._connection.explain(error)}")
                raise
            finally:
                del self._opening[name]
                if name not in self.open:
                    self.followed.pop(name, None)

        task = self._opening[name] = detached(open())
        return task

    async def _open(self, name: str, create: bool) -> BusChains | None:
        bus = self.open.get(name) or BusChains(Database(self._connection, name))
        if not await self._is_bus(bus.db, create):
            return None
        self.followed[name] = bus
        bus.is_writable = await bus.db.is_writable()
        if await converting.is_complete(bus.db):
            if bus.is_writable:
                await converting.mark(bus.db)
            await bus.load()
        elif bus.is_writable:
            await self._establish(bus)
        elif create:
            raise Invalid(f"bus {quoted(name)}: the server's MongoDB user may not write to it")
        else:
            self._complain(
                name, f"the bus {name} needs converting, and is left alone: our MongoDB user may only read it"
            )
            return None
        if name not in self.open:
            self.open[name] = bus
            bus.report_to(self._listener)
            self.on_open(bus)
        return bus

    async def _is_bus(self, db: Database, create: bool) -> bool:
        """With `create`, an empty database counts, and a stranger's is refused."""
        try:
            collections = await db.collections()
        except OperationFailure as error:
            if error.code != UNAUTHORIZED:
                raise
            if create:
                raise Invalid(
                    f"bus {quoted(db.name)}: the server's MongoDB user has no access to this database"
                ) from None
            return False
        if MARKER in collections:
            await _check_format(db)
        if any(name.startswith(INTERNAL) for name in collections) or await converting.httpmsgbus_queues(
            db, collections
        ):
            return True
        if collections and create:
            raise Invalid(f"bus {quoted(db.name)}: another program's database has this name")
        return create

    async def _establish(self, bus: BusChains) -> None:
        try:
            await converting.establish(bus, self._show_progress)
        except OperationFailure as error:
            if error.code == _DIFFERS_IN_CASE:
                raise Invalid(f"bus {quoted(bus.name)}: it differs only in case from another database") from None
            raise

    def _complain(self, name: str, line: str) -> None:
        if self._complaints.get(name) != line:
            self._complaints[name] = line
            log.warning("%s", line)

    def close(self) -> None:
        for task in self._opening.values():
            task.cancel()


async def _check_format(db: Database) -> None:
    for marker in await db.find(MARKER, {"_id": "format", "version": {"$gt": converting.FORMAT}}):
        raise Conflict(
            f"the bus {db.name} has storage format {marker['version']}, "
            f"and this busserver reads up to {converting.FORMAT}; upgrade it"
        )
