"""Hearing of what other servers write: one change stream for all buses.

An insert makes one event, which moves a head. Readers get the messages by reading, as they do history,
so catching up after a broken stream is nothing more than reading every head again. Only a lone
small message is taken from its event, which saves its readers a round trip.
"""

import asyncio
import logging
from collections.abc import Awaitable, Callable

from bson.raw_bson import RawBSONDocument
from pymongo.errors import PyMongoError

from ...core.errors import Refusal
from ...core.limits import KB
from ...core.names import QueueId
from ...core.store import Change
from .appending import SERVER_ID
from .buses import Buses
from .connection import Connection, Document
from .documents import from_documents
from .log import QUEUES, Record, queue_name

logger = logging.getLogger(__name__)

_RETRY_DELAY = 0.5
_CARRIED = 64 * KB
_PIPELINE: list[Document] = [
    {
        "$match": {
            "operationType": {"$in": ["insert", "replace"]},
            "$or": [{"ns.coll": QUEUES}, {"fullDocument._by": {"$gt": 0, "$ne": SERVER_ID}}],
        }
    },
    {
        "$project": {
            "ns": 1,
            "clusterTime": 1,
            "seq": "$fullDocument.seq",
            "document": {"$cond": [{"$lt": [{"$bsonSize": "$fullDocument"}, _CARRIED]}, "$fullDocument", None]},
        }
    },
]


async def follow(
    connection: Connection, buses: Buses, catch_up: Callable[[], Awaitable[None]], started: asyncio.Event
) -> None:
    """Runs until it is cancelled. pymongo resumes a stream once by itself; beyond that, this starts a new one."""
    broken = False
    while True:
        try:
            async with await connection.raw_client.watch(_PIPELINE) as stream:
                if started.is_set():
                    await catch_up()
                started.set()
                if broken:
                    logger.info("following the other servers again")
                broken = False
                async for event in stream:
                    await _take(event, connection, buses)
        except (PyMongoError, Refusal) as error:
            if not broken:
                logger.warning("cannot follow the other servers' messages: %s", connection.explain(error))
            broken = True
            started.set()
            await asyncio.sleep(_RETRY_DELAY)


async def _take(event: RawBSONDocument, connection: Connection, buses: Buses) -> None:
    connection.observe(event["clusterTime"])
    document = event["document"]
    record = document if event["ns"]["coll"] == QUEUES else None
    queue = QueueId(event["ns"]["db"], record["_id"] if record else queue_name(event["ns"]["coll"]))
    bus = buses.known.get(queue.bus)
    if bus is None or (not record and queue.name not in bus.logs):
        async with connection.session() as session:
            await buses.log(queue, session)
    elif record:
        bus.log(queue.name).adopt(Record.of(record))
    else:
        log = bus.logs[queue.name]
        change = Change(queue, max(log.head, int(event["seq"]) + 1))
        if document is not None and document["_id"] == log.head:
            change.base, change.messages = log.head, from_documents(bytes(document.raw)).messages()
        log.report(change)
