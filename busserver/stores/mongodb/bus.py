"""One bus: its queues' chains, how this server learns of their links, and how it adds to them."""

import asyncio
import logging
import os
from collections.abc import Awaitable, Callable, Collection, Iterator
from typing import TypeVar
from weakref import WeakValueDictionary

import msgspec
from bson.raw_bson import RawBSONDocument
from pymongo import UpdateOne
from pymongo.errors import BulkWriteError, ConnectionFailure, OperationFailure, PyMongoError

from busserver.core.errors import Unavailable
from busserver.core.limits import MB
from busserver.core.messages.message import Message
from busserver.core.names import QueueId
from busserver.core.storage.store import Change, Listener
from busserver.core.storage.summary import Summary
from busserver.core.tasks import slices
from busserver.stores.repeats import Repeats

from .chain import Chain, split_id
from .connection import Document
from .database import LEDGER, MARKER, MESSAGES, Database
from .documents import Origin, amendment_document, message_document, unpack_summary

log = logging.getLogger(__name__)

T = TypeVar("T")

# The `_id` of the bus's own document in the ledger. No queue has this name.
IDENTITY = "/"

_DIGESTED_AT_ONCE = 20_000
_PATIENCE = 10.0
_DUPLICATE_KEY = 11000
_INSERT_SIZE, _INSERT_COUNT = 16 * MB, 10_000
_NAMES_AT_ONCE = 25_000
RANGES_AT_ONCE = 1000


class Behind(Exception):
    """This server did not know a chain's last link."""

    def __init__(self, may_have_stored: bool) -> None:
        self.may_have_stored = may_have_stored


class Extension(msgspec.Struct, gc=False):
    """The links that one insert is to add to one chain. It starts from the chain as it is when this is made."""

    chain: Chain
    first_link: int
    before: Summary
    summary: Summary  # after the links so far
    documents: list[RawBSONDocument]
    messages: list[Message]
    renumbered: int = 0

    @classmethod
    def of(cls, chain: Chain) -> "Extension":
        return cls(chain, chain.next_link, chain.summary, chain.summary, [], [])

    @property
    def next_link(self) -> int:
        return self.first_link + len(self.documents)

    def add_messages(self, messages: list[tuple[Message, Origin]], server: int) -> None:
        """They are in order of number, so that no reader meets a hole that the same insert fills."""
        summary, last = self.summary, messages[-1][0]
        for link, (message, origin) in enumerate(messages, self.next_link):
            summary = summary.adding((message,), len(message.bson()))
            by = server if message is last else 0
            self.documents.append(message_document(self.chain.link_id(link), message, origin, summary, by))
            self.messages.append(message)
        self.summary = summary

    def add_amendment(self, summary: Summary, server: int) -> None:
        self.documents.append(amendment_document(self.chain.link_id(self.next_link), summary, server))
        self.summary = summary


