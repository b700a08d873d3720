"""The Registration API."""

import time
from functools import partial
from typing import Any, Literal

from msgspec import Struct

from busserver.core.grants import refusal
from busserver.core.lanes import in_thread
from busserver.core.messages.jsonio import load_body
from busserver.core.messages.text import to_utf8
from busserver.core.publishing.checking import SMALL_BODY
from busserver.web.upload import Upload

from . import registry
from .base import NmosHandler, Readable
from .shapes import LEAP_SECONDS, RESOURCES, check_resource, shaped


class _Request(Struct):
    """The body that registers a resource."""

    type: Literal["node", "device", "source", "flow", "sender", "receiver"]
    data: dict[str, Any]


class JsonUpload(NmosHandler, Upload):
    """A route whose body is JSON of a given shape."""

    async def json_body(self, shape: Any) -> Any:
        body, hub = await self.body(), self.site.hub
        return await hub.checker.parsed(
            self.claim,
            len(body),
            lambda: shaped("body", load_body(to_utf8(body, self.content_type()[1]), hub.limits), shape),
        )


class Register(JsonUpload):
    """Registering a resource, or a new version of it."""

    async def post(self) -> None:
        if not self.caller.grants.writes_in(self.bus.name):  # the queue is known only once the body is parsed
            raise refusal(self.caller, "register resources")
        request = await self.json_body(_Request)
        queue, data = request.type + "s", request.data
        self.bus.check_write(queue)
        check_resource(queue, data)
        await self.mirror.catch_up(RESOURCES, everywhere=False)
        await self.mirror.catch_up([queue] if registry.has_parent(self.mirror, queue, data) else RESOURCES)
        registry.check_registration(self.mirror, queue, data)
        before = self.mirror.entries[queue].get(data["id"])
        if before is None or (before.type, before.data) != (registry.REGISTERED, data):
            fields = {"type": registry.REGISTERED, "queue": queue, "topic": data["id"], "data": data}
            check = partial(self.intake("nmos").message, fields)
            draft = check() if self.claim.size <= SMALL_BODY else await in_thread(check)
            await self.bus.publish([draft], claim=self.claim)
        if queue == "nodes":
            self.nmos.liveness.hear(data["id"])
        self.set_status(200 if before else 201)
        self.set_header("Location", f"{self.request.path.rstrip('/')}/{queue}/{data['id']}")
        self.send_json(data)


class Registered(Readable):
    """Showing and deleting one, with all below it."""

    async def get(self, queue: str, id: str) -> None:
        self.send_json((await self.entry(queue, id)).data)

    async def delete(self, queue: str, id: str) -> None:
        self.bus.check_write(queue)
        await self.mirror.catch_up(RESOURCES)
        if id not in self.mirror.entries[queue]:
            raise self.not_found(id)
        await self.bus.publish(registry.removal(self.mirror, [(queue, id)]))
        self.set_status(204)


class NodeHealth(Readable):
    """A node's heartbeat."""

    async def get(self, id: str) -> None:
        await self.entry("nodes", id)
        self._answer(id)

    async def post(self, id: str) -> None:
        self.bus.check_write("nodes")
        await self.mirror.catch_up(["nodes"], everywhere=id not in self.mirror.entries["nodes"])
        if id not in self.mirror.entries["nodes"]:
            raise self.not_found(id)
        self.nmos.liveness.hear(id)
        self._answer(id)

    def _answer(self, id: str) -> None:
        self.send_json({"health": str(int(time.time() + LEAP_SECONDS - self.nmos.liveness.seconds_since(id)))})
