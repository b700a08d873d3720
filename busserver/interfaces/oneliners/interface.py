"""The one-liners' routes."""

from busserver.web.interface import Interface, Route, declared

from .last import State, States
from .publishing import Pub
from .subscribing import Sub


class OneLiners(Interface):
    """It keeps nothing between requests."""

    title = "One-liners"

    def routes(self) -> list[Route]:
        return declared(Pub, Sub, States, State)
