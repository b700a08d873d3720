"""HMB's routes."""

from busserver.site.site import Site
from busserver.web.interface import BUS, QUEUE, Interface, Route

from .describing import Features, Info, Status
from .opening import Open
from .receiving import Recv, Stream
from .sending import Send
from .sessions import Sessions

_SID = r"/(?P<sid>[^/]+)"
_CURSOR = rf"(?:{QUEUE}/(?P<seq>[^/]+))?/?"


class Hmb(Interface):
    """It owns the sessions."""

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self._sessions = Sessions(site.settings, site.clock)
        site.gauges["sessions"] = ("HMB sessions", lambda: len(self._sessions.all))

    def routes(self) -> list[Route]:
        sessions = {"sessions": self._sessions}
        return [
            Route(f"{BUS}send{_SID}/?", Send, sessions),
            Route(f"{BUS}recv{_SID}{_CURSOR}", Recv, sessions),
            Route(f"{BUS}stream{_SID}{_CURSOR}", Stream, sessions),
            Route(f"{BUS}open/?", Open, sessions),
            Route(f"{BUS}status/?", Status, sessions),
            Route(f"{BUS}info/?", Info),
            Route(f"(?:{BUS}|/)features/?", Features),
        ]

    def tick(self) -> None:
        self._sessions.expire()

    def check_access(self) -> None:
        self._sessions.check_access()
