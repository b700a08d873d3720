"""What may be written to the NMOS queues, through whichever interface."""

from typing import Any

from busserver.core.errors import Invalid, quoted

from .checking import shaped
from .event_shapes import base_type, check_event, check_status, check_type
from .shapes import RESOURCES, Id, check_resource

TYPES, EVENTS = "event_types", "events"
PUBLIC_QUEUES = (*RESOURCES, TYPES, EVENTS)
STATUS = "/status"
ADVERTISED = "ADVERTISED"  # the type of a message with one of the bus's own resources


def check_shape(queue: str, topic: str, data: Any) -> None:
    id = shaped("topic", topic.removesuffix(STATUS) if queue == EVENTS else topic, Id)
    if queue == TYPES:
        return check_type(data)
    if queue == EVENTS:
        (check_event if id == topic else check_status)(data)
        field, named = "identity.source_id", data["identity"]["source_id"]
    else:
        check_resource(queue, data)
        field, named = "id", data["id"]
    if named != id:
        raise Invalid(f"data.{field}: {quoted(named)} is not the topic's id")


def check_same_type(queue: str, data: Any, type: Any, state: Any) -> None:
    """A source's type never changes. `type` and `state` are what it has now, or None."""
    if queue == TYPES:
        if (type is not None and data != type) or (state is not None and data["type"] != base_type(state)):
            raise Invalid("data.type: a source's type cannot change; delete its type and its state first")
    elif type is not None and base_type(data) != type["type"]:
        raise Invalid(f"data.event_type: the source's type is {type['type']}, and cannot change")
    elif state is not None and data["event_type"] != state["event_type"]:
        raise Invalid(f"data.event_type: the source's is {quoted(state['event_type'])}, and cannot change")
