"""What the handlers of one server share."""

from collections import Counter
from collections.abc import Callable, Iterable
from ipaddress import ip_address, ip_network
from typing import Any, ClassVar, Protocol

from busserver.core.bus import Bus
from busserver.core.buses import Buses
from busserver.core.hub import Hub
from busserver.core.reading.reader import Reader
from busserver.core.times import now_ms

from .access import Access
from .settings import Settings


class Follower(Protocol):
    """A response or a socket that stays open."""

    interface: ClassVar[str]
    reader: Reader
    bus: Bus

    @property
    def address(self) -> str: ...

    def check_access(self) -> None:
        """End it if a reload took its access away."""

    def shut_down(self) -> None: ...


class Site:
    """The settings, the buses, the users and the counters. The daemon makes one, and gives it to every interface."""

    def __init__(self, settings: Settings, hub: Hub) -> None:
        self.settings = settings
        self.buses = Buses(hub)
        self.clock = hub.clock
        self.access = Access(settings, hub.clock)
        self.started = now_ms()
        self.listening: list[tuple[str, int]] = []  # the addresses and the port, once they are bound
        self.url = ""  # where it listens, once it does
        self.followers: set[Follower] = set()
        self.sockets: set[object] = set()
        self.delivered = 0
        self.refusals: Counter[int] = Counter()  # by HTTP status
        self.gauges: dict[str, tuple[str, Callable[[], int]]] = {}  # for /metrics: by name, its help and its value
        self.collectors: list[Callable[[], Iterable[Any]]] = []  # and what gives it whole families of metrics
        self._proxies = [ip_network(network, strict=False) for network in settings.trusted_proxy]

    def is_proxy(self, address: str) -> bool:
        try:
            return self.settings.forwarded and any(ip_address(address) in network for network in self._proxies)
        except ValueError:
            return False

    def client_address(self, peer: str, forwarded_for: str) -> str:
        """Each proxy appends its peer, so the client is the last address that is not a trusted proxy."""
        hops = [hop.strip() for hop in forwarded_for.split(",")]
        while hops and self.is_proxy(peer):
            try:
                peer = str(ip_address(_without_port(hops.pop()).partition("%")[0]))
            except ValueError:
                break
        return peer


def _without_port(hop: str) -> str:
    """Some gateways write `192.0.2.7:51234`, or `[2001:db8::7]:51234`."""
    if hop.startswith("["):
        return hop[1:].partition("]")[0]
    return hop.partition(":")[0] if hop.count(":") == 1 else hop
