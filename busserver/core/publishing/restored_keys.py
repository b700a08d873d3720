"""Idempotency keys from a backup.

Each store records keys in its own way. So a restore writes them as state in an internal queue, by the key, and a
request with a key looks there first. Retention drops that queue once the keys have expired.
"""

import hashlib
from collections.abc import Awaitable, Callable

import msgspec

from busserver.core.messages.message import Draft, server_draft
from busserver.core.names import RESTORED_KEYS, QueueId
from busserver.core.storage.store import (
    KEY_LIFETIME_MS,
    WHOLE_REQUEST,
    AppendRequest,
    Numbers,
    StoredParts,
    TopicIndex,
)
from busserver.core.times import now_ms


def as_draft(key: bytes, stored: list[StoredParts]) -> Draft:
    return server_draft(RESTORED_KEYS, "KEY", key.hex(), stored)


async def stored_before_restore(store: TopicIndex, bus: str, key: bytes) -> list[StoredParts]:
    message = await store.state(QueueId(bus, RESTORED_KEYS), key.hex())
    stored = msgspec.convert(message.document()["data"], list[StoredParts]) if message else []
    return [each for each in stored if each.arrival > now_ms() - KEY_LIFETIME_MS]


async def publish_the_rest(
    request: AppendRequest,
    key: bytes,
    stored: list[StoredParts],
    publish: Callable[[list[Draft], bytes, Numbers | None], Awaitable[int]],
) -> int:
    """Publish what the backup did not have of the request, which is nearly always nothing. Gives its first number."""
    numbers: Numbers = {}
    for each in stored:
        stop = len(request.batches.get(each.queue, ())) if each.stop == WHOLE_REQUEST else each.stop
        numbers |= {(each.queue, part): each.seq + part - each.start for part in range(each.start, stop)}
    first_seq = stored[0].seq
    rest = {
        name: [part for part in range(len(drafts)) if (name, part) not in numbers]
        for name, drafts in request.batches.items()
    }
    if any(rest.values()) and all(each.stop != WHOLE_REQUEST for each in stored):
        new: Numbers | None = None if request.numbers is None else {}
        drafts = [request.batches[name][part] for name, parts in rest.items() for part in parts]
        # Under a key of its own, since its parts are counted afresh.
        first_seq = await publish(drafts, hashlib.sha256(key).digest()[: len(key)], new)
        numbers |= {(name, rest[name][index]): seq for (name, index), seq in (new or {}).items()}
    if request.numbers is not None:
        request.numbers |= numbers
    return numbers.get((next(iter(request.batches)), 0), first_seq)
