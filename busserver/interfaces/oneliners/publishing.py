"""`/pub`: the body is the message's `data`."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from busserver.core.errors import Invalid, Refusal, TooSlow
from busserver.core.limits import KB, MAX_SEQ, past_limit
from busserver.core.messages.census import check_containers, fewest_lines
from busserver.core.messages.intake import check_batch_size
from busserver.core.messages.jsonstream import JsonValues
from busserver.core.messages.lines import UNDECODABLE, Decoder, Lines
from busserver.core.messages.message import Draft, size_in_flight
from busserver.core.messages.text import to_utf8
from busserver.core.names import check_names
from busserver.core.publishing.checking import checked
from busserver.core.times import parse_time
from busserver.web import schemas
from busserver.web.declaring import Need, json_answer, operation
from busserver.web.schemas import ANYTHING, JSON, LINES, TEXT, flag, text, whole
from busserver.web.upload import Upload

from .bodies import BodyReader
from .schemas import STORED

_LINES_COST = 16  # a byte of short lines takes this many times as long to check as one of a batch
_STREAMED_AT_ONCE = 16 * KB

_PUBLISH = operation(
    "publish publishToTopic",
    "Publishes the body as a message",
    Need.WRITE,
    json_answer("It is stored", STORED),
    query={
        "type": text("The message's type", default="MSG"),
        **schemas.TIMES_IN_A_URL,
        "as": text("What the body is, whatever its Content-Type", enum=["text", "form"]),
        "stream": flag("Store each line as it comes"),
        "expect": whole("Store it only if it gets this number; otherwise 409", minimum=0, maximum=MAX_SEQ),
    },
    headers=schemas.IDEMPOTENCY_KEY,
    body={JSON: {"description": "The data"}, LINES: ANYTHING, TEXT: text(), "application/octet-stream": ANYTHING},
)


class Pub(Upload):
    """It puts an envelope around the body, or around each of its lines, and publishes that."""

    path = "/{bus}/pub/{queue}[/{topic}]"
    _first_seq: int | None = None
    _count = 0

    @_PUBLISH
    async def post(self, queue: str, topic: str | None) -> None:
        query = self.query
        self._envelope: dict[str, Any] = {"type": query["type"], "queue": queue, "topic": topic}
        for name in schemas.TIMES:
            if name in query:
                self._envelope[name] = parse_time(name, query[name])
        check_names(query["type"], queue, topic)
        self._reader = BodyReader(*self.content_type(), query.get("as"), self.site.settings)
        is_stream, expect = query.get("stream"), query.get("expect")
        if is_stream and expect is not None:
            raise Invalid("expect: it is for one message, and cannot be combined with stream")

        await (self._publish_as_it_comes() if is_stream else self._publish_whole(expect))
        answer = {"queue": queue, "seq": self._first_seq, "count": self._count}
        self.send_json(answer | {"warning": self._reader.warning} if self._reader.warning else answer)

    @replace(_PUBLISH, ids="publishByPut publishToTopicByPut")
    async def put(self, queue: str, topic: str | None) -> None:
        await self.post(queue, topic)

    async def _publish_whole(self, expect: int | None) -> None:
        try:
            body = await self.body()
        except TooSlow as error:
            raise error.reworded(
                f"{error}; nothing is stored. With ?stream=true, each line is stored as it comes"
            ) from None
        read, cost = (self._all_lines, _LINES_COST) if self._reader.has_json_lines else (self._one, 1)
        drafts = await checked(self.reservation, len(body) * cost, partial(read, body))
        key = self.idempotency_key(self.request.uri or "", body)
        del body
        if expect is not None and len(drafts) != 1:
            raise Invalid(f"expect: it is for one message, and the body has {len(drafts)}")
        if drafts:
            self._first_seq, self._count = await self.bus.publish(drafts, key, expect=expect), len(drafts)

    def _one(self, body: bytes) -> list[Draft]:
        return [self.intake("pub").message(self._envelope | {"data": self._reader.data(body)})]

    def _all_lines(self, body: bytes) -> list[Draft]:
        limits, lines = self.site.settings, to_utf8(body, self._reader.charset)
        check_containers(lines, limits.most_containers)
        check_batch_size(fewest_lines(lines) * size_in_flight(list(self._drafts([None]))), limits)
        drafts, size, values = [], 0, JsonValues(spread=False)
        try:
            for draft in self._drafts(values.feed(lines.decode(), final=True)):
                drafts.append(draft)
                size += size_in_flight([draft])
                check_batch_size(size, limits)
        except Invalid as error:
            raise error.reworded(f"line {values.line}: {error}") from None
        return drafts

    def _drafts(self, values: Iterable[Any]) -> Iterator[Draft]:
        intake = self.intake("pub")
        return (intake.message(self._envelope | {"data": data}) for data in values)

    # With `stream=true`.

    async def _publish_as_it_comes(self) -> None:
        """The body has no limit of size or time. Each line has the body's limit of size."""
        for header in ("Content-Encoding", "Idempotency-Key"):
            if self.request.headers.get(header, "") not in ("", "identity"):
                raise Invalid(f"stream: it cannot be combined with {header}")
        if self._reader.is_binary:
            raise Invalid("stream: the body is lines of text; use application/x-ndjson, or add as=text")
        self._decoder = Decoder(self._reader.charset)
        self._lines = JsonValues(False, self.site.settings.most_containers) if self._reader.has_json_lines else Lines()
        self.exchange.is_timed, self.reservation = False, self.bus.reserve()
        try:
            while piece := await self.exchange.read():
                for at in range(0, len(piece), _STREAMED_AT_ONCE):
                    await self._publish_piece(piece[at : at + _STREAMED_AT_ONCE])
            await self._publish_piece(b"")
        except Refusal as error:
            self.exchange.fail(error)  # so that the connection closes, and a producer that never ends hears of it
            raise error.reworded(
                f"line {self._lines.line}: {error}; messages stored before it: {self._count}"
            ) from None

    async def _publish_piece(self, piece: bytes) -> None:
        """What came before a bad line is stored."""
        drafts: list[Draft] = []
        faults: list[Invalid] = []

        def check() -> list[Draft]:
            try:
                drafts.extend(self._drafts(self._values(piece)))
            except Invalid as error:
                faults.append(error)
            return drafts

        size = self._lines.unfinished_size + len(piece)
        self.reservation.release()
        if not self.reservation.try_cover(size):
            await self.exchange.wait_for_room(self.reservation, size)
        if await checked(self.reservation, size, check):
            first_seq = await self.bus.publish(drafts)
            self._first_seq, self._count = self._first_seq if self._count else first_seq, self._count + len(drafts)
        if faults:
            raise faults.pop()
        self.reservation.release()
        await self.reservation.cover(self._lines.unfinished_size)

    def _values(self, piece: bytes) -> Iterator[Any]:
        good, bad, _ = self._decoder.decode(piece).partition(UNDECODABLE)
        for value in self._lines.feed(good[: good.rfind("\n") + 1] if bad else good, final=not piece and not bad):
            yield value if self._reader.has_json_lines else self._reader.data_of_text(value.encode())
        if bad:
            raise Invalid(f"the text is not valid {self._decoder.name}; name the charset in Content-Type")
        if self._lines.unfinished_size > self.site.settings.max_body * KB:
            raise past_limit("max_body", f"it is longer than {self.site.settings.max_body} KB")
