"""What the daemon knows of an interface."""

from typing import Any, NamedTuple

from busserver.site.settings import Settings
from busserver.site.site import Site

from .connections.accepted import Accept
from .declaring import pattern_of
from .handler import Handler


class Route(NamedTuple):
    """A path, and the handler for it."""

    pattern: str  # for the whole path, after `--prefix`; its groups are the arguments of the handler's method
    handler: type[Handler]
    arguments: dict[str, Any] = {}  # they become attributes of the handler  # noqa: RUF012


def declared(*handlers: type[Handler], **arguments: Any) -> list[Route]:
    """The routes of handlers that have a `path`."""
    return [Route(pattern_of(handler.path), handler, arguments) for handler in handlers]


class Port(NamedTuple):
    """A TCP port for a protocol that is not HTTP."""

    protocol: str
    number: int
    accept: Accept
    is_tls: bool = False  # with the certificate of HTTPS


class Interface:
    """One way to use the queues. The daemon makes one of each, and keeps it for as long as it runs.

    It holds what its requests share, such as sessions. A subclass overrides only the methods that it needs.
    """

    title = ""  # of its routes, in OpenAPI and in the manual

    def __init__(self, site: Site) -> None:
        self.site = site

    def routes(self) -> list[Route]:
        """They are tried in order, so the busiest come first."""
        return []

    def ports(self) -> list[Port]:
        return []

    async def start(self) -> None:
        """The store is open, and no request has come yet. It may raise `CannotStart`."""

    async def run(self) -> None:
        """Its work between requests. The daemon runs it as a task from `start` on, and cancels that before `stop`."""

    def tick(self) -> None:
        """Called four times a second."""

    def prepare_reload(self, settings: Settings) -> None:
        """Raise `CannotStart` unless it can take these. They count only once `check_access` is called."""

    def check_access(self) -> None:
        """The settings have been reloaded. End what they no longer allow; each `Follower` is asked by itself."""

    async def stop(self) -> None:
        """The followers have been told to shut down, and the store still commits."""
