"""The one follow loop. Whatever reads a queue, for a client or for the server itself, iterates over `Turns`.

async for deliveries in Turns(reader):
    await send(encode(deliveries))
"""

import math
from collections.abc import AsyncIterator
from copy import copy
from typing import Self

from busserver.core.messages.message import Message

from .queue import LARGEST_RUN
from .reader import Delivery, Reader
from .run import Run


class Turns:
    """What a reader has at each turn. The first comes at once, and each later one when there may be more.

    A turn can be empty: at the deadline, after `Reader.interrupt`, or for no reason. The turns end when the reader has
    ended, or on `stop`. If a subscription cannot go on, the turn after the last that had something raises why.
    The owner may change the public attributes between turns.
    """

    __slots__ = ("_has_begun", "_reader", "_whole_runs", "deadline", "is_patient", "is_stopped", "size")

    def __init__(self, reader: Reader, size: int = LARGEST_RUN, whole_runs: bool = False) -> None:
        """With `whole_runs`, no run is cut to fit the size. Work on a part is not shared with other readers."""
        self.size = size  # about the most bytes in a turn; with 0 the cursors rest
        self.deadline = math.inf  # of the next turn, by the reader's clock
        self.is_patient = True  # it waits for a store that is away, and does not raise `Unavailable`
        self.is_stopped = False
        self._reader = reader
        self._whole_runs = whole_runs
        self._has_begun = False

    def stop(self) -> None:
        """From now on they move no cursor."""
        self.is_stopped = True
        self._reader.interrupt()

    def __aiter__(self) -> Self:
        self._has_begun = False
        return self

    async def __anext__(self) -> list[Delivery]:
        reader = self._reader
        if self._has_begun and not self.is_stopped:
            if reader.failure is not None:
                raise copy(reader.failure)
            if reader.ended:
                raise StopAsyncIteration
            if not self.is_patient:
                reader.raise_trouble()
            await reader.wait_until(self.deadline, not self.size)
        if self.is_stopped:
            raise StopAsyncIteration
        self._has_begun = True
        return reader.poll(self.size, self._whole_runs)


async def each_message(reader: Reader) -> AsyncIterator[Message]:
    """For the server's own use of a queue. It passes over gaps."""
    async for deliveries in Turns(reader):
        for delivery in deliveries:
            for message in delivery.content.messages if isinstance(delivery.content, Run) else ():
                yield message
