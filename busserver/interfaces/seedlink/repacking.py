"""Packing records again for clients that cannot take them as they are, once for all those clients."""

from collections import OrderedDict
from functools import partial

from busserver.core.errors import Invalid
from busserver.core.limits import KB, MB
from busserver.core.tallies import Tally
from busserver.core.threads import FairQueue
from busserver.miniseed.packing import as_version

from .packets import RECORD_LENGTH_3, Packet

_KEPT = 16 * MB
_LARGEST_ON_THE_LOOP = 16 * KB


class Repacker:
    """The interface owns it. It remembers its latest results, so clients that are near each other share them."""

    def __init__(self) -> None:
        self.left_out = Tally("could not be packed again for a SeedLink client, and were left out")
        self._turns = FairQueue(1)
        self._results: OrderedDict[tuple[bytes, int], list[bytes]] = OrderedDict()
        self._size = 0

    async def records(self, packet: Packet, account: str) -> list[bytes]:
        """None at all for a record that is damaged, or whose codes are too long for miniSEED 2."""
        key = (packet.raw, packet.format)
        if (records := self._results.get(key)) is None:
            work = partial(as_version, *key, RECORD_LENGTH_3 if packet.version == 3 else None)
            try:
                records = work() if len(packet.raw) <= _LARGEST_ON_THE_LOOP else await self._turns.run(account, work)
            except Invalid:
                self.left_out.add(packet.station.decode(), 1)
                records = []
            self._remember(key, records)
        return records

    def _remember(self, key: tuple[bytes, int], records: list[bytes]) -> None:
        if key not in self._results:
            self._results[key] = records
            self._size += _size_of(key[0], records)
        while self._size > _KEPT:
            (raw, _), oldest = self._results.popitem(last=False)
            self._size -= _size_of(raw, oldest)


def _size_of(raw: bytes, records: list[bytes]) -> int:
    return 300 + len(raw) + sum(map(len, records))
