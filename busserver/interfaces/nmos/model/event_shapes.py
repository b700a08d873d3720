"""The shapes of IS-07 v1.0 types, events and commands."""

from typing import Annotated, Any, Generic, Literal, TypeVar

from msgspec import UNSET, Meta, Struct, UnsetType

from .checking import check_as, shaped
from .shapes import Id, Timestamp

T = TypeVar("T")
_Positive = Annotated[int, Meta(ge=1)]


class _Number(Struct):
    value: float
    scale: _Positive = 1


class _Value(Struct, Generic[T]):
    value: T


class _Choice(_Value[T]):
    label: str
    description: str


class _Type(Struct):
    type: Literal["boolean", "number", "string"]


class _BooleanType(_Type, forbid_unknown_fields=True):
    pass


class _EnumType(_Type, Generic[T], forbid_unknown_fields=True):
    values: list[_Choice[T]]


class _NumberType(_Type, forbid_unknown_fields=True):
    min: _Number
    max: _Number
    step: _Number | UnsetType = UNSET
    scale: _Positive = 1
    unit: str = ""


class _StringType(_Type, forbid_unknown_fields=True):
    min_length: Annotated[int, Meta(ge=0)] = 0
    max_length: _Positive = 1
    pattern: str = ""


class _Identity(Struct):
    source_id: Id
    flow_id: Id | UnsetType = UNSET


class _Timing(Struct):
    creation_timestamp: Timestamp
    origin_timestamp: Timestamp = "0:0"
    action_timestamp: Timestamp = "0:0"


class _Event(Struct):
    message_type: Literal["state"]
    identity: _Identity
    timing: _Timing
    event_type: Annotated[str, Meta(pattern=r"\A(boolean|number|string|object)(/[^\s/]+)*\Z")]
    payload: dict[str, Any]


class _Status(Struct):
    message_type: Literal["reboot", "shutdown"]
    identity: _Identity
    timing: _Timing


class Health(Struct, tag_field="command", tag="health"):
    timestamp: Timestamp


class Subscribe(Struct, tag_field="command", tag="subscription"):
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
