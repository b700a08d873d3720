"""Messages as the blobs hold them: a run is a MessagePack array of `Message`s."""

from collections.abc import Iterable
from typing import TypeVar

import msgspec

from busserver.core.messages.message import Message
from busserver.core.storage.store import Packed


class _Body(msgspec.Struct, array_like=True, gc=False):
    """The first fields of a `Message`. The decoder skips the others."""

    seq: int
    is_bson: bool
    body: bytes


class CompactedPage(msgspec.Struct, gc=False):
    """The runs that hold a page, still packed."""

    runs: list[memoryview]
    stop_seq: int  # of the page


M = TypeVar("M", Message, _Body)

unpack_message = msgspec.msgpack.Decoder(Message).decode
unpack_run = msgspec.msgpack.Decoder(list[Message]).decode
_unpack_bodies = msgspec.msgpack.Decoder(list[_Body]).decode


def unpack_page(
    compacted: CompactedPage, uncompacted: list[Message], start_seq: int, lazily: bool
) -> list[Message] | Packed:
    """The compacted messages from `start_seq` on, and then the uncompacted ones."""
    if not compacted.runs:
        return uncompacted

    def unpack() -> list[Message]:
        return _between(map(unpack_run, compacted.runs), start_seq, compacted.stop_seq) + uncompacted

    if lazily and (first := _unpack_bodies(compacted.runs[0]))[-1].is_bson:  # JSON would be unpacked twice
        fronts = _between([first, *map(_unpack_bodies, compacted.runs[1:])], start_seq, compacted.stop_seq)
        bodies = [each.body for each in fronts if each.is_bson] + [each.body for each in uncompacted if each.is_bson]
        numbers = range(start_seq, uncompacted[-1].seq + 1 if uncompacted else compacted.stop_seq)
        if len(bodies) > 1 and len(bodies) == len(numbers):
            return Packed(numbers, b"".join(bodies), unpack)
    return unpack()


def _between(runs: Iterable[list[M]], start_seq: int, stop_seq: int) -> list[M]:
    messages: list[M] = []
    for run in sorted(runs, key=lambda run: run[0].seq):  # SQL does not promise to join them in order
        messages += run[max(0, start_seq - run[0].seq) : stop_seq - run[0].seq]
    return messages
