"""The Query API's routes for subscriptions."""

import uuid
from typing import Annotated, Any, Literal

from msgspec import UNSET, Meta, Struct, UnsetType

from busserver.core.errors import Forbidden, Invalid
from busserver.core.limits import KB
from busserver.core.messages.jsonio import check_value, dump_json, has_more_values
from busserver.core.messages.message import TOMBSTONE, server_draft
from busserver.interfaces.nmos.base import JsonUpload, Readable
from busserver.interfaces.nmos.model.versions import NEW, VERSION_FIELD
from busserver.interfaces.nmos.state.entries import MirrorEntry
from busserver.interfaces.nmos.state.mirror import OWN_QUEUE

from .lists import Querying
from .subscriptions import PRIVATE_FIELDS, SUBSCRIPTION

_LARGEST_QUERY = 16 * KB


class _SubscriptionRequest(Struct):
    """The body that asks for a subscription."""

    max_update_rate_ms: Annotated[int, Meta(ge=0, le=2**31)]
    persist: bool
    resource_path: Literal["/nodes", "/devices", "/sources", "/flows", "/senders", "/receivers"]
    params: dict[str, Any]
    secure: bool | UnsetType = UNSET
    authorization: bool | UnsetType = UNSET


class WithSubscriptions(Querying):
    """Subscriptions are state in the internal queue, so every server has them."""

    def may_see(self, entry: MirrorEntry) -> bool:
        """Whether it is a subscription, to resources that the caller may read."""
        return entry.type == SUBSCRIPTION and self.bus.may_read(entry.data["resource_path"][1:])

    async def subscription(self, id: str) -> Any:
        await self.mirror.catch_up([OWN_QUEUE])
        if (entry := self.mirror.entries[OWN_QUEUE].get(id)) is None or not self.may_see(entry):
            raise self.not_found(id)
        if (version := entry.data.get(VERSION_FIELD, NEW)) != self.version:
            raise self.at_another_version(version)
        return entry.data

    def shown(self, id: str, stored: Any) -> dict[str, Any]:
        fields = {name: value for name, value in stored.items() if name not in PRIVATE_FIELDS} | {
            "id": id,
            "ws_href": f"ws{self.base_url.removeprefix('http')}/x-nmos/query/{self.version}/subscriptions/{id}/ws",
            "secure": self.base_url.startswith("https"),
        }
        if self.version == NEW:
            queues = [stored["resource_path"][1:], *stored.get("related", ())]
            fields["authorization"] = any(map(self.nmos.needs_credentials, queues))
        return fields


class Subscriptions(WithSubscriptions, Readable, JsonUpload):
    """Listing subscriptions, and making one."""

    async def get(self) -> None:
        def if_it_matches(entry: MirrorEntry) -> bytes | None:
            if not self.may_see(entry) or entry.data.get(VERSION_FIELD, NEW) != self.version:
                return None
            subscription = self.shown(entry.topic, entry.data)
            return dump_json(subscription) if query.matches(subscription) else None

        query, wanted = await self.listing_query(OWN_QUEUE)
        await self.mirror.catch_up([OWN_QUEUE])
        await self.send_page(OWN_QUEUE, wanted, if_it_matches)

    async def post(self) -> None:
        request = await self.json_body(_SubscriptionRequest)
        self.bus.readable(request.resource_path[1:])
        if not (is_huge := has_more_values(request.params, _LARGEST_QUERY)):
            check_value(request.params, 1)
        if is_huge or len(dump_json(request.params)) > _LARGEST_QUERY:
            raise Invalid(f"params: larger than {_LARGEST_QUERY // KB} KB")
        query = await self.query_on(request.resource_path[1:], request.params)
        wanted = {name: getattr(request, name) for name in ("max_update_rate_ms", "persist", "resource_path", "params")}
        wanted["user"] = self.caller.name
        if query.related:
            wanted["related"] = sorted(query.related)
        if self.version != NEW:
            wanted[VERSION_FIELD] = self.version
        for name in ("secure", "authorization") if self.version == NEW else ("secure",):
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


class OneSubscription(WithSubscriptions, Readable):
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
