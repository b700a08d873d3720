"""The Registration API."""

import time
from functools import partial
from typing import Any, Literal

from msgspec import Struct

from busserver.core.grants import refusal
from busserver.core.limits import past_limit
from busserver.core.messages.jsonio import dump_json
from busserver.interfaces.nmos.base import JsonUpload, Readable
from busserver.interfaces.nmos.model.checking import aside_if_large
from busserver.interfaces.nmos.model.shapes import LEAP_SECONDS, RESOURCES, check_resource
from busserver.interfaces.nmos.model.versions import NEW, VERSION_FIELD, check_old
from busserver.interfaces.nmos.state.entries import CREATED_FIELD, MirrorEntry

from . import resources


class _Registration(Struct):
    """The body that registers a resource."""

    type: Literal["node", "device", "source", "flow", "sender", "receiver"]
    data: Any


def _checked_json(queue: str, data: Any, version: str) -> bytes:
    check_resource(queue, data)
    if version != NEW:
        check_old(queue, data)
    try:
        return dump_json(data)
    except RecursionError:
        raise past_limit("max_nesting", "the JSON is nested too deeply") from None


class Register(JsonUpload):
    """Registering a resource, or a new version of it."""

    async def post(self) -> None:
        if not self.caller.grants.writes_in(self.bus.name):  # the queue is known only once the body is parsed
            raise refusal(self.caller, "register resources")
        request = await self.json_body(_Registration)
        queue, data = request.type + "s", request.data
        self.bus.check_write(queue)
        json = await aside_if_large(self.reservation.size, partial(_checked_json, queue, data, self.version))
        await self.mirror.catch_up(RESOURCES, everywhere=False)
        await self.mirror.catch_up([queue] if resources.has_parent(self.mirror, queue, data) else RESOURCES)
        before = resources.replaced_by(self.mirror, queue, data["id"])
        if before and before.version != self.version:
            raise self.at_another_version(before.version, f"/{queue}/{data['id']}")
        resources.check_registration(self.mirror, queue, data, self.version)
        if before is None or before.type != resources.REGISTERED or not before.holds(data, json):
            fields = {"type": resources.REGISTERED, "queue": queue, "topic": data["id"], "data": data}
            fields |= {VERSION_FIELD: self.version} if self.version != NEW else {}
            fields |= {CREATED_FIELD: before.created} if before else {}
            draft = await aside_if_large(len(json), partial(self.intake("nmos").message, fields))
            await self.bus.publish([draft])
        if queue == "nodes":
            self.nmos.liveness.hear(data["id"])
        self.set_status(200 if before else 201)
        self.set_header("Location", f"{self.request.path.rstrip('/')}/{queue}/{data['id']}")
        self.send_encoded(json)


class _OfOneResource(Readable):
    """The base of the routes that have a registered resource's id in their path."""

    def registered(self, queue: str, id: str) -> MirrorEntry:
        """A node uses one version of the API, for all that it does."""
        if (entry := self.mirror.entries[queue].get(id)) is None:
            raise self.not_found(id)
        if entry.version != self.version:
            raise self.at_another_version(entry.version)
        return entry


class Registered(_OfOneResource):
    """Showing and deleting one, with all below it."""

    async def get(self, queue: str, id: str) -> None:
        await self.entries(queue)
        self.send_encoded(self.registered(queue, id).json)

    async def delete(self, queue: str, id: str) -> None:
        self.bus.check_write(queue)
        await self.nmos.catch_up(RESOURCES)
        self.registered(queue, id)
        await self.bus.publish(resources.removal(self.mirror, [(queue, id)]))
        self.set_status(204)


class NodeHealth(_OfOneResource):
    """A node's heartbeat."""

    async def get(self, id: str) -> None:
        await self.entries("nodes")
        self.registered("nodes", id)
        self._answer(id)

    async def post(self, id: str) -> None:
        self.bus.check_write("nodes")
        await self.mirror.catch_up(["nodes"], everywhere=id not in self.mirror.entries["nodes"])
        self.registered("nodes", id)
        self.nmos.liveness.hear(id)
        self._answer(id)

    def _answer(self, id: str) -> None:
        self.send_json({"health": str(int(time.time() + LEAP_SECONDS - self.nmos.liveness.seconds_since(id)))})
