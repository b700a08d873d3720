"""What the source says of its queues."""

from collections.abc import Callable

import msgspec

from busserver.client.protocol import BusError
from busserver.core.storage.summary import Summary

from ..peer import Peer


class _Skip(msgspec.Struct):
    """As `/info` has it."""

    seq: int
    endseq: int


class _Info(msgspec.Struct):
    """One queue in `/info`. httpmsgbus gives only the first two, which may be null."""

    startseq: int | None = None
    endseq: int | None = None
    count: int = -1
    floor: int = 0
    fills: int = 0
    skips: list[_Skip] = []
    refilling: bool = False


class Listed(msgspec.Struct, frozen=True):
    """One of them."""

    # With only `head`, `floor`, `first_seq`, `skips`, `fills`, and `count`, which is -1 if it is not told.
    numbers: Summary
    is_refilling: bool = False  # the source is itself a restored mirror, and has yet to get all that it had


async def list_queues(peer: Peer, is_selected: Callable[[str], bool]) -> dict[str, Listed]:
    try:
        queues = msgspec.convert(await peer.get_json("info?topics=false", "queue"), dict[str, _Info])
    except msgspec.ValidationError:
        raise BusError(f"{peer.url}: the answer to /info is not HMB; is this the URL of a bus?") from None
    return {name: _listed(info) for name, info in queues.items() if is_selected(name)}


def _listed(info: _Info) -> Listed:
    skips = tuple((each.seq, each.endseq + 1) for each in info.skips)
    numbers = Summary(
        info.endseq or 0, info.floor, fills=info.fills, count=info.count, first_seq=info.startseq or 0, skips=skips
    )
    return Listed(numbers, info.refilling)
