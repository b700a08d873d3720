"""The bus's own node, read-only: the Node API, and IS-05 senders that say where the events socket is."""

from typing import Any

from busserver.core.errors import NotFound, Unsupported
from busserver.core.tasks import paced
from busserver.interfaces.nmos.base import NmosHandler, Readable
from busserver.interfaces.nmos.model.rules import EVENTS

from .advertising import WEBSOCKET

_READ_ONLY = "these senders are always active, and cannot be changed"
SENDER_PARTS = ("constraints", "staged", "active", "transporttype", "transportfile")


class OwnResources(Readable):
    """The Node API."""

    async def get(self, queue: str, id: str | None = None) -> None:
        node = self.nmos.node
        if queue == "self":
            queue, id = "nodes", node.id
        if id is None:
            entries = paced(list((await self.entries(queue)).values()))
            return await self.send_list([each.json async for each in entries if node.owns(queue, each.data)])
        if not node.owns(queue, (entry := await self.entry(queue, id)).data):
            raise self.not_found(id)
        self.send_encoded(entry.json)


class Senders(Readable):
    """The Connection API's senders."""

    async def get(self, id: str | None, part: str | None) -> None:
        node, senders = self.nmos.node, await self.entries("senders")
        await self.mirror.catch_up(["flows"])
        own = {id: entry.data for id, entry in senders.items() if node.owns("senders", entry.data)}
        if id is None:
            return self.send_listing(own)
        if id not in own or not (flow := self.mirror.data("flows", own[id]["flow_id"])):
            raise self.not_found(id)
        parameters = self._parameters(flow["source_id"])
        match part:
            case None:
                self.send_listing(SENDER_PARTS)
            case "constraints":
                self.send_json([{name: {"enum": [value]} for name, value in parameters.items()}])
            case "staged" | "active":
                activation = {"mode": None, "requested_time": None, "activation_time": None}
                self.send_json(
                    {
                        "receiver_id": None,
                        "master_enable": True,
                        "activation": activation,
                        "transport_params": [parameters],
                    }
                )
            case "transporttype":
                self.send_json(WEBSOCKET)
            case _:
                raise NotFound("a WebSocket sender has no transport file")

    def patch(self, id: str | None, part: str | None) -> None:
        raise Unsupported(_READ_ONLY)

    def _parameters(self, source: str) -> dict[str, Any]:
        api = f"{self.base_url}/x-nmos/events/v1.0"
        return {
            "connection_uri": f"ws{api.removeprefix('http')}/devices/{self.nmos.node.device_id}",
            "connection_authorization": self.nmos.needs_credentials(EVENTS),
            "ext_is_07_rest_api_url": f"{api}/sources/{source}/",
            "ext_is_07_source_id": source,
        }


class Bulk(NmosHandler):
    """The Connection API's bulk changes, which are not supported."""

    def post(self) -> None:
        raise Unsupported(_READ_ONLY)
