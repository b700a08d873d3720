"""Making a database a bus of today's format: an empty one, one of an earlier format, or one of httpmsgbus's.

Format 2 needs only a new marker, since its summaries are today's without their last fields.

Format 1 and httpmsgbus have a collection for each queue. Nothing else in the store knows of that.
Every step can be done again, by any server, so a crash or a second server does no harm:

1. Validators that reject every write *fence* format 1's collections. A first-release server that is
   still running heeds nothing else, and would even make a dropped collection again.
2. The bus gets its marker, its indexes and its identity.
3. Each queue is copied into its chain, as any writer would add to it.
4. Format 1's collections are swapped for empty fenced ones. httpmsgbus's are left as they are.
"""

import json
import logging
import shlex
from collections.abc import Awaitable, Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

from msgspec.structs import replace
from pymongo import UpdateOne
from pymongo.errors import OperationFailure

from busserver.core.errors import Invalid, Unavailable
from busserver.core.limits import MB
from busserver.core.messages.bsonio import split_documents
from busserver.core.messages.message import Message
from busserver.core.names import check_queue
from busserver.core.storage.summary import Summary
from busserver.core.times import now_ms
from busserver.stores.digest import NO_START, Digest, Span, TopicTimes
from busserver.stores.progress import Progress

from . import idempotency, maintenance, old_documents, topics
from .bus import IDENTITY, BusChains, Extension
from .chain import Chain
from .connection import UNAUTHORIZED, Document
from .database import LEDGER, MARKER, Database
from .documents import Origin, from_bodies

log = logging.getLogger(__name__)

FORMAT = 3

_QUEUES, _STATE, _SPANS, _OLD_RECORDS = (f"busserver.{name}" for name in ("queues", "state", "spans", "receipts"))
_EMPTY = "busserver.empty"
_FENCE: Document = {"busserver_format_1": {"$in": []}}  # no document passes
_NO_SUCH_COLLECTION, _COLLECTION_EXISTS, _INVALID_NAME = 26, 48, 73
# The `stage` in a bus's identity.
_COPYING, _RELEASING, _DONE = 1, 2, 3
_COPIED_AT_ONCE = 2000
_ADDED_TO_A_MESSAGE = 200  # bytes on disk, for our fields and index entries
# A bus's first link is its time of birth in milliseconds, times this.
_LINKS_PER_MS = 2**20


class _Source(NamedTuple):
    """A queue in an earlier layout."""

    name: str
    collection: str
    record: Document  # from format 1's `busserver.queues`; empty if only httpmsgbus has used it
    capped_size: int


async def is_complete(db: Database) -> bool:
    return bool(await db.find(LEDGER, {"_id": IDENTITY, "stage": _DONE}))


async def mark(db: Database) -> None:
    """From then on, an earlier release refuses the bus."""
    if not await db.find(MARKER, {"_id": "format", "version": FORMAT}):
        await db.write(MARKER, [UpdateOne({"_id": "format"}, {"$max": {"version": FORMAT}}, upsert=True)])


async def httpmsgbus_queues(db: Database, collections: dict[str, Document]) -> list[str]:
    """They are capped, and have a unique index on `seq`."""
    found = []
    for name, options in collections.items():
        with suppress(Invalid):
            if options.get("capped") and check_queue(name):
                indexes = await db.indexes(name)
                if any(index["key"] == [("seq", 1)] and index.get("unique") for index in indexes):
                    found.append(name)
    return found


async def establish(bus: BusChains, show_progress: Callable[[str], None]) -> None:
    db = bus.db
    total = await _check_room(bus, await _sources(db))
    await _fence(db, _QUEUES)  # from here on, a first-release server can neither add a queue nor trim one
    sources = await _sources(db)
    progress = Progress(show_progress, f"the bus {bus.name}", total, "messages") if sources else None
    for source in sources:
        if source.record:
            await _fence(db, source.collection)
        if progress:
            progress.advance(0)
    await mark(db)
    await db.create_indexes()
    await _reach_stage(db, _COPYING if sources else _DONE)
    await bus.load()
    if progress:
        await _convert(bus, sources, progress)


async def _reach_stage(db: Database, stage: int) -> None:
    change = {"$max": {"stage": stage}, "$setOnInsert": {"first_link": now_ms() * _LINKS_PER_MS}}
    await db.write(LEDGER, [UpdateOne({"_id": IDENTITY}, change, upsert=True)])


async def _convert(bus: BusChains, sources: list[_Source], progress: Progress) -> None:
    db = bus.db
    if await db.find(LEDGER, {"_id": IDENTITY, "stage": _COPYING}):
        progress.advance(sum(chain.summary.count for chain in bus.chains.values()))
        bus.digests_own_links = False
        for source in sources:
            await _copy_queue(bus, source, progress)
        bus.digests_own_links = True
        await _copy_idempotency_records(bus)
        await _reach_stage(db, _RELEASING)
    for source in sources:
        if not source.capped_size:
            await _release(db, source.collection)
            progress.advance(0)
    for collection in (_STATE, _SPANS, _OLD_RECORDS, _EMPTY):
        await _unless(_NO_SUCH_COLLECTION, db.alter("drop", collection))
    await _reach_stage(db, _DONE)
    await bus.load()  # another server may have done the end of the copying
    progress.finish()
    await _say_what_is_left(bus, sources)


