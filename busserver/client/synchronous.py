"""`Client`: the protocol's steps, carried out with blocking calls."""

import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Self, TypeVar, Unpack, overload

import httpx

from busserver.core.messages.message import Gap

from . import messages as wire
from .following import Following, SubscribeOptions, messages
from .messages import Message, Time
from .protocol import Request, Response, Steps, get_json
from .transport import FAILURES, BaseClient, Transport

T = TypeVar("T")


class Driver:
    """Carries out the protocol's steps with blocking calls. A `Client`, or a command, owns one."""

    def __init__(self, transport: Transport) -> None:
        self.transport = transport
        self.http = httpx.Client(**transport.options)

    def run(self, steps: Steps[T]) -> T:
        response = None
        while True:
            try:
                step = steps.send(response)
            except StopIteration as end:
                result: T = end.value
                return result
            if isinstance(step, Request):
                response = self._request(step)
            else:
                time.sleep(step)

    def _request(self, request: Request) -> Response:
        try:
            answer = self.http.request(**self.transport.arguments(request))
        except FAILURES as error:
            return self.transport.failure(error)
        return self.transport.response(answer)


class Client(BaseClient):
    """One bus, such as `http://localhost:8000/demo`.

    A call rides out a server that is down for `retry_for` seconds, and then raises `BusError`.
    A subscription that is open and has no end reconnects for ever.
    """

    def _connect(self, transport: Transport) -> None:
        self._driver = Driver(transport)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        self._driver.http.close()

    def publish(
        self,
        queue: str,
        data: Any = None,
        *,
        topic: str | None = None,
        type: str = "MSG",
        starttime: Time | None = None,
        endtime: Time | None = None,
    ) -> None:
        """Returns once the message is stored."""
        self._store([wire.document(queue, data, topic, type, starttime, endtime)])

    def publish_many(self, queue: str, items: Iterable[Any], *, topic: str | None = None, type: str = "MSG") -> int:
        """Store each item, a `Message` or its data, and return how many. All before a refused one are stored."""
        return sum(map(self._store, wire.batches(wire.documents(queue, items, topic, type))))

    def _store(self, documents: list[bytes]) -> int:
        stored, error = self._driver.run(self._publisher.send(documents))
        if error:
            raise error
        return stored

    def subscribe(
        self,
        queue: str | Iterable[str],
        *,
        on_gap: Callable[[Gap], object] | None = None,
        **options: Unpack[SubscribeOptions],
    ) -> Iterator[Message]:
        """The messages of one or more queues, each once and in order. It is open when this returns."""
        following = Following(queue, options, self._retry_for)
        self._driver.run(following.open())

        def follow() -> Iterator[Message]:
            while not following.ended:
                yield from messages(self._driver.run(following.receive()), on_gap)

        return follow()

    @overload
    def last(self, queue: str) -> dict[str, Message]: ...
    @overload
    def last(self, queue: str, topic: str) -> Message | None: ...
    def last(self, queue: str, topic: str | None = None) -> Any:
        """A topic's latest message, or without a topic, that of each."""
        return self._driver.run(wire.last(queue, topic, self._retry_for))

    def info(self) -> dict[str, dict[str, Any]]:
        """From each queue's name to what `/info` says of it."""
        return self._driver.run(get_json("info", "queue", self._retry_for))
