"""Turning packets into messages, and storing them with the positions that follow."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from busserver.client.protocol import encode
from busserver.core.errors import Invalid, quoted
from busserver.core.tasks import paced, slices
from busserver.core.times import format_ms, now_ms, to_ms
from busserver.miniseed.records import read_record

from ..destination.destination import Destination, store_or_narrow
from ..destination.pulling import queue_of
from ..destination.requests import QUEUES_AT_ONCE, Pull, StationPosition, Topics
from ..status import Status
from .link import Packet
from .resuming import Listing, Resumption
from .selection import Selection

_ANOTHER_SELECTION = 0  # as its checksum


class _Record(NamedTuple):
    """A packet, ready to be stored."""

    packet: Packet
    crc: int
    start_time: str
    document: bytes


class Storing:
    """For one connection."""

    def __init__(
        self, destination: Destination, status: Status, server: str, selection: Selection, listing: Listing
    ) -> None:
        self._destination, self._status, self._server = destination, status, server
        self._selection, self._listing = selection, listing
        self._streams: dict[str, int] = {}  # by station, the checksum of its selectors
        self._stopped: set[str] = set()
        self._again: dict[str, tuple[str, str]] = {}  # by station, the times up to which it has expired and was copied
        self._topics: dict[str, set[str]] = {}  # of those stations; a stream that the bus has never had is new

    def report(self, resumption: Resumption) -> None:
        """Each names its position, which tells a new gap from one that is found again."""
        for station, doubt in resumption.doubts.items():
            if doubt.value:
                last = resumption.positions[station]
                what = f"{doubt.value} (the last was number {last.seq}, of {last.time or 'an unknown time'})"
                self._status.gap(queue_of("*" if self._listing.has_one_ring else station), what)

    @property
    def can_try_stopped_again(self) -> bool:
        """On one ring, that would be to read all the other stations again too."""
        return bool(self._stopped) and not self._listing.has_one_ring

    async def leave_out_expired(self, positions: Iterable[StationPosition], expired: Mapping[str, str]) -> None:
        """For stations that are read again. The bus cannot know a record again once its retention has taken it."""
        now = format_ms(now_ms())
        self._again = {
            each.station: (expired[each.station], min(each.time, now)) for each in positions if each.station in expired
        }
        for stations in slices(list(self._again), QUEUES_AT_ONCE):
            self._topics |= (await self._destination.ask(Topics(stations))).topics

    async def store(self, packets: list[tuple[Packet, int]]) -> None:
        records, latest_end = [], ""
        async for packet, crc in paced(packets):
            try:
                record = read_record(packet.raw)
            except Invalid as error:
                self._status.warn(f"station {quoted(packet.station)}: packet {packet.seq} is left out: {error}")
                continue
            fields = record.fields()
            if packet.station in self._again and self._has_expired(packet.station, fields["topic"], record.start_time):
                self._status.count(0, repeats=1)
                continue
            upstream = {"server": self._server, "station": packet.station, "seq": packet.seq, "crc": crc}
            document = encode(fields | {"upstream": upstream | {"select": self._select}})
            records.append(_Record(packet, crc, record.start_time, document))
            latest_end = max(latest_end, record.end_time)
        if records:
            await store_or_narrow(records, self._store, self._refuse)
            self._status.lag_behind((now_ms() - to_ms(latest_end)) / 1000, is_live=True)

    def _has_expired(self, station: str, topic: str, start_time: str) -> bool:
        """Once the station has come to what was not copied, all that follows is new, however old it is."""
        expired_before, copied_to = self._again[station]
        if copied_to < start_time <= format_ms(now_ms()):
            del self._again[station]
        return start_time < expired_before and start_time <= copied_to and topic in self._topics.get(station, ())

    @property
    def _select(self) -> int:
        """On one ring, a position that has passed a stopped station's packets must not be resumed from."""
        return _ANOTHER_SELECTION if self._stopped and self._listing.has_one_ring else self._selection.checksum

    async def _store(self, records: list[_Record]) -> None:
        if not (records := [each for each in records if each.packet.station not in self._stopped]):
            return
        latest = {each.packet.station: None for each in reversed(records)}
        last_of = {each.packet.station: each for each in records}
        positions = [self._position(last_of[station]) for station in reversed(latest)]
        answer = await self._destination.ask(Pull(self._server, positions), [each.document for each in records])
        self._status.count(answer.stored, answer.repeats)
        for station in latest if self._status.stopped else ():
            self._status.resume(queue_of(station))

    def _position(self, record: _Record) -> StationPosition:
        station = record.packet.station
        if station not in self._streams:
            self._streams[station] = self._selection.checksum_for(station)
        return StationPosition(
            station, record.packet.seq, record.crc, self._select, self._streams[station], record.start_time
        )

    def _refuse(self, record: _Record, cause: str) -> None:
        self._stopped.add(record.packet.station)
        self._status.stop(queue_of(record.packet.station), f"packet {record.packet.seq}: {cause}")
