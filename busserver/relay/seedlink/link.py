"""One connection to a SeedLink server. seedlink-client speaks the protocol.

Its own `collect` does not notice a server that stops answering keep-alives, and makes a task for each packet. So this
uses three of its private names: `_connect_socket`, `_reader` and `_recv_frame`; `_writer` sends the keep-alives.
"""

import asyncio
import re
import ssl
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import Any, NamedTuple, cast

from seedlink_client import AsyncSeedLink, Protocol, SeedLinkAuthError, SeedLinkError, SeedLinkResponse, streams

from busserver._version import __version__
from busserver.client.protocol import BusError
from busserver.core.clock import Clock

from ..silence import watching
from .resuming import RANGE_3, Listing, Resumption
from .selection import Selection

_is_plain = re.compile(r"[\w-]+", re.ASCII).fullmatch  # a corrupt station's name cannot be asked for


class Address(NamedTuple):
    """Where the server is, and how to sign in."""

    url: str  # without credentials
    host: str
    port: int
    has_tls: bool | None  # None is by the port
    login: tuple[str, str] | None

    @property
    def server(self) -> str:
        """Positions are stored under this."""
        return f"{self.host}:{self.port}"


class Packet(NamedTuple):
    """A record, with the server's names for it."""

    station: str
    seq: int
    raw: bytes


class _HeardReader:
    """In place of the library's reader."""

    def __init__(self, reader: asyncio.StreamReader, on_heard: list[Callable[[], None]]) -> None:
        self._reader, self._on_heard = reader, on_heard

    async def read(self, size: int) -> bytes:
        chunk = await self._reader.read(size)
        for callback in self._on_heard:
            callback()
        return chunk


class Link(AsyncSeedLink):
    """There is one at a time, since a digitiser may allow no more."""

    on_heard: list[Callable[[], None]]
    last_stored: Listing | None = None  # if the server will not say where what it has stored ends

    async def _connect_socket(self) -> None:
        await super()._connect_socket()
        assert self._reader is not None
        self._reader = cast(asyncio.StreamReader, _HeardReader(self._reader, self.on_heard))

    def prod(self) -> None:
        if self.is_streaming and self._writer is not None:
            self._writer.write(b"INFO ID\r\n")

    def abort(self) -> None:
        """`close` would wait for a mute server."""
        if self._writer is not None:
            self._writer.transport.abort()

    async def listing(self) -> Listing:
        is_3 = self.protocol is Protocol.V3
        return Listing(
            _numbers(await self.info_dict("STATIONS"), is_3), is_3, "ringserver" in str(self.server_id).lower()
        )

    async def ask_for(self, selection: Selection, listing: Listing, resumption: Resumption, is_dial_up: bool) -> None:
        """Each station from its position, that packet included, or else from its oldest record."""
        starts = {station: each.seq for station, each in resumption.starts.items()}
        if listing.has_one_ring and not starts:  # it passes over ALL without a time
            self.set_timewindow("1970-01-02T00:00:00Z")
            self.last_stored = listing if is_dial_up and listing.is_3 else None  # there, a time rules out dial-up
        elif listing.is_3 and not listing.has_one_ring:  # it has no word for "the oldest", and perhaps no wildcards
            starts = {station: numbers.start for station, numbers in listing.stations.items()} | starts
        for station, seq in starts.items():
            if _is_plain(station) and (pattern := selection.pattern_for(station)):
                first_seq = seq % RANGE_3 if listing.is_3 else seq
                self.add_stream(station, _spelled(selection.selectors[pattern], listing.is_3), seqnum=first_seq - 1)
        for pattern, selectors in selection.selectors.items():
            if pattern not in starts or not _is_plain(pattern):
                self.add_stream("*_*" if pattern == "*" else pattern, _spelled(selectors, listing.is_3), all_data=True)
        await self.negotiate()

    async def next_packet(self) -> Packet | None:
        """None once the server has sent all that was asked for."""
        while (frame := await self._recv_frame()) is not None:
            if isinstance(frame, SeedLinkResponse):
                raise SeedLinkError(frame.message or "the server has sent ERROR")
            if frame.payload_format == "J" and frame.payload_subformat == "E":
                raise SeedLinkError(frame.payload[:200].decode(errors="replace"))
            if frame.seqnum is not None and frame.station_id:
                if self.last_stored and not self.last_stored.had(frame.station_id, frame.seqnum):
                    break
                return Packet(frame.station_id, frame.seqnum, frame.payload)
        return None


@asynccontextmanager
async def connected(
    address: Address, is_dial_up: bool, clock: Clock, on_heard: Callable[[], None]
) -> AsyncIterator[Link]:
    """It turns the library's errors into `BusError`."""
    url, host, port, has_tls, login = address
    link = Link(
        host, port, tls=has_tls, dialup=is_dial_up, auth=login, clientname="busserver", clientversion=__version__
    )
    try:
        async with watching(url, clock, link.prod) as silence:
            link.on_heard = [silence.broken, on_heard]
            await link.connect()
            yield link
    except (SeedLinkError, OSError, UnicodeError) as error:
        cause = str(error).replace(login[1], "…") if login and login[1] else str(error)
        if isinstance(error.__cause__, ssl.SSLCertVerificationError):  # the library's own advice does not apply
            cause = f"{error.__cause__.verify_message}; SSL_CERT_FILE can name the certificates to trust"
        raise BusError(f"{url}: {cause}", 401 if isinstance(error, SeedLinkAuthError) else None) from None
    finally:
        link.abort()


def _numbers(info: Any, is_3: bool) -> dict[str, range]:
    try:
        if not is_3:
            return {each["id"]: range(each["start_seq"], each["end_seq"]) for each in info.get("station", ())}
        return {
            f"{each['network']}_{each['name']}": range(int(each["begin_seq"], 16), int(each["end_seq"], 16))
            for each in info["seedlink"].get("station", ())
        }
    except (AttributeError, KeyError, TypeError, ValueError):
        return {}


def _spelled(selectors: list[str], is_3: bool) -> list[str]:
    """seedlink-client translates selectors between the versions, but not those that exclude."""
    translate = streams.v4_to_v3_selector if is_3 else streams.v3_to_v4_selector
    return ["!" + (translate(each[1:]) or each[1:]) if each.startswith("!") else each for each in selectors]
