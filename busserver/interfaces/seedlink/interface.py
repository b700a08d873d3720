"""The two ports."""

from functools import partial

from busserver.core.errors import CannotStart, Invalid
from busserver.core.tallies import Tally
from busserver.miniseed.library import pymseed
from busserver.site.site import Site
from busserver.web.interface import Interface, Port

from .datalink import DataLinkConnection
from .directory import Directory
from .repacking import Repacker
from .seedlink import SeedLinkConnection


class SeedLink(Interface):
    """It owns what their connections share. The daemon makes it only for `--seedlink`."""

    def __init__(self, site: Site, bus_name: str) -> None:
        super().__init__(site)
        try:
            pymseed()
        except Invalid as error:
            raise CannotStart(f"--seedlink: {error}") from None
        self._own_bus = site.buses.own(bus_name)
        self._directory = Directory(self._own_bus, self._check_station)
        self._repacker = Repacker()
        self._refused = Tally("were refused on the DataLink port")

    def ports(self) -> list[Port]:
        site, bus = self.site, self._own_bus
        for_readers = partial(SeedLinkConnection, site, bus.name, self._directory, self._repacker)
        ports = [Port("SeedLink", site.settings.seedlink_port, for_readers)]
        if (number := site.settings.datalink_port) is not None:
            ports.append(Port("DataLink", number, partial(DataLinkConnection, site, bus, self._refused)))
        return ports

    async def start(self) -> None:
        await self._own_bus.keep_one_of_each_record()
        await self._directory.start()

    async def run(self) -> None:
        await self._directory.run()

    def tick(self) -> None:
        self._refused.log_if_due()
        self._repacker.left_out.log_if_due()

    def _check_station(self, queue: str) -> None:
        """Its access list may have changed."""
        for each in list(self.site.followers):
            if isinstance(each, SeedLinkConnection) and queue in each.reader.subscriptions and not each.may_see(queue):
                each.stop()