async def _sources(db: Database) -> list[_Source]:
    collections = await db.collections()
    records = {record["_id"]: record for record in await db.find(_QUEUES, {})}
    unregistered = {name: options for name, options in collections.items() if name not in records}
    sources = []
    for name in [*records, *await httpmsgbus_queues(db, unregistered)]:
        # Drivers refuse a dot at either end, or two in a row. No queue has a comma in its name.
        collection = name.replace(".", ",") if name.startswith(".") or name.endswith(".") or ".." in name else name
        options = collections.get(collection, {})
        sources.append(
            _Source(name, collection, records.get(name, {}), options["size"] if options.get("capped") else 0)
        )
    return sources


async def _check_room(bus: BusChains, sources: list[_Source]) -> int:
    """Returns how many messages there are."""
    if not sources:
        return 0
    await bus.load()
    total = needed = 0
    for source in sources:
        with suppress(OperationFailure):  # it may never have been made
            statistics = await bus.db.command("collStats", source.collection)
            count, copied = int(statistics["count"]), bus.chain(source.name).summary.count
            total += count
            if count > copied:
                needed += (int(statistics["storageSize"]) // count + _ADDED_TO_A_MESSAGE) * (count - copied)
    disk = await bus.db.command("dbStats")
    free = int(disk["fsTotalSize"] - disk["fsUsedSize"]) if disk.get("fsTotalSize") else needed  # mongos does not say
    if needed > free:
        raise Unavailable(
            f"converting the bus {bus.name} to storage format {FORMAT} needs {needed // MB + 1} MB of free space "
            f"on MongoDB's disk, and there are {free // MB} MB"
        )
    return total


async def _unless(code: int, command: Awaitable[None]) -> bool:
    """Whether the command worked. It may fail with this code."""
    try:
        await command
    except OperationFailure as error:
        if error.code != code:
            raise
        return False
    return True


async def _fence(db: Database, collection: str) -> None:
    fence = {"validator": _FENCE, "validationLevel": "strict", "validationAction": "error"}
    try:
        # Another server may remove it between any two of these.
        while not (
            await _unless(_COLLECTION_EXISTS, db.alter("create", collection, **fence))
            or (await db.collections(collection)).get(collection, {}).get("validator") == _FENCE
            or await _is_changed(db, collection, fence)
        ):
            pass
    except OperationFailure as error:
        if error.code == UNAUTHORIZED and await db.is_writable():
            raise Unavailable(
                f"to convert the bus {db.name} to storage format {FORMAT}, the server's MongoDB user needs "
                "the role dbAdmin on that database for one start"
            ) from None
        if error.code != _INVALID_NAME:  # format 1 could not make it either
            raise


async def _is_changed(db: Database, collection: str, options: Document) -> bool:
    """False if it does not exist."""
    return collection in await db.collections(collection) and await _unless(
        _NO_SUCH_COLLECTION, db.alter("collMod", collection, **options)
    )


async def _copy_queue(bus: BusChains, source: _Source, progress: Progress) -> None:
    """Format 1's state and spans cover the numbers below its `settled`. The rest is left for a checkpoint."""
    chain, checkpointed_seq = bus.chain(source.name), int(source.record.get("settled", 0))
    if chain.checkpointed == bus.base_link:
        await _copy_derived(bus, chain, source)
        await _begin_chain(bus, chain, source)
        await _copy_messages(bus, chain, source, checkpointed_seq, progress)
        entry = {"announced": source.record.get("announced", 0)}
        if chain.summary.head <= max(checkpointed_seq, chain.summary.floor) and not chain.summary.fills:
            entry["settled"] = chain.next_link  # unless another server has gone further, and has written this
        await maintenance.raise_ledger(bus, {chain: entry})
    await _copy_messages(bus, chain, source, 2**62, progress)


async def _begin_chain(bus: BusChains, chain: Chain, source: _Source) -> None:
    record, floor = source.record, int(source.record.get("floor", 0))
    if source.capped_size:  # MongoDB has trimmed it without raising the floor
        oldest = await bus.db.find(source.collection, {"seq": {"$gte": floor}}, {"seq": 1}, sort=[("seq", 1)], limit=1)
        floor = int(oldest[0]["seq"]) if oldest else floor
    empty = Summary(floor, floor, int(record.get("dropped", 0)), first_seq=floor)
    summary = replace(empty, last_arrival=int(record.get("arrival") or now_ms()), own_limit=int(source.capped_size))

    async def attempt() -> None:
        extension = Extension.of(chain)
        if extension.first_link == bus.base_link:
            extension.add_amendment(summary, bus.server)
        await bus.extend([extension])

    await bus.until_not_behind([chain], attempt)


async def _copy_messages(bus: BusChains, chain: Chain, source: _Source, stop_seq: int, progress: Progress) -> None:
    passed: Document = {}  # a condition for the numbers after the last that was looked at, and perhaps left out

    async def attempt() -> list[bytes]:
        extension = Extension.of(chain)
        if extension.before.head >= stop_seq:
            return []
        query = {"seq": {"$gte": extension.before.head, "$lt": stop_seq, **passed}}
        raw, _ = await bus.db.first_reply(source.collection, query, [("seq", 1)], _COPIED_AT_ONCE)
        documents = split_documents(raw)
        if messages := list(_messages(chain, documents)):
            extension.add_messages(messages, bus.server)
            await bus.extend([extension])
        return documents

    while documents := await bus.until_not_behind([chain], attempt):
        progress.advance(len(documents))
        passed = {"$gt": old_documents.number_of(documents[-1])}


def _messages(chain: Chain, documents: list[bytes]) -> Iterator[tuple[Message, Origin]]:
    for raw in documents:
        try:
            yield old_documents.as_message(chain.id.name, raw)
        except Invalid as error:
            log.warning("%s: message %s is not copied: %s", chain.id, old_documents.number_of(raw), error)


async def _copy_derived(bus: BusChains, chain: Chain, source: _Source) -> None:
    if not source.record:
        return
    digest = Digest()
    retained = {"queue": source.name, "seq": {"$gte": source.record["dropped"]}}
    async for state in bus.db.each(_STATE, retained):
        seq, topic, end_time = int(state["seq"]), state["topic"], state["endtime"]
        message = Message(seq, True, b"", topic, "", "", "", 0, True)
        if not state["cleared"]:
            message = from_bodies([state["message"]], [int(state["arrival"])])[0]
        # Format 1 does not say which message had the first start, so that counts as one which is gone.
        digest.put(message, TopicTimes(seq, end_time, state["starttime"] or NO_START, -1, end_time, seq))
        if digest.size > 4 * MB:
            await topics.write(bus, {chain: (digest, bus.base_link)})
            digest = Digest()
    await topics.write(bus, {chain: (digest, bus.base_link)})
    spans = {
        int(span["seq"]): Span(int(span["arrival"]), span["earliest"], span["latest"], span["latest_start"])
        async for span in bus.db.each(_SPANS, {"queue": source.name})
    }
    await maintenance.write_spans(bus, {chain: spans})


async def _copy_idempotency_records(bus: BusChains) -> None:
    stored: idempotency.Stored = {}
    async for record in bus.db.each(_OLD_RECORDS, {}):
        parts = idempotency.Parts(record["_id"]["queue"], 0, record["done"], record.get("first") or 0)
        stored.setdefault(record["_id"]["key"], []).append(parts)
        if len(stored) == _COPIED_AT_ONCE:
            await idempotency.write(bus, stored)
            stored = {}
    await idempotency.write(bus, stored)


async def _release(db: Database, collection: str) -> None:
    """In one step, so that it is never without its fence. It then lacks the index that a first-release
    server's reads name, so these fail, and do not pass over the messages as if they were a hole."""
    with suppress(OperationFailure):
        if len(await db.indexes(collection)) <= 1:
            return
    while True:
        await _fence(db, _EMPTY)
        if await _unless(_NO_SUCH_COLLECTION, db.rename_over(_EMPTY, collection)):  # another server may have taken it
            return


async def _is_copied_whole(bus: BusChains, source: _Source) -> bool:
    summary = bus.chain(source.name).summary
    pipeline: list[Document] = [{"$match": {"seq": {"$not": {"$gte": 0, "$lt": summary.floor}}}}, {"$count": "count"}]
    return bool(sum(row["count"] for row in await bus.db.aggregate(source.collection, pipeline)) <= summary.count)


async def _say_what_is_left(bus: BusChains, sources: list[_Source]) -> None:
    def removal(condition: Document) -> str:
        script = f"db.getCollectionInfos({json.dumps(condition)}).forEach(c => db.getCollection(c.name).drop())"
        return shlex.join(["mongosh", bus.name, "--eval", script])

    capped = {name for name, options in (await bus.db.collections()).items() if options.get("capped")}
    copied = {source.collection for source in sources if source.capped_size and await _is_copied_whole(bus, source)}
    if others := sorted(capped - copied):
        log.warning("these capped collections in %s are not copied, or not whole: %s", bus.name, json.dumps(others))
    if copied:
        log.warning(
            "httpmsgbus's collections in %s are copied, and no longer used. To remove those that are copied whole: %s",
            bus.name,
            removal({"options.capped": True} | ({"name": {"$nin": others}} if others else {})),
        )
    if any(not source.capped_size for source in sources):
        fenced = {"options.validator.busserver_format_1": {"$exists": True}, "options.capped": {"$ne": True}}
        log.warning(
            "format 1's collections in %s are now empty, and keep first-release servers from writing. "
            "Once none of those is running, remove them: %s",
            bus.name,
            removal(fenced | {"name": {"$ne": _QUEUES}}),
        )
