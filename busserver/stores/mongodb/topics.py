"""Topics' state: a document for each topic in `busserver.topics`, together with the chain's digest.

`latest` is the topic's latest message, and `times` its `TopicTimes` as of a link. Each is written with
`$max`, which compares their first fields, so a late write loses to a newer one.

A tombstone's document is deleted in the end, and a late write must not bring the old value back. So
a write never creates a document. A blank one is made first, with a random `birth`. The ledger then
shows whether anyone has checkpointed further, and the write is only for the document with that `birth`.
"""

import os
from collections.abc import Collection, Mapping

import bson
from msgspec.structs import astuple
from pymongo import DeleteMany, UpdateOne

from busserver.core.errors import Unavailable
from busserver.core.messages.message import Message
from busserver.core.storage.store import LISTED_TOPICS, Page, Times
from busserver.core.storage.summary import Summary
from busserver.core.tasks import paced, slices
from busserver.stores.digest import Digest, TopicTimes

from .bus import RANGES_AT_ONCE, BusChains
from .chain import Chain
from .connection import Document
from .database import TOPICS
from .documents import from_bodies
from .reading import digest_all

_LONGEST_PAGE = 2048
_NAMES_AT_ONCE = 10_000
_WRITTEN_AT_ONCE = 1000
_WITHOUT_MESSAGE = {"latest.message": 0}
_BLANK = {"seq": -1, "cleared": True}


def _id(chain: Chain, topic: str) -> str:
    return f"{chain.id.name}/{topic}"


def _with_state(chain: Chain, start_seq: int = 0) -> Document:
    lowest = max(start_seq, chain.summary.dropped)
    return {"queue": chain.id.name, "latest.cleared": False, "latest.seq": {"$gte": lowest}}


def _message(document: Document) -> Message:
    latest = document["latest"]
    if latest["cleared"]:
        return Message(int(latest["seq"]), True, b"", document["_id"].partition("/")[2], "", "", "", 0, True)
    return from_bodies([latest["message"]], [int(latest["arrival"])])[0]


def _times(document: Document) -> TopicTimes:
    last_seq, last_end_time, start_time, start_seq, end_time, end_seq = document["times"]["range"]
    return TopicTimes(int(last_seq), last_end_time, start_time, int(start_seq), end_time, int(end_seq))


async def _digests(bus: BusChains, chains: Collection[Chain]) -> dict[Chain, Digest]:
    """Copies that a checkpoint does not change. Each topic in them is at least as new as its document."""
    await digest_all(bus, chains)
    digests = {chain: chain.digest.copy() for chain in chains}
    for chain in [chain for chain in chains if chain.digest_has_fills]:
        digest = digests[chain]
        for topics in slices(list(digest.latest), _WRITTEN_AT_ONCE):
            for document in await bus.db.find(TOPICS, {"_id": {"$in": [_id(chain, topic) for topic in topics]}}):
                message = _message(document)
                if message.seq > digest.latest[message.topic].seq:
                    digest.latest[message.topic] = message
    return digests


async def state(bus: BusChains, chain: Chain, topic: str) -> Message | None:
    await digest_all(bus, [chain])
    candidates = [chain.digest.latest[topic]] if topic in chain.digest.latest else []
    if not candidates or chain.digest_has_fills:
        candidates += map(_message, await bus.db.find(TOPICS, {"_id": _id(chain, topic)}))
    message = max(candidates, key=lambda each: each.seq, default=None)
    return message if message and not message.tombstone and message.seq >= chain.summary.dropped else None


