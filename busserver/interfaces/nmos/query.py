"""The Query API, and its subscriptions' grains."""

import asyncio
import uuid
from collections import Counter
from typing import Annotated, Any, Literal

from msgspec import UNSET, Meta, Raw, Struct, UnsetType

from busserver.core.errors import Forbidden, Invalid
from busserver.core.limits import KB
from busserver.core.messages.jsonio import check_value, dump_json
from busserver.core.messages.message import TOMBSTONE, server_draft
from busserver.core.tasks import paced
from busserver.web.sockets import NORMAL, text_frame

from .base import NmosHandler, Readable
from .mirror import OWN_QUEUE, Entry
from .outbox import MirrorSocket
from .queries import Query
from .registration import JsonUpload
from .shapes import tai_now
from .subscriptions import PRIVATE_FIELDS, SUBSCRIPTION

_LARGEST_QUERY = 16 * KB
# Many WebSocket clients refuse a message of more than 1 MB.
_GRAIN_SIZE = 512 * KB
_NO_RATE = {"numerator": 0, "denominator": 1}


class Resources(Readable):
    """The resources of one kind, or one of them."""

    async def get(self, queue: str, id: str | None) -> None:
        self.bus.readable(queue)
        query = Query(self.parameters(*self.request.query_arguments))
        if id is None:
            await self.send_entries((await self.entries(queue)).values(), query.matches)
        else:
            self.send_json((await self.entry(queue, id)).data)


class _Request(Struct):
    """The body that asks for a subscription."""

    max_update_rate_ms: Annotated[int, Meta(ge=0, le=2**31)]
    persist: bool
    resource_path: Literal["/nodes", "/devices", "/sources", "/flows", "/senders", "/receivers"]
    params: dict[str, Any]
    secure: bool | UnsetType = UNSET
    authorization: bool | UnsetType = UNSET


class _WithSubscriptions(NmosHandler):
    """Subscriptions are state in the internal queue, so every server has them."""

    def may_see(self, entry: Entry) -> bool:
        """Whether it is a subscription, to resources that the caller may read."""
        return entry.type == SUBSCRIPTION and self.bus.may_read(entry.data["resource_path"][1:])

    async def subscription(self, id: str) -> Any:
        await self.mirror.catch_up([OWN_QUEUE])
        if (entry := self.mirror.entries[OWN_QUEUE].get(id)) is None or not self.may_see(entry):
            raise self.not_found(id)
        return entry.data

    def shown(self, id: str, stored: Any) -> dict[str, Any]:
        return {name: value for name, value in stored.items() if name not in PRIVATE_FIELDS} | {
            "id": id,
            "ws_href": f"ws{self.base_url.removeprefix('http')}/x-nmos/query/v1.3/subscriptions/{id}/ws",
            "secure": self.base_url.startswith("https"),
            "authorization": self.nmos.needs_credentials(stored["resource_path"][1:]),
        }


class Subscriptions(_WithSubscriptions, Readable, JsonUpload):
    """Listing subscriptions, and making one."""

    async def get(self) -> None:
        query = Query(self.parameters(*self.request.query_arguments))
        await self.mirror.catch_up([OWN_QUEUE])
        entries = paced(list(self.mirror.entries[OWN_QUEUE].items()))
        shown = (self.shown(id, entry.data) async for id, entry in entries if self.may_see(entry))
        await self.send_list(dump_json(each) async for each in shown if query.matches(each))

    async def post(self) -> None:
        request = await self.json_body(_Request)
        self.bus.readable(request.resource_path[1:])
        Query(request.params)
        check_value(request.params, 1)
        if len(dump_json(request.params)) > _LARGEST_QUERY:
            raise Invalid(f"params: larger than {_LARGEST_QUERY // KB} KB")
        wanted = {name: getattr(request, name) for name in ("max_update_rate_ms", "persist", "resource_path", "params")}
        wanted["user"] = self.caller.name
        for name in ("secure", "authorization"):
            if getattr(request, name) not in (UNSET, offered := self.shown("", wanted)[name]):
                raise Invalid(f"{name}: on this server it is {dump_json(offered).decode()}")
        await self.mirror.catch_up([OWN_QUEUE])
        if (id := self.nmos.subscriptions.same_as(wanted)) is None:
            id = await self._create(wanted)
            self.set_status(201)
        self.nmos.liveness.hear(id)
        self.set_header("Location", f"{self.request.path.rstrip('/')}/{id}")
        self.send_json(self.shown(id, wanted))

    async def _create(self, wanted: dict[str, Any]) -> str:
        quota, account, id = self.nmos.subscriptions.quota, self.bus.account, str(uuid.uuid4())
        stored = wanted if self.caller.name is not None else wanted | {"address": self.address}
        quota.check(account)
        quota.add(account, 1)  # until the index has it, so that requests which come at once cannot pass the limit
        try:
            await self.nmos.write([server_draft(OWN_QUEUE, SUBSCRIPTION, id, stored)])
        finally:
            quota.add(account, -1)
        return id


class OneSubscription(_WithSubscriptions, Readable):
    """Showing and deleting one."""

    async def get(self, id: str) -> None:
        self.send_json(self.shown(id, await self.subscription(id)))

    async def delete(self, id: str) -> None:
        stored = await self.subscription(id)
        if not stored["persist"]:
            raise Forbidden("a subscription that is not persistent goes away by itself, and cannot be deleted")
        if stored["user"] != self.caller.name:
            self.bus.check_admin("delete another user's subscription")
        await self.nmos.write([server_draft(OWN_QUEUE, TOMBSTONE, id)])
        self.set_status(204)


_Change = tuple[str, bytes | None, bytes | None]  # the id, before, after


class Grains(_WithSubscriptions, MirrorSocket[_Change]):
    """A subscription's WebSocket: the resources that match now, and then their changes."""

    async def get(self, id: str) -> None:  # type: ignore[override]
        stored = await self.subscription(id)
        self._id, self.queue = id, stored["resource_path"][1:]
        self._query, self._interval = Query(stored["params"]), stored["max_update_rate_ms"] / 1000
        await self.entries(self.queue)
        await super().get()

    async def serve(self) -> None:
        self.nmos.watched[self._id] += 1
        try:
            with self.listening(self.queue, self._on_change), self.listening(OWN_QUEUE, self._on_subscription):
                self._on_subscription(self._id, None, self.mirror.entries[OWN_QUEUE].get(self._id))
                entries = paced(list(self.mirror.entries[self.queue].items()))
                present = [(id, each.json, each.json) async for id, each in entries if self._query.matches(each.data)]
                self.waiting.extendleft(reversed(present))  # before the changes that have come meanwhile
                while True:
                    if not self.waiting:
                        await self.reader.wait()
                        continue
                    await self._flush()
                    await asyncio.sleep(self._interval)
        finally:
            self.nmos.watched -= Counter([self._id])

    def _on_subscription(self, id: str, before: Entry | None, after: Entry | None) -> None:
        if id == self._id and after is None:
            self.close(NORMAL, "the subscription was deleted")

    def _on_change(self, id: str, before: Entry | None, after: Entry | None) -> None:
        """Entering the query is being added, and leaving it is being removed."""
        pre, post = (entry.json if entry and self._query.matches(entry.data) else None for entry in (before, after))
        if (pre is None) != (post is None) or (pre and before and after and before.data != after.data):
            self.enqueue((id, pre, post))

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
