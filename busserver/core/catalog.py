"""Which buses and queues exist, and whether one more may."""

import asyncio

from .errors import Invalid, quoted
from .limits import Limits
from .names import QueueId
from .store import Store


class Catalog:
    """Names are read from the store when a queue is first created, and kept up to date from then on."""

    def __init__(self, store: Store, limits: Limits) -> None:
        self._store = store
        self._limits = limits
        self._queues: dict[str, set[str]] = {}
        self._lock = asyncio.Lock()

    def note(self, queue: QueueId, exists: bool) -> None:
        if queue.announced and (names := self._queues.get(queue.bus)) is not None:
            (names.add if exists else names.discard)(queue.name)

    async def reserve(self, bus: str, queues: list[QueueId]) -> None:
        """Count these queues in, or refuse them all."""
        async with self._lock:
            known = self._queues.get(bus)
            if known is None:
                await self._check_bus(bus)
                known = {name for name in await self._store.queues(bus) if QueueId(bus, name).announced}
            new = {queue.name for queue in queues if queue.announced} - known
            if new and len(known) + len(new) > self._limits.max_queues:
                raise Invalid(f"queue {quoted(min(new))}: a bus holds at most {self._limits.max_queues} (max_queues)")
            for queue in queues:
                await self._store.check_name(queue)
            known |= new
            self._queues[bus] = known

    async def _check_bus(self, bus: str) -> None:
        buses = {*await self._store.buses(), *self._queues}
        if bus in buses:
            return
        if twin := next((name for name in buses if name.lower() == bus.lower()), None):
            raise Invalid(f"bus {quoted(bus)}: it differs only in case from the bus {quoted(twin)}")
        if len(buses) >= self._limits.max_buses:
            raise Invalid(f"bus {quoted(bus)}: the server holds at most {self._limits.max_buses} (max_buses)")