class BusChains:
    """One bus's database, and the chain of each of its queues.

    `OpenBuses` makes one when it finds or creates the database, and keeps it until the store is closed.
    """

    def __init__(self, db: Database) -> None:
        self.db = db
        self.name = db.name
        self.server = db.connection.server_id
        self.clock = db.connection.clock
        self.is_writable = True
        # Where this database's chains begin; 0 while it has no identity. One that is dropped by hand and made
        # again gets a higher number, so that whatever a server still inserts for the old one is a stale write.
        self.base_link = 0
        self.chains: dict[str, Chain] = {}
        self.unmaintained: dict[Chain, None] = {}  # an ordered set of those that maintenance has yet to see to
        self.unsure: set[Chain] = set()  # those that an insert which ended in doubt may have added to
        self.digests_own_links = True  # off while the digests take too much memory
        self.repeats = Repeats()
        self._listener: Listener = lambda changes: None
        self._without_links: WeakValueDictionary[str, Chain] = WeakValueDictionary()
        self._inserting = asyncio.Lock()  # this server's own inserts would only get in each other's way

    def report_to(self, listener: Listener) -> None:
        self._listener = listener
        listener([Change(chain.id, chain.summary, by_another_server=True) for chain in self.chains.values()])

    def chain(self, name: str) -> Chain:
        chain = self.chains.get(name) or self._without_links.get(name)
        if chain is None:
            chain = self._without_links[name] = Chain(QueueId(self.name, name), self.base_link)
        return chain

    # Learning what is committed.

    async def load(self) -> None:
        """Catch up with every queue."""
        in_ledger = await self._read_ledger({})
        await self._read_last_links({*in_ledger, *map(self.chain, await self._names_with_messages())})

    async def load_new_queues(self) -> None:
        names = await self._names_with_messages()
        await self.refresh([chain for chain in map(self.chain, names) if not chain.summary.exists])

    async def _names_with_messages(self) -> set[str]:
        return {row["_id"] for row in await self.db.aggregate(MESSAGES, [{"$group": {"_id": "$queue"}}])} - {None}

    async def refresh(self, chains: Collection[Chain]) -> None:
        """Catch up with these queues. Most have not moved, which asking for their next links shows cheaply."""
        moved: list[Chain] = []
        for some in slices(chains, _NAMES_AT_ONCE):
            ids = [chain.link_id(chain.next_link) for chain in some]
            found = await self.db.find(MESSAGES, {"_id": {"$in": ids}}, {"_id": 1})
            moved += [self.chain(split_id(link["_id"])[0]) for link in found]
        await self.check_ledger(chains, moved)

    async def check_ledger(self, chains: Collection[Chain], moved: Collection[Chain] = ()) -> None:
        """Call this after reading or inserting any of these queues' links.

        Afterwards each chain's `swept` tells which of those links were stale writes, and the core has heard of
        every floor that explains a missing one.
        """
        base_link = self.base_link
        for some in slices(chains, _NAMES_AT_ONCE):
            await self._read_ledger({"_id": {"$in": [IDENTITY, *[chain.id.name for chain in some]]}})
        if self.base_link != base_link:
            await self.load()
        await self._read_last_links({*moved, *[chain for chain in chains if chain.checkpointed > chain.next_link]})

    async def _read_ledger(self, query: Document) -> list[Chain]:
        base_link = self.base_link
        entries = {entry["_id"]: entry for entry in await self.db.find(LEDGER, query)}
        identity = entries.pop(IDENTITY, None)
        if self.base_link == base_link:  # otherwise a later read has overtaken this one
            self._take_identity(identity)
        chains = list(map(self.chain, entries))
        for chain in chains:
            chain.take_ledger(entries[chain.id.name])
        return chains

    def _take_identity(self, identity: Document | None) -> None:
        base_link = int(identity["first_link"]) if identity else 0
        if base_link == self.base_link:
            return
        if self.base_link:
            log.warning("the database of the bus %s has been dropped; the bus starts afresh", self.name)
        self.base_link, changes = base_link, []
        for chain in [*self.chains.values(), *self._without_links.values()]:
            if base_link and chain.next_link > base_link:  # the feed has told of its new links already
                chain.take_ledger({"settled": base_link, "swept": base_link})
                continue
            chain.start_at(base_link)
            self.unmaintained.pop(chain, None)
            if chain.summary.exists:
                chain.summary = chain.summary.after_drop()
                changes.append(Change(chain.id, chain.summary))
        self._listener(changes)

    async def _read_last_links(self, chains: Collection[Chain]) -> None:
        """A stale write always has a true link after it, so the last is a true one."""
        last_of_each = {
            "_id": {"$arrayElemAt": [{"$split": ["$_id", "/"]}, 0]},
            "last": {"$max": {"id": "$_id", "summary": "$_summary"}},
        }
        for some in slices(chains if self.base_link else (), RANGES_AT_ONCE):
            ranges = [chain.links(max(chain.next_link, chain.checkpointed - 1)) for chain in some]
            rows = await self.db.aggregate(MESSAGES, [{"$match": {"$or": ranges}}, {"$group": last_of_each}])
            if rows and self.is_writable and not self.db.connection.replicated:
                await self.flush()  # a standalone mongod shows what its journal does not have yet
            self.learn([(row["last"]["id"], unpack_summary(row["last"]["summary"]), None) for row in rows])

    async def flush(self) -> None:
        """A write, and so a wait until all earlier ones are as safe as an acknowledged message."""
        await self.db.write(MARKER, [UpdateOne({"_id": "format"}, {"$set": {"probed": os.urandom(8)}})])

    def learn(self, links: list[tuple[str, Summary, Message | None]]) -> None:
        """Take in committed links that others have added: each one's id, summary and, if at hand, message."""
        changes = []
        for id, summary, message in links:
            name, link = split_id(id)
            chain = self.chain(name)
            if link >= chain.next_link:
                follows = link == chain.next_link and message is not None and message.seq >= chain.summary.head
                self._advance(chain, link + 1, summary)
                changes.append(Change(chain.id, summary, [message] if message and follows else None, 0, True))
        self._listener(changes)

    def _advance(self, chain: Chain, next_link: int, summary: Summary) -> None:
        self.chains[chain.id.name] = chain
        if chain not in self.unmaintained:
            self.unmaintained[chain] = None
            chain.restart_maintenance_delay(self.clock.now())
            chain.unmaintained_link = next_link
        chain.advance(next_link, summary)

    # Adding links.

    async def until_not_behind(self, chains: Collection[Chain], attempt: Callable[[], Awaitable[T]]) -> T:
        """Try, catch up, and try again, also after the errors of a failover."""
        deadline, behind = self.clock.now() + _PATIENCE, False
        while True:
            try:
                async with self._inserting:
                    if behind:
                        await self.refresh(chains)
                    if not self.base_link:
                        raise Unavailable(f"the database of the bus {self.name} has been dropped; try again")
                    return await attempt()
            except Behind:
                if self.clock.now() > deadline:
                    raise Unavailable("other servers kept getting to these queues first") from None
            except PyMongoError as error:
                if self.clock.now() > deadline or not _may_pass(error):
                    raise
                await self.clock.sleep(0.1)
            behind = True

    async def extend(self, extensions: list[Extension]) -> None:
        """One ordered insert. It raises `Behind`, or returns once the links are committed and the core knows."""
        extensions = [extension for extension in extensions if extension.documents]
        for index, some in enumerate(_inserts([each for extension in extensions for each in extension.documents])):
            try:
                await self.db.insert(MESSAGES, some)
            except BulkWriteError as error:
                if _lost_race(error):
                    raise Behind(may_have_stored=bool(index or error.details["nInserted"])) from None
                raise
        await self.check_ledger([extension.chain for extension in extensions])
        if not self.base_link or any([each.chain.swept > each.first_link for each in extensions]):  # noqa: C419
            raise Behind(may_have_stored=True)
        self._listener([self._adopt(each) for each in extensions if each.next_link > each.chain.next_link])

    def _adopt(self, extension: Extension) -> Change:
        chain, summary = extension.chain, extension.summary
        follows = chain.next_link == extension.first_link
        self._advance(chain, extension.next_link, summary)
        chain.is_ours = True
        is_quick = len(extension.messages) <= _DIGESTED_AT_ONCE  # more are read back later, a part at a time
        if chain.digested == extension.first_link and self.digests_own_links and is_quick:
            chain.add_to_digest(extension.messages, extension.next_link, summary.fills != extension.before.fills)
        return Change(chain.id, summary, extension.messages if follows else None, extension.renumbered)


def _inserts(documents: list[RawBSONDocument]) -> Iterator[list[RawBSONDocument]]:
    """Each fits one command. pymongo would split a larger insert itself, and go on to the next part
    after a write concern error; a failover could then take back the first part and keep the second."""
    first_index = size = 0
    for index, document in enumerate(documents):
        size += len(document.raw)
        if (size > _INSERT_SIZE and index > first_index) or index - first_index >= _INSERT_COUNT:
            yield documents[first_index:index]
            first_index, size = index, len(document.raw)
    if documents:
        yield documents[first_index:]


def _lost_race(error: BulkWriteError) -> bool:
    details = error.details
    return not details["writeConcernErrors"] and all(each["code"] == _DUPLICATE_KEY for each in details["writeErrors"])


def _may_pass(error: PyMongoError) -> bool:
    if isinstance(error, BulkWriteError):
        return bool(error.details["writeConcernErrors"])
    return isinstance(error, ConnectionFailure) or (isinstance(error, OperationFailure) and error.timeout)
