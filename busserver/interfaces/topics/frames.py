"""The socket's messages, in and out."""

import time
from typing import Any

import msgspec

from busserver.core import errors
from busserver.core.errors import Invalid, Refusal, quoted
from busserver.core.limits import Limits
from busserver.core.messages.jsonio import dump_json, load_body
from busserver.core.messages.message import Message
from busserver.core.reading.run import Run
from busserver.web.sockets import text_frame, text_header


class InvalidToken(Refusal):
    """The socket's protocol tells this from a missing token."""


class TimedOut(Refusal):
    """The client did not sign in soon enough."""


_COMMAND_FIELDS = ("access_token", "message_id", "target_topic", "messages_retained")
_ERRORS = (
    (Invalid, 1001, "The message is not valid."),
    (errors.NotFound, 1005, "It was not found."),
    (errors.Unauthenticated, 2100, "Please sign in."),
    (InvalidToken, 2101, "The access token is not valid. Please sign in again."),
    (errors.Forbidden, 2110, "You do not have permission for this."),
    (TimedOut, 5000, "It took too long."),
    (Refusal, 1003, "The server cannot do this now. Please try again."),
)


class _Payload(msgspec.Struct):
    """A message's data, still as JSON."""

    data: msgspec.Raw = msgspec.Raw(b"null")


_payload = msgspec.json.Decoder(_Payload).decode


class ClientFrame(msgspec.Struct):
    """What has been read of a client's frame. An error names its `message_id`, if that has been."""

    topic: str = ""
    message_id: int | None = None
    body: Any = None  # of a command


def command_body(body: Any) -> Any:
    """Without the content of arrays and objects. No command has a use for that, and it could take much memory."""

    def emptied(value: Any) -> Any:
        return type(value)() if isinstance(value, dict | list) else value

    return {name: emptied(body.get(name)) for name in _COMMAND_FIELDS} if isinstance(body, dict) else emptied(body)


def parse(frame: str | bytes, limits: Limits) -> dict[str, Any]:
    if isinstance(frame, bytes):
        raise Invalid("a message is JSON in a text frame, not a binary one")
    fields = load_body(frame.removeprefix("\ufeff").encode(), limits)
    if not isinstance(fields, dict) or not isinstance(fields.get("topic"), str):
        raise Invalid(f"a message is an object with a topic, not {quoted(frame)}")
    return fields


def control(name: str, body: dict[str, Any]) -> list[bytes]:
    return text_frame(dump_json({"timestamp": time.time(), "topic": f"stream/{name}", "body": body}))


def error(refusal: Refusal, message_id: int | None = None) -> list[bytes]:
    number, text = next((number, text) for kind, number, text in _ERRORS if isinstance(refusal, kind))
    body = {"error_id": number, "devel_message": str(refusal), "user_message": text}
    return control("error", body if message_id is None else body | {"message_id": message_id})


def _opening(queue: str, message: Message) -> bytes:
    topic = dump_json(f"{queue}/{message.topic}" if message.topic else queue)
    seconds, milliseconds = divmod(message.arrival, 1000)
    return b'{"timestamp":%d.%03d,"topic":%b,"body":%b' % (
        seconds,
        milliseconds,
        topic,
        bytes(_payload(message.json()).data),
    )


def delivery(queue: str, run: Run, message: Message, message_id: int | None = None) -> list[bytes]:
    """All but the header and the id is made once, for every socket that has this run."""
    opening = run.shared(("socket", message.seq), lambda _: _opening(queue, message))
    ending = b"}" if message_id is None else b',"message_id":%d}' % message_id
    return [text_header(len(opening) + len(ending)), opening, ending]
