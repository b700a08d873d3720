"""NMOS for one bus: its mirror, the checks on its queues, its own node, and expiry."""

import asyncio
import hashlib
import logging
import uuid
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable
from functools import partial
from typing import Any

from busserver.core.errors import CannotStart, Invalid, Refusal
from busserver.core.messages.jsonio import dump_json, load_json
from busserver.core.messages.message import TOMBSTONE, Draft, server_draft
from busserver.core.names import QueueId
from busserver.core.retrying import Backoff
from busserver.core.tasks import paced
from busserver.core.threads import FairQueue
from busserver.interfaces.nmos.model import rules
from busserver.interfaces.nmos.model.checking import aside_if_large
from busserver.interfaces.nmos.model.rules import EVENTS, TYPES
from busserver.interfaces.nmos.model.shapes import RESOURCES
from busserver.interfaces.nmos.node.advertising import OwnNode, as_drafts
from busserver.interfaces.nmos.query.subscriptions import SUBSCRIPTION, SubscriptionIndex
from busserver.interfaces.nmos.registry.liveness import Liveness
from busserver.interfaces.nmos.state.entries import MirrorEntry
from busserver.interfaces.nmos.state.mirror import OWN_QUEUE, Mirror
from busserver.site.site import Site

from .registry import resources
from .state import notes

log = logging.getLogger(__name__)

_SELF = "self"
_CALLERS_AT_ONCE = 16
_TICK = 0.5
# A tick that takes longer than this may have missed heartbeats.
_STALL = 3.0


