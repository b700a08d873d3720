"""DataLink's INFO, as XML with the names that its clients know. A value that this server does not keep is `-`."""

from collections.abc import AsyncIterator

from busserver.core.errors import Invalid, quoted
from busserver.core.regexes import Regex
from busserver.core.tasks import paced
from busserver.core.times import format_ms, now_ms, to_ms

from .. import frames
from ..info import Survey
from ..info_forms import Peer, StoredStream, tag
from ..streams import selection
from .naming import DataLinkFramer, packet_id, stream_name

_RATES = ["TXPacketRate", "TXByteRate", "RXPacketRate", "RXByteRate"]
_ENDS = [f"{end}Packet{what}" for end in ("Earliest", "Latest") for what in ("ID", "DataStartTime", "DataEndTime")]
_NOT_IN_STATUS = ["RingSize", "MaximumPacketID", "MaximumPackets", *_RATES, *_ENDS]
_NOT_IN_A_CONNECTION = ["PacketID", "PacketDataStartTime", "PercentLag", "Latency", "StreamCount", *_RATES]
_NOT_IN_A_CONNECTION += ["TXByteCount", "RXPacketCount", "RXByteCount"]
_PROTOCOLS = {"seedlink": "SeedLink", "datalink": "DataLink"}


async def count_streams(survey: Survey, framer: DataLinkFramer) -> int:
    """Of those that the framer wants in either version of miniSEED. To tell the version, it would have to read each."""
    count = 0
    async for queue, stored in _streams(survey, 3):
        count += framer.wants(queue, stored.stream, 2) or framer.wants(queue, stored.stream, 3)
    return count


async def _streams(survey: Survey, version: int) -> AsyncIterator[tuple[str, StoredStream]]:
    """As that version of SeedLink lists them."""
    async for station in survey.with_streams(await survey.stations(), selection(version, ())):
        async for stored in paced(station.streams or ()):
            yield station.queue, stored


async def document(survey: Survey, item: str, pattern: Regex | None, may_write: bool) -> AsyncIterator[bytes]:
    if item not in ("STATUS", "STREAMS", "CONNECTIONS"):
        raise Invalid(f"INFO {quoted(item)} is not one of STATUS, STREAMS, CONNECTIONS")
    server, peers, streams = survey.server, survey.all_peers(), await count_streams(survey, DataLinkFramer())
    names = {"Version": frames.SOFTWARE, "ServerID": server.organization}
    yield tag("DataLink", {**names, "Capabilities": frames.capabilities(may_write)}, ">")
    status = {"StartTime": format_ms(server.started), "PacketSize": frames.LARGEST_DATA}
    status |= {"MemoryMappedRing": "FALSE", "VolatileRing": "FALSE"}
    status |= {"TotalConnections": len(peers), "TotalStreams": streams}
    yield tag("Status", status | dict.fromkeys(_NOT_IN_STATUS, "-"))
    if item == "STREAMS":
        wants = DataLinkFramer(pattern).wants
        selected = [each async for each in _streams(survey, 4) if wants(each[0], each[1].stream, each[1].format)]
        yield tag("StreamList", {"TotalStreams": streams, "SelectedStreams": len(selected)}, ">")
        async for queue, stored in paced(selected):
            yield _stream(queue, stored)
        yield b"</StreamList>"
    elif item == "CONNECTIONS":
        found = [each async for each in paced(peers) if not pattern or pattern.found_in(f"{each.address} {each.agent}")]
        yield tag("ConnectionList", {"TotalConnections": len(peers), "SelectedConnections": len(found)}, ">")
        async for peer in paced(found):
            yield _connection(peer)
        yield b"</ConnectionList>"
    yield b"</DataLink>"


def _stream(queue: str, stored: StoredStream) -> bytes:
    assert stored.latest is not None
    return tag(
        "Stream",
        {
            "Name": stream_name(queue, stored.stream, stored.format),
            "EarliestPacketID": "-",
            "EarliestPacketDataStartTime": stored.start_time,
            "LatestPacketID": packet_id(queue, stored.latest.seq),
            "LatestPacketDataStartTime": stored.latest.start_time,
            "LatestPacketDataEndTime": stored.end_time,
            "DataLatency": f"{(now_ms() - to_ms(stored.end_time)) / 1000:.1f}",
        },
    )


def _connection(peer: Peer) -> bytes:
    known = {"Type": _PROTOCOLS[peer.protocol], "Host": peer.address, "IP": peer.address, "Port": peer.port}
    known |= {"ClientID": peer.agent, "ConnectionTime": format_ms(peer.created), "TXPacketCount": peer.sent}
    return tag("Connection", known | dict.fromkeys(_NOT_IN_A_CONNECTION, "-"))
