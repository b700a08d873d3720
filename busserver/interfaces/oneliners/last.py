"""`/last`: each topic's state."""

from busserver.core.errors import Invalid, NoState, quoted
from busserver.core.messages.jsonio import dump_json
from busserver.core.messages.message import TOMBSTONE
from busserver.core.names import check_text
from busserver.core.reading.reader import Reader
from busserver.site.options import from_query, parse_selector
from busserver.web.declaring import Answer, Need, json_answer, operation
from busserver.web.following import Following
from busserver.web.handler import Handler
from busserver.web.schemas import ANYTHING, BSON, JSON, MESSAGE, SELECTION_IN_A_URL, mapping

from .schemas import STORED


class States(Following):
    """It is written a page at a time, because a queue may have many topics."""

    path = "/{bus}/last/{queue}"
    interface = "sub"

    @operation(
        "getStates",
        "Gives each topic's latest message",
        Need.READ,
        {200: Answer("By topic", {JSON: mapping(MESSAGE), BSON: ANYTHING})},
        query=SELECTION_IN_A_URL,
    )
    async def get(self, queue: str) -> None:
        as_bson = BSON in self.request.headers.get("Accept", "")
        selector = parse_selector(from_query(self.query), self.site.settings)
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

    head = get

    def delete(self, queue: str) -> None:
        raise Invalid("name the topic to clear; to drop a queue, use DELETE /BUS/queues/QUEUE")


class State(Handler):
    """One topic's. It is cleared by publishing a tombstone."""

    path = "/{bus}/last/{queue}/{topic}"

    @operation(
        "getState",
        "Gives one topic's latest message",
        Need.READ,
        {200: Answer("The message", {JSON: MESSAGE, BSON: ANYTHING})},
    )
    async def get(self, queue: str, topic: str) -> None:
        as_bson = BSON in self.request.headers.get("Accept", "")
        message = await self.bus.state(queue, check_text("topic", topic), as_bson)
        if message is None:
            raise NoState(f"the topic {quoted(topic)} has no message")
        self.set_header("Content-Type", BSON if as_bson else JSON)
        self.set_header("Cache-Control", "no-store")
        self.finish(message.bson() if as_bson else message.json() + b"\n")

    head = get

    @operation("clearState", "Clears one topic's state", Need.WRITE, json_answer("A TOMBSTONE is stored", STORED))
    async def delete(self, queue: str, topic: str) -> None:
        intake = self.intake("pub")
        seq = await self.bus.publish([intake.message({"type": TOMBSTONE, "queue": queue, "topic": topic})])
        self.send_json({"queue": queue, "seq": seq, "count": 1})
