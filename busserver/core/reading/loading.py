"""Reading runs from the store: readers that ask for the same run share a read, and reads go to the store in bulk."""

import asyncio
from typing import NamedTuple
from weakref import WeakValueDictionary

from busserver.core.limits import MB
from busserver.core.names import QueueId
from busserver.core.storage.store import Bounds, LogReader, Read
from busserver.core.tasks import detached

from .run import Run

_BULK_SIZE = 2 * MB
_BULK_READS = 200


class RunKey(NamedTuple):
    """Runs with equal keys can stand in for each other."""

    queue: QueueId
    fills: int  # a run that was made before a hole was filled may lack a message
    start_seq: int
    bounds: Bounds | None  # None for a run that is made from memory


class _Bulk:
    """The reads in one bus that are asked for in one turn of the event loop."""

    def __init__(self) -> None:
        self.reads: dict[RunKey, Read] = {}
        self.size = 0
        self.runs: asyncio.Task[dict[RunKey, Run]]


class Loader:
    """The hub makes one for all its queues."""

    def __init__(self, store: LogReader) -> None:
        self.in_use: WeakValueDictionary[RunKey, Run] = WeakValueDictionary()  # for as long as any reader holds it
        self._store = store
        self._gathering: dict[str, _Bulk] = {}  # by bus
        self._under_way: dict[RunKey, _Bulk] = {}

    async def load(self, key: RunKey, read: Read) -> Run:
        if (run := self.in_use.get(key)) is not None:
            return run
        bulk = self._under_way.get(key) or self._join_bulk(key, read)
        return (await asyncio.shield(bulk.runs))[key]

    def _join_bulk(self, key: RunKey, read: Read) -> _Bulk:
        bus = key.queue.bus
        bulk = self._gathering.get(bus)
        if bulk is None or bulk.size >= _BULK_SIZE or len(bulk.reads) >= _BULK_READS:
            bulk = self._gathering[bus] = _Bulk()
            bulk.runs = detached(self._read(bus, bulk))
        bulk.reads[key] = read
        bulk.size += read.size
        self._under_way[key] = bulk
        return bulk

    async def _read(self, bus: str, bulk: _Bulk) -> dict[RunKey, Run]:
        if self._gathering.get(bus) is bulk:
            del self._gathering[bus]
        try:
            pages = await self._store.read(bus, list(bulk.reads.values()))
        finally:
            for key in bulk.reads:
                del self._under_way[key]
        runs = {
            key: Run(page.messages, key.start_seq, page.stop_seq) for key, page in zip(bulk.reads, pages, strict=True)
        }
        self.in_use.update(runs)
        return runs
