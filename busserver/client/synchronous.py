"""`Client`: the protocol's steps, carried out with blocking calls."""

import time
from collections.abc import Callable, Generator, Iterable
from functools import partial
from typing import Any, Self, TypeVar, Unpack, overload
from uuid import UUID

import httpx

from . import messages as wire
from .following import Following
from .messages import Message, Time
from .options import Queues, SubscribeOptions
from .protocol import HttpRequest, HttpResponse, Sent, Steps, get_json
from .subscriptions import OnGap, Subscription, warn_of_gap
from .transport import FAILURES, BaseClient, Transport
from .values import key_text
from .workers import Worker
from .working import Job, Working, WorkOptions

T = TypeVar("T")


class Driver:
    """Carries out the protocol's steps with blocking calls. A `Client`, or a command, owns one."""

    def __init__(self, transport: Transport) -> None:
        self.transport = transport
        self.http = httpx.Client(**transport.options)
        self.on_response: Callable[[HttpResponse], None] = lambda response: None

    def run(self, steps: Steps[T]) -> T:
        response = None
        while True:
            try:
                step = steps.send(response)
            except StopIteration as end:
                result: T = end.value
                return result
            if isinstance(step, HttpRequest):
                self.on_response(response := self._request(step))
            else:
                time.sleep(step)

    def download(self, request: HttpRequest) -> Generator[bytes, None, None]:
        """A long answer, in pieces. It has one try, and raises `BusError` if that is refused or breaks off."""
        try:
            with self.http.stream(**self.transport.arguments(request)) as answer:
                if not answer.is_success:
                    raise self.transport.response(answer, answer.read()).error()
                yield from answer.iter_bytes()
        except FAILURES as error:
            raise self.transport.failure(error).error() from None

    def _request(self, request: HttpRequest) -> HttpResponse:
        try:
            answer = self.http.request(**self.transport.arguments(request))
        except FAILURES as error:
            return self.transport.failure(error)
        return self.transport.response(answer, answer.content)


class Client(BaseClient):
    """One bus, such as `http://localhost:8000/demo`.

    A call rides out a server that is down for `retry_for` seconds, and then raises `BusError`.
    A subscription that is open and has no end reconnects for ever.
    """

    def _connect(self, transport: Transport) -> None:
        self._driver = Driver(transport)
        self._workers: set[Callable[[], None]] = set()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        for finish in self._workers.copy():
            finish()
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
        key: str | int | UUID | None = None,
    ) -> int | None:
        """Returns once the message is stored, with its number if the server gives one.

        The same message under the same `key` is stored once, for at least ten minutes.
        """
        document, publisher = wire.document(queue, data, topic, type, starttime, endtime), self._publisher
        steps = (
            publisher.send([document], numbered=True) if key is None else publisher.send_once(document, key_text(key))
        )
        return self._store(steps)[0]

    def publish_many(self, queue: str, items: Iterable[Any], *, topic: str | None = None, type: str = "MSG") -> int:
        """Store each item, a `Message` or its data, and return how many. All before a refused one are stored."""
        batches = wire.batches(wire.documents(queue, items, topic, type))
        return sum(len(self._store(self._publisher.send(batch))) for batch in batches)

    def _store(self, steps: Steps[Sent]) -> list[int | None]:
        numbers, refusal = self._driver.run(steps)
        if refusal:
            raise refusal
        return numbers

    def subscribe(
        self, queue: Queues = (), *, on_gap: OnGap = None, **options: Unpack[SubscribeOptions]
    ) -> Subscription:
        """The messages of one or more queues, each once and in order. It is open when this returns."""
        return Subscription(Following(queue, options, self._retry_for), on_gap, self._driver.run)

    def work(self, queue: str, group: str, *, on_gap: OnGap = None, **options: Unpack[WorkOptions]) -> Iterable[Job]:
        """This worker's share of the group's jobs. Each is acknowledged when the next is asked for."""
        begin = partial(Working, queue, group, options, on_gap or warn_of_gap, self._retry_for)
        return Worker(begin, self._driver.run, self._workers)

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
