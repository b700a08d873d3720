"""The queue STATION_CONFIG, in which wavefeed's set-up gives stations a description and an access list."""

import logging
from collections.abc import Callable
from contextlib import closing
from ipaddress import IPv4Network, IPv6Network, ip_address, ip_network
from typing import Any, NamedTuple

from busserver.core.bus import Bus
from busserver.core.messages.message import Message
from busserver.core.reading.following import each_message
from busserver.core.reading.options import Options
from busserver.core.reading.reader import Reader
from busserver.core.selection.selector import EVERYTHING
from busserver.miniseed.records import WAVE
from busserver.site.access import is_within

log = logging.getLogger(__name__)

_QUEUE = "STATION_CONFIG"


class _Station(NamedTuple):
    """What the queue has said of one."""

    description: str
    networks: list[IPv4Network | IPv6Network] | None  # None lets every address in


class Directory:
    """What that queue has said of each station so far. The interface owns it, and it reads in the server's name."""

    def __init__(self, bus: Bus, on_change: Callable[[str], None]) -> None:
        """`on_change` is given the station's queue."""
        self._bus = bus
        self._on_change = on_change
        self._entries: dict[str, _Station] = {}

    async def start(self) -> None:
        """Returns once all that is stored has been read, so that no client comes before its access list."""
        summary = (await self._bus.summaries(_QUEUE)).get(_QUEUE)
        if summary is not None:
            async for states in self._bus.states(_QUEUE, EVERYTHING, as_bson=True):  # these outlive retention
                for message in states:
                    self._take(message)
            await self._follow(Options(from_oldest=True, keep=False))
            if summary.floor > summary.dropped:
                log.warning("retention has taken messages of %s; an access list that had no topic is gone", _QUEUE)
        self._read_until = summary.head if summary else 0

    async def run(self) -> None:
        await self._follow(Options(seq=self._read_until, wait=True))

    async def _follow(self, options: Options) -> None:
        with closing(Reader(self._bus.clock)) as reader:
            reader.add(self._bus.subscribe_to_new(_QUEUE, options))
            async for message in each_message(reader):
                self._take(message)

    def _take(self, message: Message) -> None:
        match message.document():
            case {"type": "STATION_CONFIG", "data": {"networkCode": str(network), "stationCode": str(station)} as data}:
                queue, access = f"{WAVE}{network}_{station}", data.get("access")
                networks = _networks(access if isinstance(access, list) else [access]) if access else None
                self._entries[queue] = _Station(str(data.get("description") or "")[:200], networks)
                self._on_change(queue)

    def description(self, queue: str) -> str:
        entry = self._entries.get(queue)
        return entry.description if entry else ""

    def allows(self, queue: str, address: str) -> bool:
        entry = self._entries.get(queue)
        return entry is None or entry.networks is None or any(is_within(address, each) for each in entry.networks)


def _networks(access: list[Any]) -> list[IPv4Network | IPv6Network]:
    """Each is text, or an address in binary with perhaps a byte for its mask. One that is neither lets no one in."""
    networks = []
    for each in access:
        try:
            if isinstance(each, bytes):
                length = len(each) - len(each) % 2
                each = f"{ip_address(each[:length])}/{each[length] if each[length:] else 8 * length}"
            networks.append(ip_network(str(each).strip(), strict=False))
        except ValueError:
            log.warning("%s: an entry of an access list is not an address or a network", _QUEUE)
    return networks
