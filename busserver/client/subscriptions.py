"""What `subscribe` returns: a generator of messages that also has a `position`."""

import logging
from collections.abc import AsyncGenerator, Awaitable, Callable, Generator, Iterator
from typing import Any

from busserver.core.messages.message import Gap

from .following import Following
from .messages import Message, Received, describe_gap
from .positions import SavedPosition
from .protocol import Steps

log = logging.getLogger("busserver")

OnGap = Callable[[Gap], object] | None


class _Positioned:
    """What the two kinds share."""

    def __init__(self, following: Following, on_gap: OnGap) -> None:
        self._following = following
        self._on_gap = on_gap or warn_of_gap

    @property
    def position(self) -> SavedPosition:
        """Just after the latest message that was given. It is plain JSON: save it, and pass it to `subscribe`."""
        return self._following.position

    def _messages(self, items: list[Received | Gap]) -> Iterator[Message]:
        for item in items:
            self._following.passed(item)
            if isinstance(item, Gap):
                self._on_gap(item)
            else:
                yield item.message()


def warn_of_gap(gap: Gap) -> None:
    log.warning("%s", describe_gap(gap))


class Subscription(_Positioned, Generator[Message, None, None]):
    """Of a `Client`. It is open when it has been made."""

    def __init__(self, following: Following, on_gap: OnGap, run: Callable[[Steps[Any]], Any]) -> None:
        super().__init__(following, on_gap)
        run(following.open())
        self._generator = self._follow(run)

    def _follow(self, run: Callable[[Steps[Any]], Any]) -> Generator[Message, None, None]:
        while not self._following.ended:
            yield from self._messages(run(self._following.fetch()))

    def send(self, value: None) -> Message:
        return self._generator.send(value)

    def throw(self, *error: Any) -> Message:
        return self._generator.throw(*error)


class AsyncSubscription(_Positioned, AsyncGenerator[Message, None]):
    """Of an `AsyncClient`. It opens when its first message is asked for."""

    def __init__(self, following: Following, on_gap: OnGap, run: Callable[[Steps[Any]], Awaitable[Any]]) -> None:
        super().__init__(following, on_gap)
        self._generator = self._follow(run)

    async def _follow(self, run: Callable[[Steps[Any]], Awaitable[Any]]) -> AsyncGenerator[Message, None]:
        await run(self._following.open())
        while not self._following.ended:
            for message in self._messages(await run(self._following.fetch())):
                yield message

    async def asend(self, value: None) -> Message:
        return await self._generator.asend(value)

    async def athrow(self, *error: Any) -> Message:
        return await self._generator.athrow(*error)
