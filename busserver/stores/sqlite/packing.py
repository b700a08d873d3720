"""Messages as the blobs hold them: a run is a MessagePack array of `Message`s."""

from typing import TypeVar

import msgspec

from ...core.message import Message
from ...core.store import Packed


class _Front(msgspec.Struct, array_like=True, gc=False):
    """The first fields of a `Message`. The decoder skips the others."""

    seq: int
    is_bson: bool
    body: bytes


M = TypeVar("M", Message, _Front)

pack = msgspec.msgpack.encode
unpack_message = msgspec.msgpack.Decoder(Message).decode
unpack_run = msgspec.msgpack.Decoder(list[Message]).decode
_unpack_runs = msgspec.msgpack.Decoder(list[list[Message]]).decode
_unpack_fronts = msgspec.msgpack.Decoder(list[list[_Front]]).decode


def unpack_page(count: int, joined: bytes, start: int, end: int, lazily: bool) -> list[Message] | Packed:
    """The messages from `start` up to `end`, out of `count` runs that were joined end to end."""
    runs = b"\xdd" + count.to_bytes(4) + joined  # an array of them

    def unpack() -> list[Message]:
        return _between(_unpack_runs(runs), start, end)

    fronts = _between(_unpack_fronts(runs), start, end) if lazily else []
    bodies = [front.body for front in fronts if front.is_bson]
    if len(bodies) > 1 and len(bodies) == end - start:
        return Packed(range(start, end), b"".join(bodies), unpack)
    return unpack()


def _between(runs: list[list[M]], start: int, end: int) -> list[M]:
    messages: list[M] = []
    for run in sorted(runs, key=lambda run: run[0].seq):  # SQL does not promise to join them in order
        messages += run[max(0, start - run[0].seq) : end - run[0].seq]
    return messages
