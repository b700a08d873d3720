"""Bringing each idempotency key's parts together. A busy bus has millions of keys, so they wait on disk."""

import tempfile
from collections.abc import Iterator
from typing import IO

import msgspec

from busserver.core.storage.store import KEY_LIFETIME_MS, StoredParts
from busserver.core.times import now_ms

_FILES = 64


class GatheredKeys:
    """One bus's, spread over temporary files so that each file has all the parts of its keys."""

    def __init__(self) -> None:
        self._files: dict[int, IO[bytes]] = {}

    def add(self, keys: list[tuple[bytes, StoredParts]]) -> None:
        expired = now_ms() - KEY_LIFETIME_MS
        for key, parts in keys:
            if parts.arrival > expired:
                if (index := hash(key) % _FILES) not in self._files:
                    self._files[index] = tempfile.TemporaryFile()  # noqa: SIM115, `take` closes it
                self._files[index].write(msgspec.json.encode((key, parts)) + b"\n")

    def take(self) -> Iterator[tuple[bytes, list[StoredParts]]]:
        """Each key once. Afterwards there are none."""
        decode = msgspec.json.Decoder(tuple[bytes, StoredParts]).decode
        while self._files:
            by_key: dict[bytes, list[StoredParts]] = {}
            with self._files.popitem()[1] as file:
                file.seek(0)
                for key, parts in map(decode, file):
                    by_key.setdefault(key, []).append(parts)
            yield from by_key.items()
