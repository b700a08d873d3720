"""The destination as a source uses it, for one round."""

from collections.abc import Awaitable, Callable, Iterable
from contextlib import AbstractAsyncContextManager
from typing import Protocol, TypeVar

from busserver.client.protocol import BusError, is_about_content
from busserver.core.clock import Clock
from busserver.core.errors import Forbidden, Invalid
from busserver.core.tasks import slices

from .requests import QUEUES_AT_ONCE, Answer, Check, Copy, Holes, Mark, Request, Survey

T = TypeVar("T")
Ask = Callable[[Request, bytes], Awaitable[Answer]]  # the bytes are the request's messages


class Receiver(Protocol):
    """The way to one bus."""

    check_interval: float  # seconds

    def connected(self) -> AbstractAsyncContextManager[Ask]:
        """For one round."""


class Destination:
    """Each request carries the mark of the answer before, so that none is stored on top of a loss."""

    def __init__(self, ask: Ask, clock: Clock, check_interval: float) -> None:
        self._ask = ask
        self._clock = clock
        self._check_interval = check_interval
        self._mark: Mark | None = None

    async def ask(self, request: Request, documents: Iterable[bytes] = ()) -> Answer:
        request.mark = self._mark
        answer = await self._ask(request, b"".join(documents))
        if answer.mark and (self._mark is None or answer.mark.seq > self._mark.seq):
            self._mark = answer.mark
        return answer

    async def keep_checking(self) -> None:
        """A loss must be mended even if the source has nothing new. It runs until it raises."""
        while True:
            await self._clock.sleep(self._check_interval)
            await self.ask(Check())

    async def copies(self, queues: Iterable[str]) -> dict[str, Copy]:
        found: dict[str, Copy] = {}
        for some in list(slices(queues, QUEUES_AT_ONCE)) or [[]]:
            answer = await self.ask(Survey(some))
            found |= {name: answer.copies.get(name) or Copy() for name in some}
        return found

    async def holes(self, queue: str, start_seq: int) -> list[tuple[int, int]]:
        found: list[tuple[int, int]] = []
        next_seq: int | None = start_seq
        while next_seq is not None:
            answer = await self.ask(Holes(queue, next_seq))
            found, next_seq = found + answer.holes, answer.next_seq
        return found


async def store_or_narrow(
    items: list[T], store: Callable[[list[T]], Awaitable[None]], refuse: Callable[[T, str], None]
) -> None:
    """Store them in order. If that is refused for something in them, find the one that is the cause, and go on."""
    try:
        await store(items)
    except (BusError, Invalid, Forbidden) as error:
        if isinstance(error, BusError) and not is_about_content(error):
            raise
        if len(items) == 1:
            return refuse(items[0], str(error).replace("message 0: ", ""))
        for half in (items[: len(items) // 2], items[len(items) // 2 :]):
            await store_or_narrow(half, store, refuse)
