"""The topic socket's route, and its work between connections."""

from busserver.core.tasks import briefly_until
from busserver.site.site import Site
from busserver.web.interface import Interface, Route, declared

from .handler import TopicSocket
from .records import Records


class Topics(Interface):
    """It owns the sessions' records."""

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self._records = Records(site)

    def routes(self) -> list[Route]:
        return declared(TopicSocket, records=self._records)

    async def run(self) -> None:
        await self._records.run()

    def tick(self) -> None:
        self._records.end_needless_watches()

    def check_access(self) -> None:
        self._records.sweep_soon()

    async def stop(self) -> None:
        await briefly_until(lambda: not self._records.connected)  # each socket is saving its session
