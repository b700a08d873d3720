"""When each node, and each subscription that is not persistent, was last heard of on any server."""

from busserver.core.buses import OwnBus
from busserver.core.messages.message import server_draft
from busserver.interfaces.nmos.state.entries import MirrorEntry
from busserver.interfaces.nmos.state.mirror import OWN_QUEUE, Mirror

_TOPIC = "heard"
# Another server's word takes up to one tick to be written, and then has to be read.
_SHARED_MARGIN = 1.5


class Liveness:
    """The service owns one. On a cluster, servers tell each other of heartbeats through an internal queue."""

    def __init__(self, bus: OwnBus, mirror: Mirror, expiry: float) -> None:
        self._bus = bus
        self._patience = expiry + (_SHARED_MARGIN if bus.is_shared else 0)
        self._heard: dict[str, float] = {}
        self._untold: set[str] = set()
        mirror.listeners[OWN_QUEUE].add(self._on_told)

    def hear(self, id: str, tell: bool = True) -> None:
        self._heard[id] = self._bus.clock.now()
        if tell and self._bus.is_shared:
            self._untold.add(id)

    def seconds_since(self, id: str) -> float:
        return self._bus.clock.now() - self._heard.get(id, self._bus.clock.now())

    def _on_told(self, topic: str, before: MirrorEntry | None, after: MirrorEntry | None) -> None:
        if topic == _TOPIC and after:
            self._heard |= dict.fromkeys(after.data, self._bus.clock.now())

    async def tell_others(self) -> None:
        """One message for all the heartbeats since the last, so that their rate is not the store's."""
        ids, self._untold = self._untold, set()
        if ids:
            await self._bus.publish([server_draft(OWN_QUEUE, "HEARD", _TOPIC, list(ids))])

    def forgive(self) -> None:
        """Everything has its full time again, because this server could not have heard."""
        self._heard.clear()

    def silent(self, ids: list[str]) -> set[str]:
        """Those of `ids` whose time is up. One that was never heard of has its time from now. Others are forgotten."""
        now = self._bus.clock.now()
        self._heard = {id: self._heard.get(id, now) for id in ids}
        return {id for id, heard in self._heard.items() if now - heard > self._patience}
