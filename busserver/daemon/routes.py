"""Every route of the server."""

import re
from typing import Any

from busserver.interfaces.console import Console
from busserver.interfaces.hmb.handlers import Features, Info, Open, Send, Status
from busserver.interfaces.hmb.receiving import Recv, Stream
from busserver.interfaces.hmb.sessions import Sessions
from busserver.interfaces.oneliners.last import Last
from busserver.interfaces.oneliners.publishing import Pub
from busserver.interfaces.oneliners.subscribing import Sub
from busserver.interfaces.operations.handlers import Buses, DropBus, DropQueue, Health, Metrics, MetricsPage
from busserver.interfaces.topics.handler import TopicSocket
from busserver.interfaces.topics.records import Records
from busserver.site.site import Site
from busserver.web.handler import Handler

Route = tuple[str, type[Handler], dict[str, Any]]

# Existing clients add "/open" to a URL that may end in a slash.
_BUS = r"/(?P<bus>[^/]+)/+"
_SID = r"/(?P<sid>[^/]+)"
_QUEUE = r"/(?P<queue>[^/]+)"
_TOPIC = r"(?:/(?P<topic>.*))?"
_CURSOR = rf"(?:{_QUEUE}/(?P<seq>[^/]+))?/?"


def routes(site: Site, sessions: Sessions, records: Records, metrics: Metrics, first: list[Route]) -> list[Route]:
    """They are tried in order, so the busiest come first."""
    hmb = {"sessions": sessions}
    table: list[Route] = [
        (f"{_BUS}send{_SID}/?", Send, hmb),
        (f"{_BUS}recv{_SID}{_CURSOR}", Recv, hmb),
        (f"{_BUS}stream{_SID}{_CURSOR}", Stream, hmb),
        (f"{_BUS}pub{_QUEUE}{_TOPIC}", Pub, {}),
        (f"{_BUS}sub{_QUEUE}/?", Sub, {}),
        (f"{_BUS}last{_QUEUE}{_TOPIC}", Last, {}),
        (f"{_BUS}open/?", Open, hmb),
        (f"{_BUS}stream/?", TopicSocket, {"records": records}),
        (f"{_BUS}status/?", Status, hmb),
        (f"{_BUS}info/?", Info, {}),
        (f"(?:{_BUS}|/)features/?", Features, {}),
        (f"{_BUS}queues{_QUEUE}/?", DropQueue, {}),
        (f"{_BUS}queues/?", DropBus, {}),
        (r"(?:/-/(?P<name>[^/]+))?/?", Console, {}),
        ("/buses/?", Buses, {}),
        ("/healthz/?", Health, {}),
        ("/metrics/?", MetricsPage, {"metrics": metrics}),
    ]
    prefix = re.escape(site.settings.prefix)
    return [(prefix + pattern, handler, {"site": site, **arguments}) for pattern, handler, arguments in first + table]
