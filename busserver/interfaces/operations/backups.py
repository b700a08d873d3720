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
from busserver.web.schemas import ANYTHING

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
    )
    async def get(self) -> None:
        buses, is_whole_server = self.site.buses, not hasattr(self, "bus")
        names = await buses.all_names()
        if not is_whole_server and self.bus.name not in names:
            raise NotFound("bus not found")
        names = names if is_whole_server else [self.bus.name]
        self.begin_following(Reader(self.site.clock), _MEDIA)
        self.set_header("Content-Disposition", "attachment; filename=busserver.backup")
        blocks = BlockWriter()
        await self.send([FIRST_LINE])
        async for record in backup_of(buses, names, is_whole_server):
            blocks.add(record)
            if self.stopped or (blocks.is_full and not await self.send([await in_thread(blocks.block)])):
                return self.exchange.wire.cut()
        if not await self.send([blocks.block()]):
            return
        async for bus in paced(map(buses.own, names)):
            if bus.exists:
                with suppress(Refusal):  # a store that is full, or that we may only read, can still be backed up
                    await bus.publish([server_draft(_BACKUPS, "BACKUP")])

    def check_access(self) -> None:
        if not self.caller.grants.admin:
            self.stop()
