"""How a server describes itself: as XML inside log records in version 3, and as one packet of JSON in version 4."""

import struct
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from itertools import starmap
from typing import Any, NamedTuple
from xml.sax.saxutils import escape

from busserver._version import __version__
from busserver.core.errors import Refusal
from busserver.core.messages.jsonio import dump_json
from busserver.core.reading.reader import Reader
from busserver.core.reading.subscription import Subscription
from busserver.core.times import format_ms
from busserver.miniseed.records import WAVE

from .packets import RECORD_LENGTH_3, error_code, packet_4, plain
from .streams import FILTERS, KINDS, Stream

_SOFTWARE = f"SeedLink v4.0 (busserver/{__version__})"
_VERSIONS = ["SLPROTO:4.0", "SLPROTO:3.1"]


class Server(NamedTuple):
    """What every answer begins with."""

    organization: str
    started: int


class Latest(NamedTuple):
    """What a stream's latest record tells."""

    format: int
    seq: int
    start_time: str


class StoredStream(NamedTuple):
    """A stream, with the range of its records' times."""

    stream: Stream
    format: int
    start_time: str
    end_time: str
    latest: Latest | None  # if it has been looked at


class Peer(NamedTuple):
    """A connection that the caller may know of."""

    protocol: str
    address: str
    port: int
    created: int
    agent: str
    sent: int  # packets of all its stations
    reader: Reader


class Station(NamedTuple):
    """With its streams or its followers, if those were asked for."""

    id: str
    description: str
    first_seq: int
    head: int
    streams: list[StoredStream] | None = None
    followers: Sequence[tuple[Peer, Subscription]] = ()

    @property
    def queue(self) -> str:
        return WAVE + self.id


def hello(server: Server) -> bytes:
    capabilities = " ".join([*_VERSIONS, "CAP", "EXTREPLY", "NSWILDCARD", "BATCH"])
    return b"%b :: %b\r\n%b\r\n" % (_SOFTWARE.encode(), capabilities.encode(), plain(server.organization))


def catalogue_line(station: Station) -> bytes:
    network, _, code = station.id.partition("_")
    return plain(f"{network:2} {code:5} {station.description}") + b"\r\n"


# Version 4.

_FORMATS = {
    "format": {
        "2": {"mimetype": "application/vnd.fdsn.mseed", "subformat": KINDS},
        "3": {"mimetype": "application/vnd.fdsn.mseed3", "subformat": KINDS},
        "J": {"mimetype": "application/json", "subformat": {"I": "SeedLink info", "E": "SeedLink error"}},
    },
    "filter": FILTERS,
}
FIXED_4: dict[str, dict[str, Any]] = {
    "ID": {},
    "FORMATS": _FORMATS,
    "CAPABILITIES": {"capability": [*_VERSIONS, "AUTH:USERPASS", "TIME"]},
}
CLOSING_4 = b"]}"


def document_4(server: Server, fields: dict[str, Any]) -> bytes:
    return dump_json({"software": _SOFTWARE, "organization": server.organization, **fields})


def opening_4(server: Server) -> bytes:
    """Up to the first station."""
    return document_4(server, _FORMATS | {"station": []}).removesuffix(CLOSING_4)


def station_4(station: Station) -> bytes:
    fields: dict[str, Any] = {"id": station.id, "description": station.description}
    fields |= {"start_seq": station.first_seq, "end_seq": station.head, "backfill": -1}
    if station.streams is not None:
        fields["stream"] = [
            {"id": stream.id, "format": str(format), "subformat": stream.kind, "origin": "native"}
            | {"start_time": start_time, "end_time": end_time}
            for stream, format, start_time, end_time, _ in station.streams
        ]
    return dump_json(fields)


def client_4(peer: Peer) -> dict[str, Any]:
    return {
        "host": peer.address,
        "ip_address": peer.address,
        "client_port": str(peer.port),
        "client_id": peer.agent,
        "connect_time": format_ms(peer.created),
        "transmit_packets": peer.sent,
        "station_count": len(peer.reader.subscriptions),
    }