class Nmos:
    """What the NMOS routes share, and their work between requests. It lives as long as the server."""

    def __init__(self, site: Site, bus: str) -> None:
        self.site = site
        self.bus = bus
        self._own_bus = site.buses.own(bus)
        self.mirror = Mirror(self._own_bus)
        self.subscriptions = SubscriptionIndex(self.mirror, site.settings)
        self.queries = FairQueue(_CALLERS_AT_ONCE)  # a caller's sockets take turns at running their queries
        self.watched: Counter[str] = Counter()  # the subscriptions that have a socket on this server
        self._outdated = asyncio.Event()
        self._advertising = asyncio.Lock()
        self._tasks: list[asyncio.Task[None]] = []

    async def start(self) -> None:
        mirror = self.mirror
        self.liveness = Liveness(self._own_bus, mirror, self.site.settings.nmos_expiry)
        for queue in rules.PUBLIC_QUEUES:
            self._own_bus.guard(queue, partial(self._check, queue))
            mirror.listeners[queue].add(partial(self._on_change, queue))
        try:
            await mirror.open()
            self._tasks.append(asyncio.ensure_future(mirror.run()))
            await mirror.catch_up(mirror.entries)
            if _SELF not in mirror.entries[OWN_QUEUE]:
                await self.write([server_draft(OWN_QUEUE, "SELF", _SELF, str(uuid.uuid4()))], once=_SELF)
            self.node = OwnNode(mirror.data(OWN_QUEUE, _SELF), f"busserver {self.bus}")
            await self._advertise(starting=True)
            if not self._own_bus.is_shared:
                await self.write([server_draft(OWN_QUEUE, TOMBSTONE, id) for id in self._fleeting()])
        except Refusal as error:
            self.stop()
            raise CannotStart(f"--nmos: {error}") from None
        self._tasks += [asyncio.ensure_future(chore) for chore in (self._keep_advertising(), self._keep_expiring())]

    def stop(self) -> None:
        for task in self._tasks:
            task.cancel()

    def needs_credentials(self, queue: str) -> bool:
        return not self.site.access.anonymous.grants.may_read(QueueId(self.bus, queue))

    async def write(self, drafts: list[Draft], once: object = None) -> None:
        """As the server itself. Of servers that write with the same `once`, one does."""
        if drafts:
            key = None if once is None else hashlib.sha256(dump_json(["nmos", self.bus, once])).digest()[:16]
            await self._own_bus.publish(drafts, key)
            await self.mirror.catch_up({draft.queue for draft in drafts}, everywhere=once is not None)

    async def catch_up(self, queues: Iterable[str]) -> None:
        """So that an answer reflects all that was acknowledged before its request, and what follows from that."""
        await self.mirror.catch_up(queues)
        await self.mirror.catch_up((TYPES, EVENTS), everywhere=False)
        if self._outdated.is_set() or self._advertising.locked():
            await self._advertise()

    async def _check(self, queue: str, drafts: list[Draft]) -> None:
        if queue in (TYPES, EVENTS):
            await self.mirror.catch_up((TYPES, EVENTS))
            if any(self._relies_on_note(queue, draft) for draft in drafts):
                await self.catch_up([OWN_QUEUE])
        batch: dict[tuple[str, str], Any] = {}  # what the messages before each have made of the state
        async for index, draft in paced(enumerate(drafts)):
            try:
                data = await aside_if_large(len(draft.body), partial(_checked_data, queue, draft))
                if data and queue in (TYPES, EVENTS) and not draft.topic.endswith(rules.STATUS):
                    rules.check_same_type(queue, data, *self._type_and_state(draft.topic, batch))
            except Invalid as error:
                raise error.reworded(f"queue {queue!r}, message {index}: {error}") from None
            batch[queue, draft.topic] = data

    def _relies_on_note(self, queue: str, draft: Draft) -> bool:
        """Then the source's note must first be written, or once its state has gone, removed."""
        has_state = draft.topic in self.mirror.entries[EVENTS]
        return has_state if queue == TYPES else not has_state and bool(notes.stored_note(self.mirror, draft.topic))

    def _type_and_state(self, id: str, batch: dict[tuple[str, str], Any]) -> tuple[Any, Any]:
        type, state = (batch.get((queue, id), self.mirror.data(queue, id)) for queue in (TYPES, EVENTS))
        return type or (state and notes.type_of(self.mirror, id)), state

    def _on_change(self, queue: str, topic: str, before: MirrorEntry | None, after: MirrorEntry | None) -> None:
        if queue == "nodes" and after:
            self.liveness.hear(topic, tell=False)
        if queue not in RESOURCES:
            is_outdated = not (before and after)
        elif topic in self.mirror.entries[EVENTS]:
            is_outdated = after is None or after.type not in (rules.ADVERTISED, before and before.type)
        else:
            is_outdated = before is not None and before.type == rules.ADVERTISED and after is None
        if is_outdated:
            self._outdated.set()

    async def _advertise(self, starting: bool = False) -> None:
        async with self._advertising:
            if not (starting or self._outdated.is_set()):
                return
            self._outdated.clear()
            try:
                await self.mirror.catch_up(self.mirror.entries)
                await self.write(notes.updates(self.mirror))
                url = self.site.settings.public_url or self.site.url
                changes = self.node.changes(self.mirror, url, self.needs_credentials(EVENTS), starting)
                await self.write(as_drafts(changes), once=[changes, self.mirror.position()[: len(RESOURCES)]])
            except Refusal:
                self._outdated.set()
                raise

    async def _keep_advertising(self) -> None:
        clock, backoff = self.site.clock, Backoff(first=_TICK)
        while True:
            await self._outdated.wait()
            if await _unless_refused(self._advertise):
                backoff.reset()
                await clock.sleep(_TICK)
            else:
                await clock.sleep(backoff.pause(clock.now()))

    def _fleeting(self) -> list[str]:
        entries = self.mirror.entries[OWN_QUEUE].items()
        return [id for id, entry in entries if entry.type == SUBSCRIPTION and not entry.data["persist"]]

    async def _keep_expiring(self) -> None:
        while True:
            began = self.site.clock.now()
            await self.site.clock.sleep(_TICK)
            if not await _unless_refused(partial(self._expire, began + _STALL)):
                self.liveness.forgive()

    async def _expire(self, deadline: float) -> None:
        for id in self.watched:
            self.liveness.hear(id)
        await self.liveness.tell_others()
        await self.mirror.catch_up(["nodes", OWN_QUEUE])
        if self.site.clock.now() > deadline:
            self.liveness.forgive()
        mortal, subscriptions = resources.mortal(self.mirror), self._fleeting()
        silent = sorted(self.liveness.silent([*mortal, *subscriptions]))
        drafts = resources.removal(self.mirror, [(mortal[id], id) for id in silent if id in mortal])
        drafts += [server_draft(OWN_QUEUE, TOMBSTONE, id) for id in silent if id not in mortal]
        await self.write(
            drafts, once=[(each.topic, self.mirror.entries[each.queue][each.topic].seq) for each in drafts]
        )
        if nodes := [id for id in silent if mortal.get(id) == "nodes"]:
            log.info("NMOS: removed %d silent node(s), among them %s", len(nodes), nodes[0])


def _checked_data(queue: str, draft: Draft) -> Any:
    if draft.tombstone:
        return None
    rules.check_shape(queue, draft.topic, data := load_json(draft.numbered(0, 0).json()).get("data"))
    return data


async def _unless_refused(chore: Callable[[], Awaitable[None]]) -> bool:
    """The store's troubles are logged where they are found, and the chore comes round again."""
    try:
        await chore()
    except Refusal:
        return False
    return True
