"""`/backup`, and when the last one was made."""

from contextlib import suppress

from busserver.backup.blocks import FIRST_LINE, BlockWriter
from busserver.backup.saving import backup_of
from busserver.core.buses import Buses
from busserver.core.errors import NotFound, Refusal
from busserver.core.messages.message import server_draft
from busserver.core.names import INTERNAL
from busserver.core.reading.reader import Reader
from busserver.core.tasks import paced
from busserver.core.threads import in_thread
from busserver.web.declaring import Answer, Need, operation
from busserver.web.following import Following
from busserver.web.schemas import ANYTHING, flag

_MEDIA = "application/vnd.busserver.backup"
# It gets a message whenever a backup of its bus is complete, so that the time outlives a restart.
_BACKUPS = INTERNAL + "backups"


def last_backup(buses: Buses) -> int:
    """In Unix seconds: of the bus whose last is the oldest, among those that have had one. 0 if none has."""
    queues = [buses.own(id.bus).queue(id.name) for id in buses.queues_named(_BACKUPS)]
    return min([queue.summary.last_arrival // 1000 for queue in queues], default=0)


class Backup(Following):
    """It is written as it is read from the store. One that fails is cut, and has no end by its own format either."""

    path = "[/{bus}]/backup"
    interface = "backup"

    @operation(
        "backUpServer backUpBus",
        "Gives a backup of the server, or of one bus",
        Need.ADMIN,
        {200: Answer("The backup", {_MEDIA: ANYTHING})},
        query={"count": flag("With false, it counts for the metric only after a POST", default=True)},
    )
    async def get(self) -> None:
        names = await self._bus_names()
        self.begin_following(Reader(self.site.clock), _MEDIA)
        self.set_header("Content-Disposition", "attachment; filename=busserver.backup")
        blocks = BlockWriter()
        await self.send([FIRST_LINE])
        async for record in backup_of(self.site.buses, names, is_whole_server=not hasattr(self, "bus")):
            blocks.add(record)
            if self.stopped or (blocks.is_full and not await self.send([await in_thread(blocks.block)])):
                return self.exchange.wire.cut()
        if await self.send([blocks.block()]) and self.query["count"]:
            await self._count(names)

    @operation(
        "countServerBackup countBusBackup",
        "Says that a backup is safely stored, for the metric",
        Need.ADMIN,
        {204: Answer("It counts")},
    )
    async def post(self) -> None:
        await self._count(await self._bus_names())
        self.set_status(204)

    async def _bus_names(self) -> list[str]:
        names = await self.site.buses.all_names()
        if not hasattr(self, "bus"):
            return names
        if self.bus.name not in names:
            raise NotFound("bus not found")
        return [self.bus.name]

    async def _count(self, names: list[str]) -> None:
        async for bus in paced(map(self.site.buses.own, names)):
            if bus.exists:
                with suppress(Refusal):  # a store that is full, or that we may only read, can still be backed up
                    await bus.publish([server_draft(_BACKUPS, "BACKUP")])

    def check_access(self) -> None:
        if not self.caller.grants.admin:
            self.stop()
