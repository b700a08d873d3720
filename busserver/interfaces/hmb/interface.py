"""HMB's routes."""

from busserver.site.site import Site
from busserver.web.interface import Interface, Route, declared

from .describing import Features, Info, Status
from .opening import Open
from .receiving import Recv, Stream
from .sending import Send
from .sessions import Sessions


class Hmb(Interface):
    """It owns the sessions."""

    title = "HMB"

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self._sessions = Sessions(site.settings, site.clock)
        site.gauges["sessions"] = ("HMB sessions", lambda: len(self._sessions.all))

    def routes(self) -> list[Route]:
        return declared(Send, Recv, Stream, Open, Status, Info, Features, sessions=self._sessions)

    def tick(self) -> None:
        self._sessions.expire()

    def check_access(self) -> None:
        self._sessions.check_access()
