"""Whether a mirror's queue is a true copy of what its source has sent, and what it lacks of that. No I/O."""

import zlib
from collections.abc import Mapping
from typing import NamedTuple

import msgspec

from busserver.core.errors import Invalid, quoted
from busserver.core.limits import KB
from busserver.core.messages.message import Draft, Message, same_content

from .requests import Copy, Part, WentBack

SENDER = "relay"  # of a message that came without one
_LARGEST_DECODED = 64 * KB

_sorted_json = msgspec.json.Encoder(enc_hook=repr, order="sorted").encode


class Diverged(Exception):
    """The copy and the source mean different things by a number. The text says how that shows."""


class Evidence(NamedTuple):
    """What the copy has under the numbers that were sent."""

    messages: Mapping[int, Message]
    last_checksum: int | None = None  # of its last message, if that is gone and a relay had stored it


def by_part(parts: list[Part], drafts: list[Draft]) -> list[tuple[Part, list[Draft]]]:
    """Raises `Invalid` unless the messages are as their parts say."""
    found, at = [], 0
    for part in parts:
        own, at = drafts[at : at + part.count], at + part.count
        numbers = [draft.seq for draft in own if draft.queue == part.queue and draft.seq is not None]
        if len(numbers) != part.count or numbers != sorted(set(numbers)):
            raise Invalid(f"queue {quoted(part.queue)}: expected {part.count} of its messages, with rising numbers")
        found.append((part, own))
    if at != len(drafts) or len({part.queue for part in parts}) != len(parts):
        raise Invalid("each message must belong to a part, and each queue have one part")
    return found


def checksum(message: Message) -> int:
    """It is the same whichever way the source has ordered its fields. That of a large message is of its envelope."""
    if len(message.body) > _LARGEST_DECODED:
        return zlib.crc32(_sorted_json([len(message.body), message.topic, message.start_time, message.end_time]))
    return zlib.crc32(_sorted_json(message.document()))


def lacking(part: Part, sent: list[Draft], copy: Copy, evidence: Evidence) -> list[Draft]:
    """Those of the messages that are to be stored. Raises `Diverged`, or `WentBack`."""
    if copy.head < part.least_head:
        raise WentBack
    by_seq = {draft.seq or 0: draft for draft in sent}
    missing = [draft for seq, draft in by_seq.items() if seq >= copy.head or _is_hole(seq, draft, copy, evidence)]
    last = copy.head - 1
    if part.fills:
        return [draft for draft in missing if (draft.seq or 0) < copy.head]
    if sent and part.since <= last < max(by_seq) and last not in by_seq and not _is_skipped(last, copy):
        raise Diverged(f"the copy has had a message {last}, and the source has none")
    return [draft for draft in missing if (draft.seq or 0) >= copy.head]


def _is_hole(seq: int, sent: Draft, copy: Copy, evidence: Evidence) -> bool:
    """For a number below the head. Raises `Diverged` if the copy has given it to something else."""
    if _is_skipped(seq, copy):
        raise Diverged(f"a restore has skipped the number {seq} in the copy; restore a copy with --exact")
    if (stored := evidence.messages.get(seq)) is not None:
        is_same = sent.sender in (stored.sender, SENDER) and same_content(stored, sent.numbered(seq, 0))
    elif seq == copy.head - 1 and evidence.last_checksum is not None:
        is_same = evidence.last_checksum == checksum(sent.numbered(seq, 0))
    elif seq == copy.dropped - 1 == copy.head - 1:
        raise Diverged("the destination has had other messages under the same numbers, and has dropped them")
    else:
        return seq >= copy.floor
    if not is_same:
        raise Diverged(
            f"message {seq} of the copy is not the source's, so one of the two has been replaced, "
            "or someone else has written to the copy"
        )
    return False


def _is_skipped(seq: int, copy: Copy) -> bool:
    return any(start <= seq < stop for start, stop in copy.skips)
