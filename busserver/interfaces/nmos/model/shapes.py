"""The shapes of IS-04 v1.3 resources. Fields that are not named here are kept, and not checked."""

import time
from typing import Annotated, Any, Literal, TypeVar

import msgspec
from msgspec import Meta, Struct, field

from busserver.core.errors import Invalid, quoted

from .checking import check_as

T = TypeVar("T")

# From each resource's queue to its parent's, and the field that names the parent.
PARENTS = {
    "nodes": None,
    "devices": ("nodes", "node_id"),
    **dict.fromkeys(("sources", "flows", "senders", "receivers"), ("devices", "device_id")),
}
RESOURCES = tuple(PARENTS)

# TAI has been this far ahead of UTC since 2017.
LEAP_SECONDS = 37

Id = Annotated[str, Meta(pattern=r"\A[0-9a-f]{8}-[0-9a-f]{4}-[1-5][0-9a-f]{3}-[89ab][0-9a-f]{3}-[0-9a-f]{12}\Z")]
Timestamp = Annotated[str, Meta(pattern=r"\A[0-9]{1,20}:[0-9]{1,20}\Z")]
_Uri = Annotated[str, Meta(pattern=r"\A[A-Za-z][A-Za-z0-9+.-]*:\S*\Z")]
_Word = Annotated[str, Meta(pattern=r"\A\S+\Z")]
_Line = Annotated[str, Meta(pattern=r"\A.+\Z")]
_ClockName = Annotated[str, Meta(pattern=r"\Aclk[0-9]+\Z")]
_Media = Annotated[str, Meta(pattern=r"\A[^\s/]+/[^\s/]+\Z")]
_VideoMedia = Annotated[str, Meta(pattern=r"\Avideo/[^\s/]+\Z")]
_AudioMedia = Annotated[str, Meta(pattern=r"\Aaudio/[^\s/]+\Z")]
_Transport = Annotated[str, Meta(pattern=r"\A(urn:x-nmos:transport:|(?!urn:x-nmos:)[A-Za-z][A-Za-z0-9+.-]*:)")]
_Byte = Annotated[str, Meta(pattern=r"\A0x[0-9a-fA-F]{2}\Z")]
_Symbol = Annotated[
    str,
    Meta(
        pattern=r"\A([LR](|s|ss|rs|c|t|st)|C|Cs|LFE|HI|VIN|M[12]|S|NSC(0\d\d|1[01]\d|12[0-8])|U(0[1-9]|[1-5]\d|6[0-4]))\Z"
    ),
]
_Format = Literal[
    "urn:x-nmos:format:video", "urn:x-nmos:format:audio", "urn:x-nmos:format:data", "urn:x-nmos:format:mux"
]
_Some = Annotated[list[T], Meta(min_length=1)]


def tai_now() -> str:
    seconds, nanoseconds = divmod(time.time_ns(), 10**9)
    return f"{seconds + LEAP_SECONDS}:{nanoseconds}"


def count_in(name: str, text: str) -> int:
    """From a parameter of a query."""
    if not (text.isascii() and text.isdigit() and len(text) < 20):
        raise Invalid(f"{name}: expected a whole number, not {quoted(text)}")
    return int(text)


class _Resource(Struct):
    """What every resource has."""

    id: Id
    version: Timestamp
    label: str
    description: str
    tags: dict[str, list[str]]


class _Link(Struct):
    """A node's service, or a device's control."""

    href: _Uri
    type: _Uri
    authorization: bool = False


class _Endpoint(Struct):
    """One address of a node's API."""

    host: _Word
    port: Annotated[int, Meta(ge=1, le=65535)]
    protocol: Literal["http", "https"]
    authorization: bool = False


class _Api(Struct):
    """Where a node's API is, and its versions."""

    versions: list[Annotated[str, Meta(pattern=r"\Av[0-9]+\.[0-9]+\Z")]]
    endpoints: list[_Endpoint]


class _InternalClock(Struct, tag_field="ref_type", tag="internal"):
    """A node's clock that has no outside reference."""

    name: _ClockName


class _PtpClock(Struct, tag_field="ref_type", tag="ptp"):
    """A node's clock that follows a PTP grandmaster."""

    name: _ClockName
    traceable: bool
    version: Literal["IEEE1588-2008"]
    gmid: Annotated[str, Meta(pattern=r"\A([0-9a-f]{2}-){7}[0-9a-f]{2}\Z")]
    locked: bool


class _Attachment(Struct):
    """The port of the switch that an interface is plugged into."""

    chassis_id: _Line
    port_id: _Line


class _Interface(Struct):
    """A node's network interface."""

    chassis_id: _Line | None
    port_id: Annotated[str, Meta(pattern=r"\A([0-9a-f]{2}-){5}[0-9a-f]{2}\Z")]
    name: str
    attached_network_device: _Attachment | msgspec.UnsetType = msgspec.UNSET


