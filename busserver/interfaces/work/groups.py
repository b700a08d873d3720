"""Every work group of the server: finding, making and describing them."""

import asyncio
from typing import Any
from weakref import WeakValueDictionary

from busserver.core.bus import Bus
from busserver.core.errors import Conflict, Invalid, quoted
from busserver.core.limits import past_limit
from busserver.core.messages.jsonio import load_json
from busserver.core.messages.message import Gap
from busserver.core.names import QueueId
from busserver.core.reading.options import Options, starting_point
from busserver.core.shares import share_of
from busserver.core.storage.summary import NEVER_WRITTEN
from busserver.core.tasks import paced, slices
from busserver.site.site import Site

from .group import Group
from .journal import PREFIX, journal_id
from .state import Definition, GroupSettings, State

_LOADED_AT_ONCE = 20


class Groups:
    """The interface owns it. A group that exists stays in memory, and is looked after whether it is used or not."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self._buses = site.buses
        self._in_use: WeakValueDictionary[QueueId, Group] = WeakValueDictionary()
        self._stored: dict[QueueId, Group] = {}
        self._making = asyncio.Lock()  # one at a time, so that the limit holds

    def get(self, bus: str, queue: str, name: str) -> Group:
        """Whether it exists or not."""
        return self._of(journal_id(bus, queue, name))

    def _of(self, id: QueueId) -> Group:
        if (group := self._in_use.get(id)) is None:
            group = self._in_use[id] = Group(self._buses.own(id.bus), id.name)
        return group

    def existing(self) -> list[Group]:
        return [each for each in self._stored.values() if each.state.definition is not None]

    async def look_after(self) -> None:
        """Also those that another server has made, or that were there before the start."""
        before, self._stored = self._stored, {id: self._of(id) for id in self._buses.queues_named(PREFIX)}
        async for group in paced((before | self._stored).values()):
            group.look_after()

    async def make(
        self, bus: Bus, queue: str, name: str, settings: GroupSettings | None, default: GroupSettings
    ) -> bool:
        """Whether it is new. Without `settings`, one that exists will do whatever it has."""
        group, wanted = self.get(bus.name, queue, name), settings or default

        def make_if_missing(state: State) -> bool:
            if state.definition is not None:
                if settings is not None and settings != state.settings:
                    raise Conflict(
                        f"{_first_difference(settings, state.settings)}: the group exists with another value"
                    )
                return False
            if len(wanted.dead.encode()) > 120:
                raise Invalid(f"dead: {quoted(wanted.dead)} is too long for a queue; make the group with another")
            bus.check_write(wanted.dead)
            self._check_room(bus.account)
            state.define(Definition(queue, name, bus.account, wanted), self._start(QueueId(bus.name, queue), wanted))
            return True

        await self.refresh(bus.name, queue)
        async with self._making:
            is_new = await group.change(make_if_missing)
            self._stored[group.journal.queue.id] = group
        return is_new

    async def refresh(self, bus: str, queue: str) -> None:
        """In the server's name, since a worker need not be allowed to read the queue."""
        await self._buses.own(bus).refresh([queue])

    def gap(self, bus: str, queue: str, first_seq: int, last_seq: int) -> Gap:
        return self._buses.own(bus).queue(queue).gap(first_seq, last_seq + 1)

    def _check_room(self, account: str) -> None:
        settings, definitions = self._site.settings, [each.state.definition for each in self.existing()]
        if len(definitions) >= settings.max_groups:
            raise past_limit("max_groups", f"group: the server holds at most {settings.max_groups}")
        share = share_of(settings.max_groups, settings.max_share)
        if sum(1 for each in definitions if each and each.account == account) >= share:
            raise past_limit("max_groups", f"group: one caller may make {share}", "max_share of")

    def _start(self, id: QueueId, settings: GroupSettings) -> int:
        summary = self._buses.own(id.bus).queue(id.name).summary
        if (settings.seq or 0) > summary.head:
            raise Invalid(f"seq: {settings.seq} is beyond the head, which is {summary.head}")
        return starting_point(Options(seq=settings.seq, from_oldest=True), summary, 0)

    async def of_bus(self, bus: str) -> list[Group]:
        """With all that other servers have acknowledged."""
        own_bus = self._buses.own(bus)
        await own_bus.queues()
        ids = [id for id in self._buses.queues_named(PREFIX) if id.bus == bus]
        await own_bus.refresh([id.name for id in ids])
        groups = list(map(self._of, ids))
        for some in slices([each for each in groups if each.journal.is_behind], _LOADED_AT_ONCE):
            await asyncio.gather(*(each.change(lambda state: None) for each in some))
        await own_bus.refresh({each.source.queue.id.name for each in groups if each.source})
        return groups


def _first_difference(one: GroupSettings, other: GroupSettings) -> str:
    return next(name for name in one.__struct_fields__ if getattr(one, name) != getattr(other, name))


def figures(group: Group) -> dict[str, int]:
    """`lag` and `lost` count numbers, some of which may be holes, or messages that the group does not select."""
    state, totals = group.state, group.state.totals
    queue = group.source.queue.summary if group.source else NEVER_WRITTEN
    floor, between = queue.floor, queue.numbers_between
    overtaken = sum(each.count for each in state.backlogs.values() if each.last_seq < floor) if floor else 0
    return {
        "position": totals.position,
        "lag": between(max(totals.position, floor), queue.head) + state.phases["back"] + state.passed_over - overtaken,
        "leases": state.phases["out"],
        "done": totals.done,
        "dead": totals.dead + len(state.failed),
        "lost": totals.lost + between(totals.position, floor) + overtaken,
    }


def description(group: Group, definition: Definition) -> dict[str, Any]:
    settings = {name: getattr(definition.settings, name) for name in GroupSettings.__struct_fields__}
    settings["filter"] = settings["filter"] and load_json(settings["filter"].encode())
    problem = {"problem": group.problem} if group.problem and group.state.failed else {}
    return {"queue": definition.queue, "group": definition.name, **figures(group), **problem, "settings": settings}
