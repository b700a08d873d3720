"""Hearing of what other servers write, through change streams.

The last link that an insert adds to a queue makes an event, which has the queue's summary. Readers get
the messages by reading, as they do history, so catching up after a broken stream is nothing more than
reading every chain's last link again. Only a small message is taken from its event, which saves its
readers a round trip.
"""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from typing import Any

from bson.raw_bson import RawBSONDocument
from pymongo.errors import OperationFailure, PyMongoError

from busserver.core.errors import Invalid, Refusal
from busserver.core.limits import KB
from busserver.core.names import check_bus
from busserver.core.tasks import cancelled

from .bus import BusChains
from .buses import OpenBuses
from .connection import UNAUTHORIZED, Document, MongoConnection
from .database import MESSAGES
from .documents import from_documents, unpack_summary

log = logging.getLogger(__name__)

_RETRY_DELAY = 0.5
_CARRIED = 64 * KB
_CATCH_UP_PATIENCE = 5.0


class Feed:
    """The change streams: one for all buses or, if the MongoDB user may not have that, one for each.

    The store owns it, and on a replica set runs it from opening to closing.
    """

    def __init__(self, connection: MongoConnection, buses: OpenBuses) -> None:
        self._connection = connection
        self._buses = buses
        self._streams: list[asyncio.Task[None]] = []
        self._broken = False

    async def start(self) -> None:
        """Before any bus is opened, so that no link falls between its loading and the stream."""
        try:
            stream = await self._watch(self._connection.raw_client)
        except OperationFailure as error:
            if error.code != UNAUTHORIZED:
                raise
            log.info("the MongoDB user may not watch all databases, so each bus has a change stream of its own")
            self._buses.on_open = self._follow_bus
        else:
            self._streams.append(
                asyncio.ensure_future(self._follow(self._connection.raw_client, self._catch_up, stream))
            )

    def _follow_bus(self, bus: BusChains) -> None:
        self._streams.append(asyncio.ensure_future(self._follow(self._connection.raw_client[bus.name], bus.load, None)))

    async def close(self) -> None:
        await cancelled(self._streams)

    async def _watch(self, source: Any) -> Any:
        by_another = {"fullDocument._by": {"$gt": 0, "$ne": self._connection.server_id}}
        small_message = {"$and": ["$fullDocument._size", {"$lt": ["$fullDocument._size", _CARRIED]}]}
        pipeline: list[Document] = [
            {"$match": {"operationType": "insert", "ns.coll": MESSAGES, **by_another}},
            {
                "$project": {
                    "clusterTime": 1,
                    "bus": "$ns.db",
                    "link": "$fullDocument._id",
                    "summary": "$fullDocument._summary",
                    "message": {"$cond": [small_message, "$fullDocument", None]},
                }
            },
        ]
        return await source.watch(pipeline)

    async def _catch_up(self) -> None:
        await self._buses.discover(_CATCH_UP_PATIENCE)
        for bus in list(self._buses.followed.values()):
            await bus.load()

    async def _follow(self, source: Any, catch_up: Callable[[], Awaitable[None]], stream: Any) -> None:
        """Runs until it is cancelled. pymongo resumes a stream once by itself; beyond that, this starts a new one."""
        while True:
            try:
                has_missed_some = stream is None
                async with stream or await self._watch(source) as events:
                    if has_missed_some:
                        await catch_up()
                    if self._broken:
                        log.info("following the other servers again")
                    self._broken = False
                    async for event in events:
                        self._take(event)
            except (PyMongoError, Refusal) as error:
                if not self._broken:
                    log.warning("cannot follow the other servers' messages: %s", self._connection.explain(error))
                self._broken = True
                await self._connection.clock.sleep(_RETRY_DELAY)
            stream = None

    def _take(self, event: RawBSONDocument) -> None:
        self._connection.observe(event["clusterTime"])
        bus = self._buses.followed.get(event["bus"])
        if bus is None:
            try:
                self._buses.start_opening(check_bus(event["bus"]))
            except Invalid:
                return
        else:
            carried = (
                [] if event["message"] is None else from_documents(bytes(event["message"].raw)).popitem()[1].messages()
            )
            bus.learn([(event["link"], unpack_summary(event["summary"]), carried[0] if carried else None)])
