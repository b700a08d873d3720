"""The relays that the settings name."""

import asyncio
import logging
from functools import partial
from typing import TYPE_CHECKING, Any

from busserver.core.errors import CannotStart, Invalid, printable
from busserver.core.tasks import cancelled, detached
from busserver.relay.status import Status
from busserver.site.settings import RelaySettings
from busserver.site.site import Site

if TYPE_CHECKING:
    from busserver.relay.engine import Relay

log = logging.getLogger("busserver.relay")

Wanted = dict[RelaySettings, "Relay"]


class RunningRelays:
    """Each has a task. The interface owns it."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self._relays: Wanted = {}
        self._tasks: dict[RelaySettings, asyncio.Task[None]] = {}

    def prepare(self, settings: tuple[RelaySettings, ...]) -> Wanted:
        """Raises `CannotStart`, and changes nothing."""
        wanted: Wanted = {}
        copies = set()
        for number, each in enumerate(settings, 1):
            try:
                wanted[each] = relay = self._relays.get(each) or self._make(each)
            except Invalid as error:
                raise CannotStart(f"relay {number}: {error}") from None
            if (copy := (relay.source.url, each.to, each.select)) in copies:
                raise CannotStart(f"relay {number}: an earlier one has the same from, to and select")
            copies.add(copy)
        return wanted

    def _make(self, settings: RelaySettings) -> "Relay":
        # These take a while to load, so a server without relays does not.
        from busserver.relay.destination.local import LocalReceiver
        from busserver.relay.engine import Relay
        from busserver.relay.sources import make_source

        def password_for(user: str) -> str:
            if settings.password is None:
                raise Invalid("`from` names a user, so give a `password` or a `password_file`")
            return settings.password

        clock = self._site.clock
        source = make_source(settings.from_, settings.select, settings.token, password_for, clock)
        status = Status(clock, partial(_tell, f"the relay from {source.url} to {settings.to}"))
        return Relay(source, LocalReceiver(self._site.buses.own(settings.to)), status, clock)

    def change_to(self, wanted: Wanted) -> None:
        for settings in self._relays.keys() - wanted.keys():
            detached(cancelled([self._tasks.pop(settings)]))
            log.info("the relay from %s to %s: it has ended", self._relays[settings].source.url, settings.to)
        for settings in wanted.keys() - self._relays.keys():
            self._tasks[settings] = asyncio.ensure_future(wanted[settings].run(follow=True))
        self._relays = wanted

    async def stop(self) -> None:
        await cancelled(self._tasks.values())

    def describe(self) -> list[dict[str, Any]]:
        return [
            {"from": relay.source.url, "to": settings.to, "select": settings.select, **relay.status.describe()}
            for settings, relay in self._relays.items()
        ]


def _tell(name: str, level: int, line: str) -> None:
    """A source may have chosen some of the line."""
    log.log(level, "%s: %s", name, printable(line))
