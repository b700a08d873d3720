"""Where a subscription is, in a form that can be saved, and noticing that the store is no longer the one it read.

A store that is replaced, or is put back to an earlier copy by hand, uses its numbers again, so a number alone proves
nothing. A position therefore has a *witness*: the latest message that was received. The latest messages are the first
to be lost, so if the witness is still there, all that came before it is too. `busserver restore` skips the numbers that
it has lost, and a witness among those gives a gap notice.
"""

import logging
import zlib
from collections.abc import Mapping
from typing import Any

import msgspec

from busserver.core.messages.bsonio import load_document
from busserver.core.messages.jsonio import dump_json

from .messages import Received, decode
from .protocol import BSON, BusError, HttpRequest, Retries, Steps, segment

log = logging.getLogger("busserver")

# From each queue's name to these of its options, and in one queue to `witness`. It is plain JSON.
SavedPosition = dict[str, dict[str, Any]]
POSITION_OPTIONS = ("seq", "state_until", "since")


class Witness(msgspec.Struct, frozen=True):
    """One message, by what cannot be the same by chance."""

    seq: int
    arrival: str
    checksum: int | None = None  # None if the server has named it, and it was not received

    @classmethod
    def of(cls, received: Received) -> "Witness":
        fields = load_document(received.raw)
        content = dump_json([fields.get(name) for name in ("type", "topic", "sender", "starttime", "data")])
        return cls(int(fields["seq"]), received.arrival or "", zlib.crc32(content))


class _Saved(msgspec.Struct):
    """One queue's part of a position."""

    seq: int
    state_until: int | None = None
    since: str | None = None
    witness: Witness | None = None


def read_position(position: object) -> tuple[SavedPosition, list[tuple[str, Witness]]]:
    """Each queue's options, and the witnesses with their queues, the latest last. Raises `ValueError`."""
    try:
        saved = msgspec.convert(position, dict[str, _Saved])
    except msgspec.ValidationError as error:
        raise ValueError(f"position: it is not one that a subscription gave: {error}") from None
    options = {
        name: {key: value for key in POSITION_OPTIONS if (value := getattr(each, key)) is not None}
        for name, each in saved.items()
    }
    witnesses = [(name, each.witness) for name, each in saved.items() if each.witness]
    return options, sorted(witnesses, key=lambda each: each[1].arrival)


def write_position(queues: Mapping[str, Mapping[str, Any]], witness: tuple[str, Witness] | None) -> SavedPosition:
    position: SavedPosition = {
        name: {key: options[key] for key in POSITION_OPTIONS if key in options} for name, options in queues.items()
    }
    if witness is not None:
        position[witness[0]]["witness"] = msgspec.structs.asdict(witness[1])
    return msgspec.json.decode(dump_json(position), type=SavedPosition)  # without BSON's own types


def check_witness(queue: str, witness: Witness, retries: Retries) -> Steps[None]:
    """Raises `BusError` with the status 409 if another message has its number. Retention may have taken it."""
    path = f"sub/{segment(queue)}?seq={witness.seq}&endseq={witness.seq}&keep=false&arrival=true"
    try:
        answer = decode((yield from retries.call(HttpRequest("GET", path, headers={"Accept": BSON}))))
    except BusError as error:
        if error.status in (401, 403, 404):  # a queue that is no longer followed, or another kind of server
            return
        raise
    if any(each.fields["type"] == "GAP" and "seq" not in each.fields for each in answer):
        return
    found = next((Witness.of(each) for each in answer if "seq" in each.fields), None)
    cause = f"queue {queue!r}: message {witness.seq} is not the one that was there"
    if found is None or witness.checksum not in (None, found.checksum):
        raise BusError(
            f"{cause}, so the store has been replaced or restored, and the position means nothing there", 409
        )
    if found.arrival != witness.arrival:  # as after `busserver relay`
        log.warning("%s, by its arrival time: the store has been copied, replaced or restored", cause)
