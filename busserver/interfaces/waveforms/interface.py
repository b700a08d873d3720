"""The waveform routes."""

from busserver.core.threads import FairQueue
from busserver.site.site import Site
from busserver.web.interface import Interface, Route, declared

from .handlers import Download, Headers, Traces


class Waveforms(Interface):
    """It owns the line in which requests wait to have records decoded, a batch at a time."""

    title = "Waveforms"

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self._decoding = FairQueue(1, site.settings.commit_timeout)

    def routes(self) -> list[Route]:
        return declared(Traces, Download, Headers, decoding=self._decoding)