async def states(bus: BusChains, chain: Chain, start_seq: int, stop_seq: int, size: int) -> Page:
    digest = (await _digests(bus, [chain]))[chain]
    query = _with_state(chain, start_seq)
    query["latest.seq"]["$lt"] = stop_seq
    # A queue that retention has emptied does not tell how large its states are.
    length = max(1, min(_LONGEST_PAGE, size // max(chain.summary.average_size, 512)))
    raw, cut_short = await bus.db.first_reply(TOPICS, query, [("latest.seq", 1)], length)
    messages = list(map(_message, bson.decode_all(raw)))
    page_stop_seq = messages[-1].seq + 1 if cut_short or len(messages) == length else stop_seq
    return digest.states(Page(messages, page_stop_seq), start_seq, size)


async def with_new(bus: BusChains, asked: Mapping[Chain, Collection[str]]) -> set[str]:
    await digest_all(bus, asked)
    latest: dict[str, tuple[int, bool]] = {}  # by `_id`: the number of the topic's latest, and whether that cleared it
    unsure = []
    for chain, topics in asked.items():
        for topic in topics:
            if message := chain.digest.latest.get(topic):
                latest[_id(chain, topic)] = (message.seq, message.tombstone)
            if not message or chain.digest_has_fills:
                unsure.append(_id(chain, topic))
    for ids in slices(unsure, _NAMES_AT_ONCE):
        for document in await bus.db.find(TOPICS, {"_id": {"$in": ids}}, _WITHOUT_MESSAGE):
            written = (document["latest"]["seq"], document["latest"]["cleared"])
            latest[document["_id"]] = max(written, latest.get(document["_id"], written))

    def has_state(chain: Chain, topic: str) -> bool:
        seq, is_cleared = latest.get(_id(chain, topic), (-1, True))
        return not is_cleared and seq >= chain.summary.dropped

    return {chain.id.name for chain, topics in asked.items() if not all(has_state(chain, each) for each in topics)}


async def count(bus: BusChains, adding: Mapping[Chain, Collection[str]]) -> dict[str, int]:
    digests = await _digests(bus, adding)
    counts = {chain.id.name: len(digest.topics_with_state(adding[chain])) for chain, digest in digests.items()}
    for chains in slices(adding, RANGES_AT_ONCE):
        pipeline: list[Document] = [
            {"$match": {"$or": list(map(_with_state, chains))}},
            {"$group": {"_id": "$queue", "count": {"$sum": 1}}},
        ]
        for row in await bus.db.aggregate(TOPICS, pipeline):
            counts[row["_id"]] += row["count"]
    counted = (_id(chain, topic) for chain, digest in digests.items() for topic in {*digest.latest, *adding[chain]})
    for ids in slices(counted, _NAMES_AT_ONCE):
        for document in await bus.db.find(TOPICS, {"_id": {"$in": ids}}, _WITHOUT_MESSAGE):
            latest, queue = document["latest"], document["queue"]
            counts[queue] -= not latest["cleared"] and latest["seq"] >= bus.chain(queue).summary.dropped
    return counts


async def most(bus: BusChains, chains: Collection[Chain]) -> dict[str, int]:
    await digest_all(bus, chains)
    counts = {chain.id.name: len(chain.digest.latest) for chain in chains}
    pipeline: list[Document] = [
        {"$match": {"queue": {"$in": list(counts)}}},
        {"$group": {"_id": "$queue", "count": {"$sum": 1}}},
    ]
    for row in await bus.db.aggregate(TOPICS, pipeline):
        counts[row["_id"]] += row["count"]
    return counts


async def listed(bus: BusChains, chains: Collection[Chain]) -> dict[str, dict[str, Times]]:
    digests = await _digests(bus, chains)
    with_state: dict[str, dict[str, TopicTimes]] = {chain.id.name: {} for chain in chains}
    cleared: dict[str, dict[str, TopicTimes]] = {name: {} for name in with_state}
    query = {"queue": {"$in": list(with_state)}, "latest.seq": {"$gte": 0}}  # not the blank ones
    newest_first = [("queue", -1), ("latest.cleared", -1), ("latest.seq", -1)]
    async for document in bus.db.each(TOPICS, query, {"times.range": 1, "latest.cleared": 1}, newest_first):
        queue, _, topic = document["_id"].partition("/")
        found, times = (cleared if document["latest"]["cleared"] else with_state)[queue], _times(document)
        if len(found) < LISTED_TOPICS and times.last_seq >= bus.chain(queue).summary.dropped:
            found[topic] = times
    return {
        chain.id.name: digest.listed_topics(with_state[chain.id.name], cleared[chain.id.name], chain.summary)
        async for chain, digest in paced(digests.items())
    }


async def write(bus: BusChains, digests: Mapping[Chain, tuple[Digest, int]]) -> None:
    """Each digest covers its chain up to the link that it comes with."""
    topics = ((chain, topic) for chain, (digest, _) in digests.items() for topic in digest.latest)
    for some in slices(topics, _WRITTEN_AT_ONCE):
        documents = await _documents_for(bus, some)
        await bus.check_ledger({chain for chain, _ in some})
        updates = []
        for chain, topic in some:
            digest, link = digests[chain]
            if chain.checkpointed <= link:
                updates.append(_update(documents[_id(chain, topic)], chain.summary, digest, topic, link))
        if await bus.db.write(TOPICS, updates) < len(updates):
            raise Unavailable("another server removed a topic's document while this one was writing it")


async def _documents_for(bus: BusChains, topics: list[tuple[Chain, str]]) -> dict[str, Document]:
    """Without their messages. Those that are missing are made, blank."""
    documents: dict[str, Document] = {}
    missing = {_id(chain, topic): chain.id.name for chain, topic in topics}
    while True:
        for document in await bus.db.find(TOPICS, {"_id": {"$in": list(missing)}}, _WITHOUT_MESSAGE):
            documents[document["_id"]] = document
            del missing[document["_id"]]
        if not missing:
            return documents
        blanks = ((id, {"queue": queue, "birth": os.urandom(8), "latest": _BLANK}) for id, queue in missing.items())
        await bus.db.write(TOPICS, [UpdateOne({"_id": id}, {"$setOnInsert": each}, upsert=True) for id, each in blanks])


def _update(document: Document, queue: Summary, digest: Digest, topic: str, link: int) -> UpdateOne:
    message, times = digest.latest[topic], digest.times[topic]
    if "times" in document:
        times = _times(document).then(times, queue)
    latest: Document = {"seq": message.seq, "cleared": message.tombstone}
    if not message.tombstone:
        latest |= {"arrival": message.arrival, "message": message.bson()}
    newer = {"latest": latest, "times": {"link": link, "range": list(astuple(times))}}
    return UpdateOne({"_id": document["_id"], "birth": document["birth"]}, {"$max": newer})


def deletions(chain: Chain, checkpointed: Summary) -> list[DeleteMany]:
    """Of the documents that a checkpointed summary makes needless. Below its floor no hole can be filled any more."""
    before, name, deletions = chain.swept_as_of, chain.id.name, []
    if checkpointed.floor > before.floor:
        deletions.append(DeleteMany({"queue": name, "latest.cleared": True, "latest.seq": {"$lt": checkpointed.floor}}))
    if checkpointed.dropped > before.dropped:
        deletions.append(
            DeleteMany({"queue": name, "latest.cleared": False, "latest.seq": {"$lt": checkpointed.dropped}})
        )
    return deletions
