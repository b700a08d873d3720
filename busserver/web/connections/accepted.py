"""What the listener knows of a connection, whatever protocol that speaks."""

import math
import ssl
from collections.abc import Callable
from typing import Protocol

from busserver.core.errors import Refusal
from busserver.core.shares import SERVER

from .unsent import Unsent
from .wire import Wire


class Accepted(Wire):
    """It asks `Admissions` for a place when it is made, and gives that back when it is lost."""

    __slots__ = ("account", "admissions", "also_holds", "deadline")

    def __init__(self, admissions: "Admissions", tls: ssl.SSLContext | None) -> None:
        super().__init__(tls)
        self.admissions = admissions
        self.account = SERVER  # whose share of the connections it uses
        self.deadline = math.inf  # for what the client is to do next, by the site's clock
        self.also_holds = 0  # bytes that its writer keeps for it, beyond what has been written

    def connection_lost(self, error: Exception | None) -> None:
        super().connection_lost(error)
        self.admissions.forget(self)

    def pause_writing(self) -> None:
        super().pause_writing()
        self.admissions.unsent.add(self, self.unsent_size + self.also_holds)

    def resume_writing(self) -> None:
        self.admissions.unsent.remove(self)
        super().resume_writing()

    def time_out(self) -> None:
        """The deadline has passed."""
        self.cut()

    @property
    def is_answering(self) -> bool:
        """Whether a server that is stopping should wait a moment for it."""
        return False


class Admissions(Protocol):
    """The listener, which has one limit for all the ports."""

    unsent: Unsent

    def admit(self, connection: Accepted, account: str) -> Refusal | None:
        """Returns why not, if there is no place for it."""

    def charge(self, connection: Accepted, account: str) -> None:
        """Its caller has become known. Raises `Unavailable` if that one has its share already."""

    def forget(self, connection: Accepted) -> None: ...


Accept = Callable[[Admissions, ssl.SSLContext | None], Accepted]  # makes each connection of a port
