"""Work that would hold the event loop too long is done in a thread, and callers take turns at that.

Python code in a thread gives way to the loop many times a millisecond. One call into C does not, so each
such call is bounded by a limit of its own.
"""

import asyncio
import traceback
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from threading import Thread
from typing import TypeVar
from weakref import WeakValueDictionary

from .limits import past_limit

T = TypeVar("T")


async def in_thread(work: Callable[[], T]) -> T:
    """A thread cannot be stopped, so a caller that is cancelled still waits for it. The process's exit does not."""
    loop, ended = asyncio.get_running_loop(), asyncio.Event()
    results: list[T] = []
    errors: list[Exception] = []

    def attempt() -> None:
        try:
            results.append(work())
        except Exception as error:
            _release_variables(error)
            errors.append(error)
        with suppress(RuntimeError):  # the loop has closed
            loop.call_soon_threadsafe(ended.set)

    Thread(target=attempt, name="work", daemon=True).start()
    try:
        await ended.wait()
    finally:
        await ended.wait()
    if errors:
        raise errors.pop()
    return results.pop()


def _release_variables(error: BaseException | None) -> None:
    """Its traceback would keep all that the work had made, for as long as anything refers to the error."""
    while error is not None:
        traceback.clear_frames(error.__traceback__)
        error = error.__context__


class FairQueue:
    """A line for costly work, which `width` callers may do at once.

    An account has one place in the line however much it asks for, so the others wait for one piece of its work.
    """

    def __init__(self, width: int, patience: float | None = None) -> None:
        self._places = asyncio.Semaphore(width)
        self._patience = patience
        self._by_account: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()

    @asynccontextmanager
    async def turn(self, account: str) -> AsyncIterator[None]:
        """Raises `Unavailable` if it does not come in time."""
        async with AsyncExitStack() as held:
            try:
                async with asyncio.timeout(self._patience):
                    await held.enter_async_context(self._by_account.setdefault(account, asyncio.Lock()))
                    await held.enter_async_context(self._places)
            except TimeoutError:
                raise past_limit(
                    "commit_timeout", f"the server is busy: this large request waited {self._patience:g} s for its turn"
                ) from None
            yield

    async def run(self, account: str, work: Callable[[], T]) -> T:
        async with self.turn(account):
            return await in_thread(work)
