"""The ports."""

import asyncio
from functools import partial

from busserver.core.errors import CannotStart, Invalid
from busserver.core.tallies import Tally
from busserver.miniseed.library import pymseed
from busserver.site.site import Site
from busserver.web.connections.accepted import Accept
from busserver.web.interface import Interface, Port

from .connections import Conversation, Shared
from .datalink import DataLinkConnection
from .directory import Directory
from .merged.timeline import Timeline
from .repacking import Repacker
from .seedlink import SeedLinkConnection
from .usage import UsageLog


class SeedLink(Interface):
    """It owns what their connections share. The daemon makes it only for `--seedlink`."""

    def __init__(self, site: Site, bus_name: str) -> None:
        super().__init__(site)
        try:
            pymseed()
        except Invalid as error:
            raise CannotStart(f"--seedlink: {error}") from None
        own_bus, usage = site.buses.own(bus_name), None
        if site.settings.usage_log:
            bus, _, queue = site.settings.usage_log.partition("/")
            usage = UsageLog(site.buses.own(bus), queue, site.settings.usage_interval)
        self._shared = Shared(Directory(own_bus, self._check_station), Timeline(own_bus), usage)
        self._repacker = Repacker()
        self._refused = Tally("were refused on the DataLink port")

    def ports(self) -> list[Port]:
        settings = self.site.settings
        seedlink = partial(SeedLinkConnection, self.site, self._shared, self._repacker)
        datalink = partial(DataLinkConnection, self.site, self._shared, self._refused)
        wanted: list[tuple[str, int | None, Accept, bool]] = [
            ("SeedLink", settings.seedlink_port, seedlink, False),
            ("SeedLink over TLS", settings.seedlink_tls_port, seedlink, True),
            ("DataLink", settings.datalink_port, datalink, False),
            ("DataLink over TLS", settings.datalink_tls_port, datalink, True),
        ]
        return [Port(name, number, accept, is_tls) for name, number, accept, is_tls in wanted if number is not None]

    async def start(self) -> None:
        await self._shared.timeline.bus.keep_one_of_each_record()
        await self._shared.directory.start()
        await self._shared.timeline.start()

    async def run(self) -> None:
        await asyncio.gather(*[part.run() for part in self._shared if part is not None])

    def tick(self) -> None:
        self._refused.log_if_due()
        self._repacker.left_out.log_if_due()

    async def stop(self) -> None:
        if self._shared.usage:
            await self._shared.usage.end_interval()

    def _check_station(self, queue: str) -> None:
        """Its access list may have changed."""
        for each in list(self.site.followers):
            if isinstance(each, Conversation):
                each.check_access([queue])
