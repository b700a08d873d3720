"""The one-liners' routes."""

from busserver.web.interface import BUS, QUEUE, Interface, Route

from .last import Last
from .publishing import Pub
from .subscribing import Sub

_TOPIC = r"(?:/(?P<topic>.*))?"


class OneLiners(Interface):
    """It keeps nothing between requests."""

    def routes(self) -> list[Route]:
        return [
            Route(f"{BUS}pub{QUEUE}{_TOPIC}", Pub),
            Route(f"{BUS}sub{QUEUE}{_TOPIC}", Sub),
            Route(f"{BUS}last{QUEUE}{_TOPIC}", Last),
        ]
