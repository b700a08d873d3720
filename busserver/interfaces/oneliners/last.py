"""`/last`: each topic's state."""

from busserver.core.errors import Invalid, NoState, quoted
from busserver.core.messages.jsonio import dump_json
from busserver.core.messages.message import TOMBSTONE
from busserver.core.names import check_queue, check_text
from busserver.core.reading.reader import Reader
from busserver.site.options import from_query, parse_selector
from busserver.web.following import Following
from busserver.web.handler import BSON, JSON


class Last(Following):
    """GET gives one topic's state, or that of all. DELETE clears one, by publishing a tombstone."""

    interface = "sub"

    async def get(self, queue: str, topic: str | None) -> None:
        self.bus.readable(check_queue(queue))
        as_bson = BSON in self.request.headers.get("Accept", "")
        if not topic:
            return await self._all(queue, as_bson)
        self.parameters()
        message = await self.bus.state(queue, check_text("topic", topic), as_bson)
        if message is None:
            raise NoState(f"the topic {quoted(topic)} has no message")
        self.set_header("Content-Type", BSON if as_bson else JSON)
        self.set_header("Cache-Control", "no-store")
        self.finish(message.bson() if as_bson else message.json() + b"\n")

    head = get

    async def _all(self, queue: str, as_bson: bool) -> None:
        """It is written a page at a time, because a queue may have many topics."""
        selector = parse_selector(from_query(self.parameters("topics", "filter")), self.site.settings)
        pages, separator = self.bus.states(queue, selector, as_bson), b"{"
        self.begin_following(Reader(self.site.clock), BSON if as_bson else JSON)
        if self.request.method == "HEAD":
            self.flush()
            return
        async for messages in pages:
            pieces = []
            for message in messages:
                pieces += (
                    [message.bson()] if as_bson else [separator, dump_json(message.topic), b":", message.json(), b"\n"]
                )
                separator = b","
            if self.stopped or not self.bus.may_read(queue) or not await self.send(pieces):
                return self.exchange.wire.cut()
        self.finish(b"" if as_bson else b"{}\n" if separator == b"{" else b"}\n")

    async def delete(self, queue: str, topic: str | None) -> None:
        self.parameters()
        if not topic:
            raise Invalid("name the topic to clear; to drop a queue, use DELETE /BUS/queues/QUEUE")
        intake = self.intake("pub")
        seq = await self.bus.publish([intake.message({"type": TOMBSTONE, "queue": queue, "topic": topic})])
        self.send_json({"queue": queue, "seq": seq, "count": 1})
