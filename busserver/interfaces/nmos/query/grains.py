"""A subscription's WebSocket."""

import math
import time
from collections import Counter, deque
from contextlib import ExitStack

from msgspec import Raw

from busserver.core.errors import Invalid
from busserver.core.limits import KB
from busserver.core.messages.jsonio import dump_json
from busserver.core.tasks import paced
from busserver.interfaces.nmos.model.shapes import tai_now
from busserver.interfaces.nmos.outbox import MirrorSocket
from busserver.interfaces.nmos.state.entries import MirrorEntry
from busserver.interfaces.nmos.state.mirror import OWN_QUEUE
from busserver.web.sockets import NORMAL, POLICY, text_frame

from .subscribing import WithSubscriptions

# Many WebSocket clients refuse a message of more than 1 MB.
_GRAIN_SIZE = 512 * KB
_NO_RATE = {"numerator": 0, "denominator": 1}
_REST_AFTER_REVIEW = 4  # times as long as it took, so that reviews cannot keep the server busy

_Change = tuple[str, bytes | None, bytes | None]  # the id, before, after


class Grains(WithSubscriptions, MirrorSocket[_Change]):
    """It sends the resources that match now, and then their changes. To enter the query is to be added.

    The mirror's listener only notes a change. The socket's own task runs the query on it, in slices, so that a costly
    query holds nobody up. With `rel` or ancestry, a resource also enters or leaves when another one changes. Such a
    socket remembers what it has shown, and after a change in a related queue it *reviews* every resource.
    """

    async def get(self, id: str) -> None:  # type: ignore[override]
        stored = await self.subscription(id)
        self._id, self.queue = id, stored["resource_path"][1:]
        self._interval = stored["max_update_rate_ms"] / 1000
        self._query = await self.query_on(self.queue, stored["params"])
        self._noted: deque[tuple[str, MirrorEntry | None, MirrorEntry | None]] = deque()
        self._shown: dict[str, MirrorEntry] = {}
        self._needs_review = False
        self._review_from = self._flush_from = 0.0  # by the site's clock
        await self.entries(self.queue)
        await super().get()

    def check_access(self) -> None:
        super().check_access()
        if not all(map(self.bus.may_read, self._query.related)):
            self.close(POLICY, "the grant was taken away")

    async def serve(self) -> None:
        self.nmos.watched[self._id] += 1
        try:
            with ExitStack() as listening:
                listening.enter_context(self.listening(self.queue, self._on_change))
                listening.enter_context(self.listening(OWN_QUEUE, self._on_subscription))
                for queue in self._query.related:
                    listening.enter_context(self.listening(queue, self._on_related))
                self._on_subscription(self._id, None, self.mirror.entries[OWN_QUEUE].get(self._id))
                await self._review(is_sync=True)
                while True:
                    await self._take_a_step()
        except Invalid as error:
            self.close(POLICY, str(error))
        finally:
            self.nmos.watched -= Counter([self._id])

    async def _take_a_step(self) -> None:
        now = self.site.clock.now()
        if self.waiting and now >= self._flush_from:
            await self._flush()
            self._flush_from = self.site.clock.now() + self._interval
        elif self._noted:
            await self._judge_noted()
        elif self._needs_review and now >= self._review_from:
            await self._review()
        else:
            due = [self._flush_from] * bool(self.waiting) + [self._review_from] * self._needs_review
            await self.reader.wait_until(min(due, default=math.inf))

    async def _judge_noted(self) -> None:
        query = self._query
        async with self.nmos.queries.turn(self.bus.account):
            async for id, before, after in paced([self._noted.popleft() for _ in range(len(self._noted))]):
                self._tell(id, self._shown.get(id) if query.related else query.shown(before), query.shown(after))

    async def _review(self, is_sync: bool = False) -> None:
        """Only when no change is noted, so that those which are noted meanwhile follow from these entries."""
        self._needs_review, entries = False, list(self.mirror.entries[self.queue].values())
        async with self.nmos.queries.turn(self.bus.account):
            began = time.monotonic()
            async for entry in paced(entries):
                self._tell(entry.topic, self._shown.get(entry.topic), self._query.shown(entry), is_sync)
        self._review_from = self.site.clock.now() + (time.monotonic() - began) * _REST_AFTER_REVIEW

    def _on_subscription(self, id: str, before: MirrorEntry | None, after: MirrorEntry | None) -> None:
        if id == self._id and after is None:
            self.close(NORMAL, "the subscription was deleted")

    def _on_related(self, id: str, before: MirrorEntry | None, after: MirrorEntry | None) -> None:
        self._needs_review = True
        self.reader.interrupt()

    def _on_change(self, id: str, before: MirrorEntry | None, after: MirrorEntry | None) -> None:
        if self.has_room(len(self._noted)):
            self._noted.append((id, before, after))
            self.reader.interrupt()

    def _tell(self, id: str, pre: MirrorEntry | None, post: MirrorEntry | None, is_sync: bool = False) -> None:
        if self._query.related and post:
            self._shown[id] = post
        else:
            self._shown.pop(id, None)
        if pre is not post and not (pre and post and pre.holds(post.data, post.json)):
            pre = post if is_sync else pre
            self.enqueue((id, pre.json if pre else None, post.json if post else None))

    async def _flush(self) -> None:
        """All that is waiting now. It takes several grains if it is large, or if a change occurs twice in it."""
        left = len(self.waiting)
        while left and self.waiting:
            changes: dict[_Change, None] = {}
            size = 0
            while left and size < _GRAIN_SIZE and self.waiting[0] not in changes:
                _, pre, post = change = self.waiting.popleft()
                changes[change], left, size = None, left - 1, size + len(pre or b"") + len(post or b"")
            self.site.delivered += len(changes)
            await self.send(text_frame(self._grain(list(changes))))

    def _grain(self, changes: list[_Change]) -> bytes:
        data = [
            {"path": id} | {name: Raw(json) for name, json in (("pre", pre), ("post", post)) if json}
            for id, pre, post in changes
        ]
        return dump_json(
            {
                "grain_type": "event",
                "source_id": self.nmos.node.query_id,
                "flow_id": self._id,
                **dict.fromkeys(("origin_timestamp", "sync_timestamp", "creation_timestamp"), tai_now()),
                "rate": _NO_RATE,
                "duration": _NO_RATE,
                "grain": {"type": "urn:x-nmos:format:data.event", "topic": f"/{self.queue}/", "data": data},
            }
        )
