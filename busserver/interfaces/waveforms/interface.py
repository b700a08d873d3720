"""The waveform routes."""

from busserver.core.threads import FairQueue
from busserver.site.site import Site
from busserver.web.interface import BUS, QUEUE, Interface, Route

from .handlers import Download, Headers, Traces


class Waveforms(Interface):
    """It owns the line in which requests wait to have records decoded, a batch at a time."""

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self._decoding = FairQueue(1, site.settings.commit_timeout)

    def routes(self) -> list[Route]:
        handlers = {"": Traces, "/mseed": Download, "/headers": Headers}
        return [
            Route(f"{BUS}waveforms{QUEUE}{path}/?", each, {"decoding": self._decoding})
            for path, each in handlers.items()
        ]
