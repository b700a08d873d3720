"""The routes of work groups, and their upkeep."""

import logging
from collections.abc import Callable, Iterable
from functools import partial

from busserver.site.site import Site
from busserver.web.interface import Interface, Route, declared

from .groups import Groups, figures
from .handlers import Ack, Extend, GroupList, Nack, OneGroup, TakeJobs

log = logging.getLogger(__name__)

_UPKEEP_INTERVAL = 1.0


class Work(Interface):
    """It owns the groups."""

    title = "Work groups"

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self._groups = Groups(site)
        site.gauges |= {
            "groups": ("Work groups", lambda: len(self._groups.existing())),
            "group_lag_messages": ("How far the slowest work group is behind", partial(self._over_all, "lag", max)),
            "group_leases": ("Jobs that are out", partial(self._over_all, "leases", sum)),
            "group_done_jobs": ("Jobs that the groups have finished", partial(self._over_all, "done", sum)),
            "group_dead_jobs": ("Jobs that have had all their attempts", partial(self._over_all, "dead", sum)),
            "group_lost_jobs": ("Jobs that retention has taken", partial(self._over_all, "lost", sum)),
        }

    def _over_all(self, name: str, combine: Callable[[Iterable[int]], int]) -> int:
        return combine([0, *(figures(each)[name] for each in self._groups.existing())])

    def routes(self) -> list[Route]:
        return declared(TakeJobs, Ack, Nack, Extend, OneGroup, GroupList, groups=self._groups)

    async def run(self) -> None:
        while True:
            try:
                await self._groups.look_after()
            except Exception:
                log.exception("a fault in looking after the work groups")
            await self.site.clock.sleep(_UPKEEP_INTERVAL)