class _Node(_Resource):
    """A host on the network."""

    href: _Uri
    caps: dict[str, Any]
    api: _Api
    services: list[_Link]
    clocks: list[_InternalClock | _PtpClock]
    interfaces: list[_Interface]
    hostname: str = ""


class _Device(_Resource):
    """A unit of function within a node."""

    type: Annotated[str, Meta(pattern=r"\A(urn:x-nmos:device:|(?!urn:x-nmos:)[A-Za-z][A-Za-z0-9+.-]*:)")]
    node_id: Id
    senders: list[Id]
    receivers: list[Id]
    controls: list[_Link]


class _Rate(Struct):
    """So many a second, as a fraction."""

    numerator: int
    denominator: int = 1


class _Source(_Resource):
    """Where some content originates."""

    caps: dict[str, Any]
    device_id: Id
    parents: list[Id]
    clock_name: _ClockName | None
    format: _Format
    grain_rate: _Rate | msgspec.UnsetType = msgspec.UNSET
    event_type: str = ""


class _Channel(Struct):
    """One channel of an audio source."""

    label: str
    symbol: _Symbol = "C"


class _AudioSource(Struct):
    """What a source of audio has besides."""

    channels: _Some[_Channel]


class _Flow(_Resource):
    """A source's content in one encoding."""

    source_id: Id
    device_id: Id
    parents: list[Id]
    format: _Format
    media_type: _Media
    grain_rate: _Rate | msgspec.UnsetType = msgspec.UNSET
    event_type: str = ""


class _VideoFlow(Struct):
    """What a flow of video has besides."""

    media_type: _VideoMedia
    frame_width: int
    frame_height: int
    colorspace: _Word
    interlace_mode: Literal["progressive", "interlaced_tff", "interlaced_bff", "interlaced_psf"] = "progressive"
    transfer_characteristic: _Word = "SDR"


class _Component(Struct):
    """One plane of a raw picture."""

    name: Literal["Y", "Cb", "Cr", "I", "Ct", "Cp", "A", "R", "G", "B", "DepthMap"]
    width: int
    height: int
    bit_depth: int


class _RawVideoFlow(Struct):
    """What uncompressed video has besides."""

    components: _Some[_Component]


class _AudioFlow(Struct):
    """What a flow of audio has besides."""

    media_type: _AudioMedia
    sample_rate: _Rate


class _RawAudioFlow(Struct):
    """What uncompressed audio has besides."""

    bit_depth: int


class _AncillaryWords(Struct):
    """The two words that name a kind of SDI ancillary data."""

    DID: _Byte = "0x00"
    SDID: _Byte = "0x00"


class _AncillaryFlow(Struct):
    """What a flow of SDI ancillary data has besides."""

    DID_SDID: list[_AncillaryWords] = field(default_factory=list)


class _Sending(Struct):
    """Whether a sender is sending, and to which receiver."""

    receiver_id: Id | None
    active: bool


class _Sender(_Resource):
    """What puts a flow on the network."""

    flow_id: Id | None
    transport: _Transport
    device_id: Id
    manifest_href: _Uri | None
    interface_bindings: list[str]
    subscription: _Sending
    caps: dict[str, Any] = field(default_factory=dict)


class _Receiving(Struct):
    """Whether a receiver is receiving, and from which sender."""

    sender_id: Id | None
    active: bool


class _Caps(Struct):
    """What a receiver can take."""

    media_types: _Some[_Media] = field(default_factory=list)
    event_types: _Some[str] = field(default_factory=list)


class _Receiver(_Resource):
    """What takes a flow from the network."""

    device_id: Id
    transport: _Transport
    interface_bindings: list[str]
    subscription: _Receiving
    format: _Format
    caps: _Caps


_SHAPES = dict(zip(RESOURCES, (_Node, _Device, _Source, _Flow, _Sender, _Receiver), strict=True))


def check_resource(queue: str, data: Any) -> None:
    check_as("data", data, _SHAPES[queue])
    media = data.get("media_type")
    match queue, str(data.get("format")).rpartition(":")[2]:
        case "sources", "audio":
            check_as("data", data, _AudioSource)
        case "flows", "video":
            check_as("data", data, _VideoFlow)
            if media == "video/raw":
                check_as("data", data, _RawVideoFlow)
        case "flows", "audio":
            check_as("data", data, _AudioFlow)
            if media.startswith("audio/L") and media[7:].isdigit():
                check_as("data", data, _RawAudioFlow)
        case "flows", "data" if media == "video/smpte291":
            check_as("data", data, _AncillaryFlow)
        case "receivers", ("video" | "audio") as kind:
            check_as(
                "data.caps.media_types",
                data["caps"].get("media_types", []),
                list[_VideoMedia] if kind == "video" else list[_AudioMedia],
            )
