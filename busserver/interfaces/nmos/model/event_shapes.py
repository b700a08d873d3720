"""The shapes of IS-07 v1.0 types, events and commands."""

from typing import Annotated, Any, Generic, Literal, TypeVar

from msgspec import UNSET, Meta, Struct, UnsetType

from .checking import check_as, shaped
from .shapes import Id, Timestamp

T = TypeVar("T")
_Positive = Annotated[int, Meta(ge=1)]


class _Number(Struct):
    """A number, which is `value` divided by `scale`."""

    value: float
    scale: _Positive = 1


class _Value(Struct, Generic[T]):
    """The payload of a boolean or a string event."""

    value: T


class _Choice(_Value[T]):
    """One of an enumeration's values."""

    label: str
    description: str


class _Type(Struct):
    """What every type has."""

    type: Literal["boolean", "number", "string"]


class _BooleanType(_Type, forbid_unknown_fields=True):
    """The type of a source that is true or false."""


class _EnumType(_Type, Generic[T], forbid_unknown_fields=True):
    """The type of a source that has one of some listed values."""

    values: list[_Choice[T]]


class _NumberType(_Type, forbid_unknown_fields=True):
    """The type of a source of numbers in a range."""

    min: _Number
    max: _Number
    step: _Number | UnsetType = UNSET
    scale: _Positive = 1
    unit: str = ""


class _StringType(_Type, forbid_unknown_fields=True):
    """The type of a source of text."""

    min_length: Annotated[int, Meta(ge=0)] = 0
    max_length: _Positive = 1
    pattern: str = ""


class _Identity(Struct):
    """Which source a message is from."""

    source_id: Id
    flow_id: Id | UnsetType = UNSET


class _Timing(Struct):
    """When a message was made, and when what it tells of happened."""

    creation_timestamp: Timestamp
    origin_timestamp: Timestamp = "0:0"
    action_timestamp: Timestamp = "0:0"


class _Event(Struct):
    """A source's new state."""

    message_type: Literal["state"]
    identity: _Identity
    timing: _Timing
    event_type: Annotated[str, Meta(pattern=r"\A(boolean|number|string|object)(/[^\s/]+)*\Z")]
    payload: dict[str, Any]


class _Status(Struct):
    """Word that a source is going away."""

    message_type: Literal["reboot", "shutdown"]
    identity: _Identity
    timing: _Timing


class Health(Struct, tag_field="command", tag="health"):
    """A client's command that keeps its socket open."""

    timestamp: Timestamp


class Subscribe(Struct, tag_field="command", tag="subscription"):
    """A client's command that replaces the sources that it follows."""

    sources: list[Id]


_TYPES = {"boolean": _BooleanType, "number": _NumberType, "string": _StringType}
_ENUMS = {"boolean": _EnumType[bool], "number": _EnumType[float], "string": _EnumType[str]}
_PAYLOADS = {"boolean": _Value[bool], "number": _Number, "string": _Value[str], "object": dict}


def base_type(event: dict[str, Any]) -> str:
    return str(event["event_type"]).partition("/")[0]


def check_type(data: Any) -> None:
    base = shaped("data", data, _Type).type
    check_as("data", data, _ENUMS[base] if "values" in data else _TYPES[base])


def check_event(data: Any) -> None:
    check_as("data", data, _Event)
    check_as("data.payload", data["payload"], _PAYLOADS[base_type(data)])


def check_status(data: Any) -> None:
    check_as("data", data, _Status)
