"""What the listener knows of a connection, whatever protocol that speaks."""

import math
import ssl
from typing import Protocol

from busserver.core.errors import Refusal

from .wire import Wire


class Accepted(Wire):
    """It asks `Admissions` for a place when it is made, and gives that back when it is lost."""

    __slots__ = ("deadline",)

    def __init__(self, tls: ssl.SSLContext | None) -> None:
        super().__init__(tls)
        self.deadline = math.inf  # for what the client is to do next, by the monotonic clock

    def time_out(self) -> None:
        """The deadline has passed."""
        self.cut()

    @property
    def is_answering(self) -> bool:
        """Whether a server that is stopping should wait a moment for it."""
        return False


class Admissions(Protocol):
    """The listener, which has one limit for all the ports."""

    def admit(self, connection: Accepted) -> Refusal | None:
        """Returns why not, if there is no place for it."""

    def forget(self, connection: Accepted) -> None: ...
