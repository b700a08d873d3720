"""Registering resources, and removing them with their children."""

from collections.abc import Iterable
from typing import Any

from busserver.core.errors import Invalid, quoted
from busserver.core.messages.message import TOMBSTONE, Draft, server_draft
from busserver.interfaces.nmos.model.rules import ADVERTISED
from busserver.interfaces.nmos.model.shapes import PARENTS, RESOURCES
from busserver.interfaces.nmos.state.entries import MirrorEntry
from busserver.interfaces.nmos.state.mirror import Mirror

# The type of a message from the Registration API. Only these resources expire.
REGISTERED = "REGISTERED"


def _version(data: Any) -> list[int]:
    return [int(part) for part in data["version"].split(":")]


def has_parent(mirror: Mirror, queue: str, data: Any) -> bool:
    parent = PARENTS[queue]
    return parent is None or data[parent[1]] in mirror.entries[parent[0]]


def replaced_by(mirror: Mirror, queue: str, id: str) -> MirrorEntry | None:
    """What a registration would update. A source that the bus has stood in for is new to the node that claims it."""
    entry = mirror.entries[queue].get(id)
    return None if entry and (queue, entry.type) == ("sources", ADVERTISED) else entry


def check_registration(mirror: Mirror, queue: str, data: Any, version: str) -> None:
    parent, before = PARENTS[queue], (entry := replaced_by(mirror, queue, data["id"])) and entry.data
    if parent and not has_parent(mirror, queue, data):
        raise Invalid(f"data.{parent[1]}: {quoted(data[parent[1]])} is not registered; register the parent first")
    if parent and (parents_version := mirror.entries[parent[0]][data[parent[1]]].version) != version:
        raise Invalid(f"data.{parent[1]}: that is registered at {parents_version}, and a node must keep to one version")
    if other := next((each for each in RESOURCES if each != queue and data["id"] in mirror.entries[each]), None):
        raise Invalid(f"data.id: it is already the id of one of the {other}")
    if before and parent and before[parent[1]] != data[parent[1]]:
        raise Invalid(f"data.{parent[1]}: a resource's parent cannot change")
    if before and _version(data) < _version(before):
        raise Invalid(f"data.version: it is older than the registered {before['version']}")


def mortal(mirror: Mirror) -> dict[str, str]:
    """From id to queue: the registered nodes, and the registered resources that have lost their parent."""
    return {
        id: queue
        for queue in RESOURCES
        for id, entry in mirror.entries[queue].items()
        if entry.type == REGISTERED and (queue == "nodes" or not has_parent(mirror, queue, entry.data))
    }


def removal(mirror: Mirror, resources: Iterable[tuple[str, str]]) -> list[Draft]:
    """Tombstones for these queues and ids, and for all below them. Children come first."""
    gone: dict[str, set[str]] = {queue: set() for queue in RESOURCES}
    for queue, id in resources:
        gone[queue].add(id)
    for queue, parent in PARENTS.items():
        if parent and gone[parent[0]]:
            gone[queue] |= {
                id for id, entry in mirror.entries[queue].items() if entry.data[parent[1]] in gone[parent[0]]
            }
    return [server_draft(queue, TOMBSTONE, id) for queue in reversed(RESOURCES) for id in sorted(gone[queue])]
