"""The client, its settings, and sessions whose reads include all that this server has learned."""

import asyncio
import random
import re
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from typing import Any
from urllib.parse import parse_qs, unquote

from bson import Timestamp
from bson.raw_bson import RawBSONDocument
from pymongo import AsyncMongoClient
from pymongo.asynchronous.client_session import AsyncClientSession
from pymongo.driver_info import DriverInfo
from pymongo.errors import BulkWriteError, PyMongoError
from pymongo.read_concern import ReadConcern

from busserver.core.clock import Clock
from busserver.core.errors import CannotStart, Unavailable

Document = dict[str, Any]
Session = AsyncClientSession | None

UNAUTHORIZED = 13  # an error code

_DRIVER = "busserver"
# How long mongod may take to notice that a killed server's connections are closed.
_CLOSING_PATIENCE = 2.0
_OLDEST_WIRE_VERSION = 13  # MongoDB 5.0, the first to store any field name, and to delete from capped collections
_DEFAULTS = {
    "appName": "busserver",
    "w": "majority",
    "wTimeoutMS": 5000,
    "serverSelectionTimeoutMS": 5000,
    "connectTimeoutMS": 5000,
    "socketTimeoutMS": 30_000,
    "heartbeatFrequencyMS": 2000,
    "minPoolSize": 1,  # so that a second server always has a connection to notice
}
# A secondary, or a weaker read, could show what a failover takes back. The URL cannot change these.
_FIXED = {"readPreference": "primary", "readConcernLevel": "majority", "datetime_conversion": "DATETIME_MS"}


class MongoConnection:
    """pymongo's clients, and the latest cluster time that this server has seen. The store owns it."""

    def __init__(self, url: str, fsync: bool) -> None:
        self._url = url
        self._fsync = fsync
        scheme, _, rest = url.partition("://")
        credentials, _, place = rest.rpartition("@")
        self._secret = credentials.partition(":")[2]
        self.address = f"{scheme}://{re.split('[?]', place)[0]}"  # options can hold secrets too
        self.replicated = False
        self.server_id = random.SystemRandom().randrange(1, 2**63)
        self._time: Timestamp | None = None

    async def open(self, clock: Clock) -> None:
        self.clock = clock  # for all the store's delays
        given = {name.lower() for name in parse_qs(self._url.partition("?")[2].replace(";", "&"))}
        options: Document = {**_DEFAULTS, "journal": self._fsync}
        options = {name: value for name, value in options.items() if name.lower() not in given} | _FIXED
        options["driver"] = DriverInfo(_DRIVER, f"server-{self.server_id}")
        try:
            self.client: AsyncMongoClient[Document] = AsyncMongoClient(self._url, **options)
        except (PyMongoError, ValueError, OSError) as error:
            # pymongo quotes parts of a URL that it cannot parse, and they may be the password's.
            unclear = re.search("[/?#@:]", self._secret)
            reason = "write special characters in the password as %XX" if unclear else self.explain(error)
            raise CannotStart(f"the MongoDB URL is not valid: {reason}") from None
        try:
            hello = await self.client.admin.command("hello")
        except PyMongoError as error:
            await self.client.close()
            raise CannotStart(f"cannot reach {self.address}: {self.explain(error)}") from None
        if hello["maxWireVersion"] < _OLDEST_WIRE_VERSION or not self.client.write_concern.acknowledged:
            await self.client.close()
            raise CannotStart(f"{self.address}: busserver needs MongoDB 5.0 or later, and w=1 or more")
        self.replicated = "setName" in hello or hello.get("msg") == "isdbgrid"
        # For the change streams, which take their codec from the client. It connects only when it is used.
        options |= {"maxPoolSize": None, "minPoolSize": 0}
        self.raw_client = AsyncMongoClient(self._url, document_class=RawBSONDocument, **options)

    async def close(self) -> None:
        await asyncio.gather(self.client.close(), self.raw_client.close())

    async def check_alone(self) -> None:
        """A standalone mongod has no change stream, so two servers on it would not hear each other. A restore must be
        alone on a replica set too.

        The lock on it is a server's connections, which end with its process, however that ends.
        Of two servers that start together, the one that connected first has it. On a replica set, where servers do not
        ask for it, only one that is quite alone has it.
        """
        pipeline: list[Document] = [
            {"$currentOp": {"idleConnections": True}},  # our own user's, for which no privilege is needed
            {"$match": {"clientMetadata.driver.name": {"$regex": _DRIVER}}},
            {"$sort": {"connectionId": 1}},
            {"$project": {"client": 1, "clientMetadata.driver.version": 1}},
        ]
        admin = self.client.get_database("admin", read_concern=ReadConcern())
        deadline = self.clock.now() + _CLOSING_PATIENCE
        while True:
            connections = await (await admin.aggregate(pipeline)).to_list()
            rivals = [
                each
                for each in (connections if self.replicated else connections[:1])
                if f"server-{self.server_id}" not in each["clientMetadata"]["driver"]["version"]
            ]
            if not rivals:
                return
            if self.clock.now() > deadline:
                advice = "" if self.replicated else "; several servers need a replica set"
                raise Unavailable(f"it is in use by another busserver, at {rivals[0].get('client')}{advice}")
            await self.clock.sleep(0.05)

    async def database_names(self) -> list[str]:
        async with self.session() as session:
            databases = await self.client.list_databases(session, nameOnly=True, authorizedDatabases=True)
            return [database["name"] for database in await databases.to_list()]

    def explain(self, error: Exception) -> str:
        """One line, without the password."""
        if isinstance(error, BulkWriteError):  # its own text says only that there were errors
            error = Exception([*error.details["writeErrors"], *error.details["writeConcernErrors"]][0]["errmsg"])
        text = re.split(r" \(configured timeouts| to execute command |, Timeout: |, full error: |\n", str(error))[0]
        for secret in filter(None, (self._secret, unquote(self._secret))):
            text = text.replace(secret, "***")
        return text[:300]

    @contextmanager
    def translating(self) -> Iterator[None]:
        try:
            yield
        except PyMongoError as error:
            raise Unavailable(f"MongoDB: {self.explain(error)}") from None

    def observe(self, moment: Timestamp | None) -> None:
        if moment is not None and (self._time is None or moment > self._time):
            self._time = moment

    @asynccontextmanager
    async def session(self) -> AsyncIterator[Session]:
        """A new primary's majority snapshot can be behind the old one's. A causal session waits for it."""
        if not self.replicated:
            yield None
            return
        async with self.client.start_session(causal_consistency=True) as session:
            if self._time is not None:
                session.advance_operation_time(self._time)
            try:
                yield session
            finally:
                self.observe(session.operation_time)
