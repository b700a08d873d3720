"""`AsyncClient`: the protocol's steps, carried out on an asyncio loop."""

import asyncio
from collections import deque
from collections.abc import AsyncIterable, AsyncIterator, Awaitable, Callable, Iterable
from functools import partial
from itertools import takewhile
from typing import Any, NamedTuple, Self, TypeVar, Unpack, overload
from uuid import UUID

import httpx

from busserver.core.limits import KB, MB

from . import messages as wire
from .following import Following
from .messages import Message, Time
from .options import Queues, SubscribeOptions
from .protocol import BusError, HttpRequest, HttpResponse, Sent, Steps, get_json
from .subscriptions import AsyncSubscription, OnGap, warn_of_gap
from .transport import FAILURES, BaseClient, Transport
from .values import key_text
from .workers import AsyncWorker
from .working import Job, Working, WorkOptions

T = TypeVar("T")

_PIECE, _LONGEST_ANSWER = 64 * KB, 256 * MB


class _Waiting(NamedTuple):
    """A `publish` that has not been answered."""

    document: bytes
    key: str | None
    number: "asyncio.Future[int | None]"


class AsyncDriver:
    """Carries out the protocol's steps on the event loop. An `AsyncClient`, or a relay, owns one."""

    def __init__(self, transport: Transport) -> None:
        self.transport = transport
        self.http = httpx.AsyncClient(**transport.options)

    async def run(self, steps: Steps[T]) -> T:
        response = None
        while True:
            try:
                step = steps.send(response)
            except StopIteration as end:
                result: T = end.value
                return result
            response = await (self.request(step) if isinstance(step, HttpRequest) else asyncio.sleep(step))

    async def request(self, request: HttpRequest) -> HttpResponse:
        try:
            answer = await self.http.request(**self.transport.arguments(request))
        except FAILURES as error:
            return self.transport.failure(error)
        return self.transport.response(answer, answer.content)

    async def request_with_progress(self, request: HttpRequest, on_progress: Callable[[], None]) -> HttpResponse:
        """It has no timeout. Instead, the caller hears of each piece that has been sent or received."""

        async def pieces(body: bytes) -> AsyncIterator[bytes]:
            for at in range(0, len(body), _PIECE):
                yield body[at : at + _PIECE]
                on_progress()

        arguments, received = self.transport.arguments(request), bytearray()
        arguments["timeout"] = None
        if request.body and len(request.body) > _PIECE:
            arguments["headers"] = {**request.headers, "Content-Length": str(len(request.body))}
            arguments["content"] = pieces(request.body)
        try:
            async with self.http.stream(**arguments) as answer:
                async for piece in answer.aiter_bytes():
                    received += piece
                    on_progress()
                    if len(received) > _LONGEST_ANSWER:
                        raise BusError(f"{self.transport.url}: the answer has no end; is this the URL of a bus?", 400)
        except FAILURES as error:
            return self.transport.failure(error)
        return self.transport.response(answer, bytes(received))


class AsyncClient(BaseClient):
    """The same as `Client`, with `await` and `async for`."""

    def _connect(self, transport: Transport) -> None:
        self._driver = AsyncDriver(transport)
        self._waiting: deque[_Waiting] = deque()
        self._sending: asyncio.Task[None] | None = None
        self._workers: set[Callable[[], Awaitable[None]]] = set()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *error: object) -> None:
        await self.close()

    async def close(self) -> None:
        """A `publish` that is still under way raises `BusError`."""
        for finish in self._workers.copy():
            await finish()
        if self._sending:
            self._sending.cancel()
            await asyncio.wait([self._sending])
        self._fail(len(self._waiting), BusError("the client was closed"))
        await self._driver.http.aclose()

    async def publish(
        self,
        queue: str,
        data: Any = None,
        *,
        topic: str | None = None,
        type: str = "MSG",
        starttime: Time | None = None,
        endtime: Time | None = None,
        key: str | int | UUID | None = None,
    ) -> int | None:
        """As `Client.publish`. Concurrent calls travel together, in the order in which they began."""
        document = wire.document(queue, data, topic, type, starttime, endtime)
        number: asyncio.Future[int | None] = asyncio.get_running_loop().create_future()
        self._waiting.append(_Waiting(document, None if key is None else key_text(key), number))
        if self._sending is None or self._sending.done():
            self._sending = asyncio.ensure_future(self._send_waiting())
        return await number

    async def _send_waiting(self) -> None:
        while self._waiting:
            try:
                numbers, refusal = await self._driver.run(self._next_request())
            except Exception as error:  # those behind them would otherwise wait as long again, a batch at a time
                self._fail(len(self._waiting), error)
                continue
            for number in numbers:
                if not (caller := self._waiting.popleft().number).done():
                    caller.set_result(number)
            if refusal:
                self._fail(1, refusal)

    def _next_request(self) -> Steps[Sent]:
        """A message with a key of the caller's goes alone, because a repeat must have the same body."""
        first = self._waiting[0]
        if first.key is not None:
            return self._publisher.send_once(first.document, first.key)
        without_keys = takewhile(lambda each: each.key is None, self._waiting)
        return self._publisher.send(next(wire.batches(each.document for each in without_keys)), numbered=True)

    def _fail(self, count: int, error: Exception) -> None:
        for _ in range(count):
            if not (caller := self._waiting.popleft().number).done():
                caller.set_exception(error)

    async def publish_many(
        self, queue: str, items: Iterable[Any], *, topic: str | None = None, type: str = "MSG"
    ) -> int:
        """Store each item, a `Message` or its data, and return how many. All before a refused one are stored."""
        total = 0
        for batch in wire.batches(wire.documents(queue, items, topic, type)):
            numbers, refusal = await self._driver.run(self._publisher.send(batch))
            if refusal:
                raise refusal
            total += len(numbers)
        return total

    def subscribe(
        self, queue: Queues = (), *, on_gap: OnGap = None, **options: Unpack[SubscribeOptions]
    ) -> AsyncSubscription:
        """The messages of one or more queues, each once and in order. It opens when the first is asked for."""
        return AsyncSubscription(Following(queue, options, self._retry_for), on_gap, self._driver.run)

    def work(
        self, queue: str, group: str, *, on_gap: OnGap = None, **options: Unpack[WorkOptions]
    ) -> AsyncIterable[Job]:
        """As `Client.work`. A job that blocks the event loop also blocks the task that keeps its lease."""
        begin = partial(Working, queue, group, options, on_gap or warn_of_gap, self._retry_for)
        return AsyncWorker(begin, self._driver.run, self._workers)

    @overload
    async def last(self, queue: str) -> dict[str, Message]: ...
    @overload
    async def last(self, queue: str, topic: str) -> Message | None: ...
    async def last(self, queue: str, topic: str | None = None) -> Any:
        """A topic's latest message, or without a topic, that of each."""
        return await self._driver.run(wire.last(queue, topic, self._retry_for))

    async def info(self) -> dict[str, dict[str, Any]]:
        """From each queue's name to what `/info` says of it."""
        return await self._driver.run(get_json("info", "queue", self._retry_for))
