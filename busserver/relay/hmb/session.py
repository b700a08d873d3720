"""Reading from the source."""

from typing import Any

from busserver.client.messages import Received, decode, gap_in
from busserver.client.protocol import BusError, HttpRequest, segment
from busserver.core.limits import KB
from busserver.core.messages.message import Gap

from ..peer import Peer
from ..silence import KEEPALIVE

_REPLY_SIZE = 768 * KB  # with the request around it, this passes a proxy that takes 1 MB

Item = Received | Gap


class Session:
    """One after another, under one purpose. A source that is a busserver closes each when the next is opened.

    It does not outlive a failure, as the Python client's does: by then the source may be another.
    """

    def __init__(self, peer: Peer) -> None:
        self.has_ended = False
        self.has_more = False  # the last reply was full
        self._peer = peer
        self._sid: str | None = None
        self._cursor = ""

    async def open(self, queues: dict[str, dict[str, Any]], **fields: Any) -> dict[str, dict[str, Any]]:
        """Returns each queue's answer."""
        fields |= {"queue": queues, "heartbeat": KEEPALIVE, "recv_limit": _REPLY_SIZE // KB}
        answer = await self._peer.open(fields | {"gaps": True, "arrival": True, "replaces": self._sid})
        self._sid, self._cursor, self.has_ended = answer["sid"], "", False
        opened: dict[str, dict[str, Any]] = answer["queue"]
        return opened

    async def receive(self) -> list[Item]:
        """Nothing, if the source has had nothing for a while."""
        body = await self._peer.call(HttpRequest("GET", f"recv/{self._sid}{self._cursor}"))
        items: list[Item] = []
        for received in decode(body):
            if received.fields.get("seq") is not None:
                items.append(received)
            elif received.fields.get("type") == "GAP":
                items.append(gap_in(received))
            elif received.fields.get("type") == "EOF":
                self.has_ended = True
            elif received.fields.get("type") == "ERROR":
                raise BusError(f"{self._peer.url}: {received.fields.get('error')}")
        if last := next((item for item in reversed(items) if isinstance(item, Received)), None):
            self._cursor = f"/{segment(last.fields['queue'])}/{last.fields['seq']}"
        self.has_more = len(body) > _REPLY_SIZE // 2
        return items


def queue_of(item: Item) -> str:
    return item.queue if isinstance(item, Gap) else str(item.fields["queue"])


def seq_of(message: Received) -> int:
    return int(message.fields["seq"])
