"""The two versions of IS-04, and what differs between them. Their names compare as text."""

from typing import Annotated, Any, Literal

from msgspec import Meta

from .checking import check_as

OLD, NEW = VERSIONS = ("v1.2", "v1.3")
# The field of a message, or of a stored subscription, that names its version. Without it, that is NEW.
VERSION_FIELD = "api_version"

# By queue, the keys that v1.3 has added. A path goes through arrays.
_ADDED = {
    "nodes": ("interfaces.attached_network_device", "api.endpoints.authorization", "services.authorization"),
    "devices": ("controls.authorization",),
    "sources": ("event_type",),
    "flows": ("event_type",),
}
_OldTransport = Annotated[
    str, Meta(pattern=r"\A(urn:x-nmos:transport:(rtp|rtp\.ucast|rtp\.mcast|dash)\Z|(?!urn:x-nmos:))")
]
_OldDeviceType = Annotated[str, Meta(pattern=r"\A(urn:x-nmos:device:(generic|pipeline)\Z|(?!urn:x-nmos:))")]
# By queue, the fields in which v1.2 allows fewer values. Of flows, only those of video have any.
_NARROWER: dict[str, dict[str, Any]] = {
    "devices": {"type": _OldDeviceType},
    "flows": {
        "colorspace": Literal["BT601", "BT709", "BT2020", "BT2100"],
        "transfer_characteristic": Literal["SDR", "HLG", "PQ"],
    },
    "senders": {"transport": _OldTransport, "manifest_href": str},
    "receivers": {"transport": _OldTransport},
}


def check_old(queue: str, data: Any) -> None:
    """What v1.2 asks of a resource beyond v1.3, which it has passed."""
    if queue != "flows" or data["format"] == "urn:x-nmos:format:video":
        for name, kind in _NARROWER.get(queue, {}).items():
            if name in data:
                check_as(f"data.{name}", data[name], kind)


def translated(queue: str, data: Any) -> Any:
    """A v1.3 resource for a v1.2 client. As IS-04 has it, new keys are removed and new values stay."""
    for path in _ADDED.get(queue, ()):
        data = _without(data, path.split("."))
    return data


def _without(value: Any, path: list[str]) -> Any:
    if isinstance(value, list):
        return [_without(each, path) for each in value]
    if len(path) == 1:
        return {key: each for key, each in value.items() if key != path[0]}
    return value | {path[0]: _without(value[path[0]], path[1:])}
