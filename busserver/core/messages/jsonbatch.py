"""The three shapes of a JSON batch: an object with the keys "0", "1" and so on, an array, or one bare message."""

from collections.abc import Sequence
from typing import Any

import msgspec

from busserver.core.errors import Invalid, quoted

from .jsonio import load_json


class _Key:
    """A key of a JSON batch. It equals no other, so that a repeated key cannot hide a message."""

    __slots__ = ("text",)

    def __init__(self, _kind: type, text: str) -> None:
        self.text = text


_BATCH: "msgspec.json.Decoder[Any]" = msgspec.json.Decoder(dict[_Key, Any] | list[Any], dec_hook=_Key)


def load_batch(text: bytes) -> tuple[Sequence[int], list[Any]]:
    """The messages in their order, with the index by which an error names each."""
    batch = load_json(text, _BATCH)
    return (range(len(batch)), batch) if isinstance(batch, list) else _in_key_order(batch)


def _in_key_order(batch: dict[_Key, Any]) -> tuple[Sequence[int], list[Any]]:
    keys = [key.text for key in batch]
    if keys == ["0"] or keys == list(map(str, range(len(keys)))):
        return range(len(keys)), list(batch.values())
    if "type" in keys or "queue" in keys:
        return [0], [dict(zip(keys, batch.values(), strict=True))]
    numbered: dict[int, Any] = {}
    for key, message in zip(keys, batch.values(), strict=True):
        if not (key.isascii() and key.isdigit() and len(key) < 19):
            raise Invalid(
                f"the key {quoted(key)} is not a message's number, and a bare message needs a type and a queue"
            )
        if int(key) in numbered:
            raise Invalid(f"message {int(key)}: its key occurs twice in the batch")
        numbered[int(key)] = message
    return sorted(numbered), [numbered[number] for number in sorted(numbered)]