def error_4(server: Server, refusal: Refusal) -> bytes:
    return packet_4("J", "E", document_4(server, {"error": {"code": error_code(refusal), "message": str(refusal)}}))


# Version 3.

_CAPABILITIES = ["dialup", "multistation", "window-extraction"]
_CAPABILITIES += [f"info:{item}" for item in ("id", "capabilities", "stations", "streams", "connections")]
CAPABILITIES_3 = "".join(f'<capability name="{name}"/>' for name in _CAPABILITIES).encode()
CLOSING_3 = b"</seedlink>"
# The fixed header of miniSEED 2, then blockette 1000, then the text. Some clients expect that at byte 64.
_log_header = struct.Struct(">20sHHBBBxHHhh3xBiHHHHBBBx8x").pack
_TEXT_AT = 64


def tag(name: str, attributes: dict[str, object], end: str = "/>") -> bytes:
    """In ASCII, without the characters that XML forbids."""
    values = {key: "".join(filter(str.isprintable, str(value))) for key, value in attributes.items()}
    text = "".join(f' {key}="{escape(value, {chr(34): "&quot;"})}"' for key, value in values.items())
    return f"<{name}{text}{end}".encode("ascii", "xmlcharrefreplace")


def _time_3(canonical: str) -> str:
    """As in 2026/01/31 04:00:00.0000."""
    return canonical[:24].replace("-", "/").replace("T", " ")


def _seq_3(seq: int) -> str:
    return f"{seq & 0xFFFFFF:06X}"


def opening_3(server: Server) -> bytes:
    started = _time_3(format_ms(server.started))
    attributes: dict[str, object] = {"software": _SOFTWARE, "organization": server.organization, "started": started}
    return b'<?xml version="1.0"?>' + tag("seedlink", attributes, ">")


def station_3(station: Station) -> bytes:
    network, _, code = station.id.partition("_")
    names: dict[str, object] = {"name": code, "network": network, "description": station.description}
    numbers = {"begin_seq": _seq_3(station.first_seq), "end_seq": _seq_3(station.head), "stream_check": "enabled"}
    inside = [*map(_stream_3, station.streams or ()), *starmap(_connection_3, station.followers)]
    return b"".join([tag("station", {**names, **numbers}, ">"), *inside, b"</station>"])


def _stream_3(stored: StoredStream) -> bytes:
    location, channel, kind = stored.stream
    times = {"begin_time": _time_3(stored.start_time), "end_time": _time_3(stored.end_time)}
    return tag("stream", {"location": location, "seedname": channel, "type": kind, **times})


def _connection_3(peer: Peer, subscription: Subscription) -> bytes:
    return tag(
        "connection",
        {
            "host": peer.address,
            "port": peer.port,
            "ctime": _time_3(format_ms(peer.created)),
            "current_seq": _seq_3(subscription.position),
            "txcount": peer.sent,
            "realtime": "yes" if subscription.options.keep else "no",
            "end_of_data": "yes" if subscription.ended else "no",
        },
    )


def packets_3(xml: bytes, channel: bytes = b"INF") -> Iterator[bytes]:
    now, room = datetime.now(UTC).timetuple(), RECORD_LENGTH_3 - _TEXT_AT
    time = (now.tm_year, now.tm_yday, now.tm_hour, now.tm_min, now.tm_sec, 0)
    for number, at in enumerate(range(0, len(xml), room), 1):
        text = xml[at : at + room]
        names = b"%06dD INFO   %bXX" % (number, channel)
        no_rate, one_blockette, no_correction, places = (0, 0), 1, 0, (_TEXT_AT, 48)
        blockette = (1000, 0, 0, 1, 9)  # no next one, text, big-endian, 2**9 bytes
        header = _log_header(names, *time, len(text), *no_rate, one_blockette, no_correction, *places, *blockette)
        yield (b"SLINFO *" if at + room < len(xml) else b"SLINFO  ") + header + text.ljust(room, b"\0")


def error_3(server: Server, refusal: Refusal) -> bytes:
    """It is told by its channel."""
    xml = opening_3(server) + tag("error", {"message": refusal}) + CLOSING_3
    return b"".join(packets_3(xml, b"ERR"))
