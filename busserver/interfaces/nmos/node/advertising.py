"""The bus as a node of its own: one device, and a source, a flow and a sender for each event source that
no other node has registered."""

import uuid
from typing import Any
from urllib.parse import urlsplit

from busserver.core.messages.message import TOMBSTONE, Draft, server_draft
from busserver.interfaces.nmos.model.event_shapes import base_type
from busserver.interfaces.nmos.model.rules import ADVERTISED, EVENTS, STATUS, TYPES
from busserver.interfaces.nmos.model.shapes import PARENTS, tai_now
from busserver.interfaces.nmos.state.mirror import Mirror
from busserver.interfaces.nmos.state.notes import is_a_nodes

WEBSOCKET = "urn:x-nmos:transport:websocket"
_DATA = "urn:x-nmos:format:data"


def event_sources(mirror: Mirror) -> dict[str, str]:
    """From id to event type: those that have a state and a type. IS-07 defines no type for objects."""
    return {
        id: entry.data["event_type"]
        for id, entry in mirror.entries[EVENTS].items()
        if not id.endswith(STATUS) and (id in mirror.entries[TYPES] or base_type(entry.data) == "object")
    }


class OwnNode:
    """All its ids follow from the node's, so that every server works out the same ones."""

    def __init__(self, id: str, label: str) -> None:
        self.id = id
        self.device_id = self._derived("device")
        self.query_id = self._derived("query")
        self._label = label

    def _derived(self, name: str) -> str:
        return str(uuid.uuid5(uuid.UUID(self.id), name))

    def flow_id(self, source: str) -> str:
        return self._derived(f"flow/{source}")

    def sender_id(self, source: str) -> str:
        return self._derived(f"sender/{source}")

    def owns(self, queue: str, data: Any) -> bool:
        parent = PARENTS[queue]
        return data[parent[1] if parent else "id"] in (self.id, self.device_id)

    def _core(self, id: str, label: str) -> dict[str, Any]:
        return {"id": id, "label": label, "description": label, "tags": {}}

    def _node_and_device(self, url: str, authorization: bool) -> list[tuple[str, dict[str, Any]]]:
        parts = urlsplit(url)
        port = parts.port or (443 if parts.scheme == "https" else 80)
        endpoint = {"host": parts.hostname, "port": port, "protocol": parts.scheme, "authorization": authorization}
        node = {"href": f"{url}/", "caps": {}, "api": {"versions": ["v1.3"], "endpoints": [endpoint]}}
        controls = [
            {"type": f"urn:x-nmos:control:{control}", "href": f"{url}/x-nmos/{path}/", "authorization": authorization}
            for control, path in (("events/v1.0", "events/v1.0"), ("sr-ctrl/v1.1", "connection/v1.1"))
        ]
        device = {"type": "urn:x-nmos:device:generic", "node_id": self.id, "controls": controls}
        return [
            ("nodes", self._core(self.id, self._label) | node | {"services": [], "clocks": [], "interfaces": []}),
            (
                "devices",
                self._core(self.device_id, f"{self._label} events") | device | {"senders": [], "receivers": []},
            ),
        ]

    def _of_source(self, id: str, event_type: str) -> list[tuple[str, dict[str, Any]]]:
        label = f"{event_type} {id[:8]}"
        shared = {"device_id": self.device_id, "parents": [], "format": _DATA, "event_type": event_type}
        sender: dict[str, Any] = {
            "device_id": self.device_id,
            "flow_id": self.flow_id(id),
            "transport": WEBSOCKET,
            "manifest_href": None,
            "interface_bindings": [],
            "subscription": {"receiver_id": None, "active": True},
        }
        return [
            ("sources", self._core(id, label) | shared | {"caps": {}, "clock_name": None}),
            (
                "flows",
                self._core(self.flow_id(id), label) | shared | {"source_id": id, "media_type": "application/json"},
            ),
            ("senders", self._core(self.sender_id(id), label) | sender),
        ]

    def changes(self, mirror: Mirror, url: str, authorization: bool, starting: bool) -> list[tuple[str, str, Any]]:
        """What the registry lacks, as queue, id and data; and with None, what it has too much.

        The address is only corrected when `starting`, so that servers with different ones do not take turns.
        """
        itself = self._node_and_device(url, authorization)
        sources = {id: event_type for id, event_type in event_sources(mirror).items() if not is_a_nodes(mirror, id)}
        wanted = itself + [each for source in sources.items() for each in self._of_source(*source)]
        changes: list[tuple[str, str, Any]] = []
        for queue, data in wanted:
            entry = mirror.entries[queue].get(data["id"])
            ours = entry is not None and entry.type == ADVERTISED and (starting or (queue, data) not in itself)
            if entry is None or (ours and entry.data != data | {"version": entry.data["version"]}):
                changes.append((queue, data["id"], data))
        ids = {data["id"] for _, data in wanted}
        for queue in ("senders", "flows", "sources"):
            changes += [
                (queue, id, None)
                for id, entry in mirror.entries[queue].items()
                if entry.type == ADVERTISED and id not in ids
            ]
        return changes


def as_drafts(changes: list[tuple[str, str, Any]]) -> list[Draft]:
    version = {"version": tai_now()}
    return [
        server_draft(queue, ADVERTISED if data else TOMBSTONE, id, data and data | version)
        for queue, id, data in changes
    ]
