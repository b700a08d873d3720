"""`AsyncClient`: the protocol's steps, carried out on an asyncio loop."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Callable, Iterable
from typing import Any, Self, TypeVar, Unpack, overload

import httpx

from busserver.core.messages.message import Gap

from . import messages as wire
from .following import Following, SubscribeOptions, messages
from .messages import Message, Time
from .protocol import BusError, Request, Response, Steps, get_json
from .transport import FAILURES, BaseClient, Transport

T = TypeVar("T")


class AsyncClient(BaseClient):
    """The same as `Client`, with `await` and `async for`."""

    def _connect(self, transport: Transport) -> None:
        self._transport = transport
        self._http = httpx.AsyncClient(**transport.options)
        self._waiting: deque[tuple[bytes, asyncio.Future[None]]] = deque()
        self._sending: asyncio.Task[None] | None = None

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *error: object) -> None:
        await self.close()

    async def close(self) -> None:
        """A `publish` that is still under way raises `BusError`."""
        if self._sending:
            self._sending.cancel()
            await asyncio.wait([self._sending])
        self._fail(len(self._waiting), BusError("the client was closed"))
        await self._http.aclose()

    async def _run(self, steps: Steps[T]) -> T:
        response = None
        while True:
            try:
                step = steps.send(response)
            except StopIteration as end:
                result: T = end.value
                return result
            response = await (self._request(step) if isinstance(step, Request) else asyncio.sleep(step))

    async def _request(self, request: Request) -> Response:
        try:
            answer = await self._http.request(**self._transport.arguments(request))
        except FAILURES as error:
            return self._transport.failure(error)
        return self._transport.response(answer)

    async def publish(
        self,
        queue: str,
        data: Any = None,
        *,
        topic: str | None = None,
        type: str = "MSG",
        starttime: Time | None = None,
        endtime: Time | None = None,
    ) -> None:
        """Returns once the message is stored. Concurrent calls travel together, in the order in which they began."""
        stored = asyncio.get_running_loop().create_future()
        self._waiting.append((wire.document(queue, data, topic, type, starttime, endtime), stored))
        if self._sending is None or self._sending.done():
            self._sending = asyncio.ensure_future(self._send_waiting())
        await stored

    async def _send_waiting(self) -> None:
        while self._waiting:
            batch = next(wire.batches(document for document, _ in self._waiting))
            try:
                stored, refusal = await self._run(self._publisher.send(batch))
            except Exception as error:  # those behind them would otherwise wait as long again, a batch at a time
                self._fail(len(self._waiting), error)
                continue
            for _ in range(stored):
                if not (caller := self._waiting.popleft()[1]).done():
                    caller.set_result(None)
            if refusal:
                self._fail(1, refusal)

    def _fail(self, count: int, error: Exception) -> None:
        for _ in range(count):
            if not (caller := self._waiting.popleft()[1]).done():
                caller.set_exception(error)

    async def publish_many(
        self, queue: str, items: Iterable[Any], *, topic: str | None = None, type: str = "MSG"
    ) -> int:
        """Store each item, a `Message` or its data, and return how many. All before a refused one are stored."""
        total = 0
        for batch in wire.batches(wire.documents(queue, items, topic, type)):
            stored, error = await self._run(self._publisher.send(batch))
            if error:
                raise error
            total += stored
        return total

    async def subscribe(
        self,
        queue: str | Iterable[str],
        *,
        on_gap: Callable[[Gap], object] | None = None,
        **options: Unpack[SubscribeOptions],
    ) -> AsyncIterator[Message]:
        """The messages of one or more queues, each once and in order. It opens when the first is asked for."""
        following = Following(queue, options, self._retry_for)
        await self._run(following.open())
        while not following.ended:
            for message in messages(await self._run(following.receive()), on_gap):
                yield message

    @overload
    async def last(self, queue: str) -> dict[str, Message]: ...
    @overload
    async def last(self, queue: str, topic: str) -> Message | None: ...
    async def last(self, queue: str, topic: str | None = None) -> Any:
        """A topic's latest message, or without a topic, that of each."""
        return await self._run(wire.last(queue, topic, self._retry_for))

    async def info(self) -> dict[str, dict[str, Any]]:
        """From each queue's name to what `/info` says of it."""
        return await self._run(get_json("info", "queue", self._retry_for))
