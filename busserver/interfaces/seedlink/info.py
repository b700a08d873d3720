"""Finding the answers to HELLO, CAT and INFO. `info_forms.py` writes them."""

import asyncio
from collections.abc import AsyncIterator, Callable

from busserver.core.bus import Bus
from busserver.core.errors import Invalid, Refusal, TooLarge, quoted
from busserver.core.limits import MB
from busserver.core.publishing.budget import Reservation
from busserver.core.selection.selector import EVERYTHING
from busserver.core.storage.store import Times
from busserver.core.tasks import paced, slices
from busserver.miniseed.records import WAVE
from busserver.site.site import Site

from . import info_forms as forms
from .directory import Directory
from .handshake import Describe
from .info_forms import Latest, Peer, Server, Station, StoredStream
from .packets import packet_4, record_in
from .streams import Selection, Stream, parse_selector_4, selection
from .transfer import station_pattern

_LARGEST_ANSWER = 16 * MB  # seedlink-client takes no more
_LOOKED_UP_AT_ONCE = 16
_ITEMS_3 = ["ID", "CAPABILITIES", "STATIONS", "STREAMS", "CONNECTIONS"]
_ITEMS = {3: _ITEMS_3, 4: [*_ITEMS_3, "FORMATS"]}


class Survey:
    """The server, as one client may see it. A connection makes one for each question."""

    def __init__(
        self,
        site: Site,
        bus: Bus,
        directory: Directory,
        may_see: Callable[[str], bool],
        peers: Callable[[], list[Peer]],
    ) -> None:
        self.server = Server(site.settings.seedlink_organization, site.started)
        self.all_peers = peers
        self._bus = bus
        self._directory = directory
        self._may_see = may_see

    def peers(self) -> list[Peer]:
        """Those that speak SeedLink."""
        return [each for each in self.all_peers() if each.protocol == "seedlink"]

    async def stations(self, pattern: str = "*") -> dict[str, Station]:
        """By queue, in order, and without their streams."""
        matches, description = station_pattern(pattern).match, self._directory.description
        return {
            queue: Station(queue.removeprefix(WAVE), description(queue), summary.first_seq, summary.head)
            async for queue, summary in paced((await self._bus.summaries(None)).items())
            if self._may_see(queue) and matches(queue)
        }

    async def with_streams(self, stations: dict[str, Station], wanted: Selection) -> AsyncIterator[Station]:
        async for group in self._bus.topics(stations):
            for some in slices(group, _LOOKED_UP_AT_ONCE):
                # Version 3 has only one format, so it need not look at any record.
                latest = await asyncio.gather(*map(self._latest, some if wanted.version == 4 else ()))
                async for index, queue in paced(enumerate(some)):
                    streams = _streams(group[queue], latest[index] if latest else None, wanted)
                    yield stations[queue]._replace(streams=streams)
                await asyncio.sleep(0)

    async def _latest(self, queue: str) -> dict[str, Latest]:
        """Of each topic whose latest message is miniSEED."""
        latest = {}
        async for states in self._bus.states(queue, EVERYTHING, as_bson=True):
            async for message in paced(states):
                if record := record_in(message.document()):
                    latest[message.topic] = Latest(record[1], message.seq, message.start_time)
        return latest

    async def with_followers(self, stations: dict[str, Station]) -> AsyncIterator[Station]:
        peers = self.peers()
        async for queue, station in paced(stations.items()):
            following = [(peer, each) for peer in peers if (each := peer.reader.subscriptions.get(queue))]
            yield station._replace(followers=following)


def _streams(topics: dict[str, Times], latest: dict[str, Latest] | None, wanted: Selection) -> list[StoredStream]:
    streams = [
        StoredStream(Stream.of(topic), latest[topic].format if latest else 2, *times, latest[topic] if latest else None)
        for topic, times in sorted(topics.items())
        if (latest is None or topic in latest) and all(times)
    ]
    return [each for each in streams if wanted.format_for(each.stream, each.format)]


async def answer(survey: Survey, version: int, question: Describe, reservation: Reservation) -> bytes:
    """All the bytes to send. A question that cannot be answered gets its version's form of an error."""
    if question.command == "HELLO":
        return forms.hello(survey.server)
    if question.command == "CAT":
        try:
            return await gathered(_catalogue(survey), reservation)
        except Refusal:
            return b"ERROR\r\n"
    try:
        item, *patterns = [*question.arguments] or [""]
        if item.upper() not in _ITEMS[version]:
            raise Invalid(f"INFO {quoted(item)} is not one of {', '.join(_ITEMS[version])}")
        if version == 3:
            xml = await gathered(_info_3(survey, item.upper()), reservation)
            return b"".join([packet async for packet in paced(forms.packets_3(xml))])
        return packet_4("J", "I", await gathered(_info_4(survey, item.upper(), patterns), reservation))
    except Refusal as refusal:
        return (forms.error_3 if version == 3 else forms.error_4)(survey.server, refusal)


async def gathered(pieces: AsyncIterator[bytes], reservation: Reservation) -> bytes:
    parts, size = [], 0
    async for piece in pieces:
        parts.append(piece)
        size += len(piece)
        if size > _LARGEST_ANSWER:
            raise TooLarge(f"the answer is larger than {_LARGEST_ANSWER // MB} MB; ask for fewer stations")
        await reservation.cover(size)
    return b"".join(parts)


async def _catalogue(survey: Survey) -> AsyncIterator[bytes]:
    async for station in paced((await survey.stations()).values()):
        yield forms.catalogue_line(station)
    yield b"END"


async def _info_3(survey: Survey, item: str) -> AsyncIterator[bytes]:
    yield forms.opening_3(survey.server)
    if item == "CAPABILITIES":
        yield forms.CAPABILITIES_3
    elif item != "ID":
        stations = await survey.stations()
        described = paced(stations.values())
        if item == "STREAMS":
            described = survey.with_streams(stations, selection(3, ()))
        elif item == "CONNECTIONS":
            described = survey.with_followers(stations)
        async for station in described:
            yield forms.station_3(station)
    yield forms.CLOSING_3


async def _info_4(survey: Survey, item: str, patterns: list[str]) -> AsyncIterator[bytes]:
    if len(patterns) > 2:
        raise Invalid("INFO takes an item, a pattern for stations and one for streams")
    if item == "CONNECTIONS":
        clients = [forms.client_4(peer) async for peer in paced(survey.peers())]
        yield forms.document_4(survey.server, {"connections": {"client_count": len(clients), "client": clients}})
    elif item not in ("STATIONS", "STREAMS"):
        yield forms.document_4(survey.server, forms.FIXED_4[item])
    else:
        stations = await survey.stations(*patterns[:1])
        wanted = selection(4, tuple(map(parse_selector_4, patterns[1:])))
        yield forms.opening_4(survey.server)
        separator = b""
        async for station in survey.with_streams(stations, wanted) if item == "STREAMS" else paced(stations.values()):
            if item == "STATIONS" or station.streams or not patterns[1:]:
                yield separator + forms.station_4(station)
                separator = b","
        yield forms.CLOSING_4
