"""How a message reaches another program: only through its input and its environment, so no shell ever reads it."""

import os
from typing import Any

from busserver.client.messages import Message
from busserver.core.messages.jsonio import dump_json


def as_bytes(data: Any) -> bytes:
    """Binary as it is, and anything else as a line."""
    if data is None or isinstance(data, bytes):
        return bytes(data or b"")
    return (data.encode() if isinstance(data, str) else dump_json(data)) + b"\n"


def environment(message: Message) -> dict[str, str]:
    variables = {f"MESSAGE_{name.upper()}": getattr(message, name) or "" for name in ("queue", "topic", "type")}
    return os.environ | variables | {"MESSAGE_SEQ": str(message.seq)}
