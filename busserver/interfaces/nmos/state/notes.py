"""What the server remembers of an event source for as long as it has a state, though the queues have forgotten it.

A note has the source's `type`, which may not change even once it is deleted. It also says whether a node has
`registered` the source. Then the source is that node's, and the bus does not stand in for it when the node is away.
"""

from typing import Any

from busserver.core.messages.message import TOMBSTONE, Draft, server_draft
from busserver.interfaces.nmos.model.rules import ADVERTISED, EVENTS, STATUS, TYPES

from .mirror import OWN_QUEUE, Mirror

_NOTE, _PREFIX = "SOURCE", "source/"


def stored_note(mirror: Mirror, id: str) -> dict[str, Any]:
    return mirror.data(OWN_QUEUE, _PREFIX + id) or {}


def is_a_nodes(mirror: Mirror, id: str) -> bool:
    source = mirror.entries["sources"].get(id)
    return source.type != ADVERTISED if source else bool(stored_note(mirror, id).get("registered"))


def type_of(mirror: Mirror, id: str) -> Any:
    return mirror.data(TYPES, id) or stored_note(mirror, id).get("type")


def updates(mirror: Mirror) -> list[Draft]:
    """What brings the notes up to date."""
    states, drafts = mirror.entries[EVENTS], []
    for id in states:
        note = {"type": type_of(mirror, id), "registered": is_a_nodes(mirror, id)}
        if not id.endswith(STATUS) and note != stored_note(mirror, id):
            drafts.append(server_draft(OWN_QUEUE, _NOTE, _PREFIX + id, note))
    for topic, entry in mirror.entries[OWN_QUEUE].items():
        if entry.type == _NOTE and topic.removeprefix(_PREFIX) not in states:
            drafts.append(server_draft(OWN_QUEUE, TOMBSTONE, topic))
    return drafts
