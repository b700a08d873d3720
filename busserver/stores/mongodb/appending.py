"""Inserting one queue's share of a commit.

Insert, in order, at the head that this server knows. After any error, read what is committed,
strike off our own messages, and go on with the rest. A first try that lands late can only succeed
at the place where it was aimed, so it cannot double a message.
"""

import asyncio
import os
import random
import time
from collections.abc import Iterator
from dataclasses import dataclass

from bson.raw_bson import RawBSONDocument
from pymongo.errors import BulkWriteError, ConnectionFailure, OperationFailure, PyMongoError

from ...core.errors import Unavailable
from ...core.limits import MB
from ...core.message import Message
from ...core.numbering import Numbering, wanted_numbers
from ...core.store import Batch, Change
from ...core.times import now_ms
from . import receipts, settling
from .connection import Connection, Session
from .documents import to_document
from .log import QUEUES, Log
from .receipts import Progress
from .trimming import SWEEP_DELAY

SERVER_ID = random.SystemRandom().randrange(1, 2**63)

_PATIENCE = 10.0
_DUPLICATE_KEY = 11000
_INSERT_SIZE, _INSERT_COUNT = 16 * MB, 50_000


@dataclass(slots=True)
class _Request:
    batch: Batch
    tag: bytes
    progress: Progress = Progress()

    def rest(self) -> Batch:
        return self.batch._replace(drafts=self.batch.drafts[self.progress.done :])


class Append:
    def __init__(self, connection: Connection, log: Log, batches: list[Batch]) -> None:
        self._connection = connection
        self._log = log
        self._requests = [_Request(batch, batch.key or os.urandom(16)) for batch in batches]
        self._doubt: int | None = None  # the lowest number of a try that may have stored something
        self._filled: set[int] = set()

    async def run(self) -> list[int]:
        deadline = time.monotonic() + _PATIENCE
        behind = False
        while True:
            try:
                async with self._connection.session() as session:
                    if behind:
                        await self._log.read_head(session)
                    return await self._try(session)
            except PyMongoError as error:
                behind, lost_race = True, _lost_race(error)
                if time.monotonic() > deadline or not (lost_race or _may_pass(error)):
                    raise
                if not lost_race:
                    await asyncio.sleep(0.1)

    async def _try(self, session: Session) -> list[int]:
        log = self._log
        # What is looked up from here on includes everything below this head.
        head, verified = log.head, log.verified or 0
        await self._strike_off(session)
        numbering = await self._numbering(head, session)
        documents, firsts, repeats = self._documents(numbering)
        if documents:
            started, doubt = time.monotonic(), self._doubt
            lowest = min(message.seq for message in numbering.placed)
            self._doubt = lowest if doubt is None else min(doubt, lowest)
            for index, some in enumerate(_inserts(documents)):
                try:
                    await log.collection.insert_many(some, session=session)
                except BulkWriteError as error:
                    if _lost_race(error) and not index and not error.details["nInserted"]:
                        self._doubt = doubt
                    raise
            if self._connection.replicated and time.monotonic() - verified > SWEEP_DELAY / 2:
                await self._check_floor(lowest, session)
            if numbering.head > head:
                log.verified = started
        await self._finish(numbering, repeats, session)
        return firsts

    async def _check_floor(self, lowest: int, session: Session) -> None:
        """A server that was far behind can insert where retention has been already, and no reader will look."""
        await self._log.reload(session)
        if self._log.record.floor > lowest:
            raise Unavailable("retention passed these messages while they were being stored")

    async def _strike_off(self, session: Session) -> None:
        found = {}
        if keys := [request.tag for request in self._requests if request.batch.key]:
            found = await receipts.of_keys(self._log, keys, session)
        if self._doubt is not None:
            tags = [request.tag for request in self._requests if not request.batch.key]
            found |= await receipts.of_tries(self._log, tags, self._doubt, session)
            await self._check_floor(self._doubt, session)
        for request in self._requests:
            request.progress = found.get(request.tag, request.progress)

    async def _numbering(self, head: int, session: Session) -> Numbering:
        log, taken = self._log, []
        if wanted := wanted_numbers((request.rest() for request in self._requests), log.record.floor, head):
            taken = [message async for messages in log.numbered(wanted, session) for message in messages]
            await log.reload(session)
            # Those that are taken count too: a crash may have come between an earlier fill and its settling.
            self._filled |= wanted
        return Numbering(head, log.record.floor, taken, now_ms())

    def _documents(self, numbering: Numbering) -> tuple[list[RawBSONDocument], list[int], list[tuple[bytes, Progress]]]:
        """What to insert; each request's first number; and receipts for keyed requests that leave too little trace."""
        entries: list[tuple[Message, int, bool, bytes, int]] = []
        firsts, repeats = [], []
        for request in self._requests:
            (done, first), drafts, keyed = request.progress, request.batch.drafts, bool(request.batch.key)
            before = len(entries)
            for part in range(done, len(drafts)):
                head = numbering.head
                seq = numbering.place(drafts[part])
                first = first if part else seq
                if len(numbering.placed) > len(entries):
                    entries.append((numbering.placed[-1], head if seq >= head else -1 - seq, keyed, request.tag, part))
            firsts.append(drafts[0].seq or 0 if first is None else first)
            if keyed and len(entries) - before < len(drafts) - done:
                repeats.append((request.tag, Progress(len(drafts), firsts[-1])))
        self._filled.update(message.seq for message, claim, *_ in entries if claim < 0)
        last = numbering.head - 1
        return [to_document(*entry, SERVER_ID if entry[0].seq == last else 0) for entry in entries], firsts, repeats

    async def _finish(self, numbering: Numbering, repeats: list[tuple[bytes, Progress]], session: Session) -> None:
        log, change = self._log, numbering.change(self._log.id)
        if any(request.progress.done for request in self._requests) or len(numbering.placed) == 0:
            # These were seen, not acknowledged. A write behind them makes sure that they are in the journal.
            await log.db[QUEUES].update_one({"_id": log.id.name}, {"$set": {"flushed": now_ms()}}, session=session)
            await log.read_head(session)
            if self._filled:
                log.report(Change(log.id, log.head, filled=min(self._filled)))
        log.unsettled_size += sum([len(message.body) for message in numbering.placed])
        log.report(change)
        await receipts.write(log, repeats, session)
        if self._filled:
            new = [message for message in numbering.placed if message.seq < numbering.base]
            await settling.settle_fills(log, self._filled, new, session)
        if log.record.capped:  # MongoDB deletes from it without asking
            await receipts.keep(log, numbering.base, numbering.head, session)
            await settling.settle(log, session)


def _inserts(documents: list[RawBSONDocument]) -> Iterator[list[RawBSONDocument]]:
    """Each fits one command. pymongo would split a larger insert itself, and go on to the next part
    after a write concern error; a failover could then take back the first part and keep the second."""
    first = size = 0
    for index, document in enumerate(documents):
        size += len(document.raw)
        if size > _INSERT_SIZE or index - first >= _INSERT_COUNT:
            yield documents[first:index]
            first, size = index, len(document.raw)
    yield documents[first:]


def _lost_race(error: PyMongoError) -> bool:
    return (
        isinstance(error, BulkWriteError)
        and not error.details["writeConcernErrors"]
        and all(failure["code"] == _DUPLICATE_KEY for failure in error.details["writeErrors"])
    )


def _may_pass(error: PyMongoError) -> bool:
    if isinstance(error, BulkWriteError):
        return bool(error.details["writeConcernErrors"])
    return isinstance(error, ConnectionFailure) or (isinstance(error, OperationFailure) and error.timeout)
