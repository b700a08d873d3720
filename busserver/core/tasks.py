"""Tasks that outlive the request that started them, and work that is done a slice at a time."""

import asyncio
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Iterable, Iterator
from itertools import islice
from typing import Any, TypeVar

from .limits import Limits, past_limit

T = TypeVar("T")

# The event loop holds its tasks only weakly.
_running: set[asyncio.Task[Any]] = set()
# Another client's request takes several turns of the loop, and waits for a slice in each.
_SLICE_SECONDS = 0.003
# So after one item that took long, they get the time for all those turns.
_LONG_SLICE_SECONDS, _REST_SECONDS = 0.01, 0.003


def detached(work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
    """A task that goes on even if everyone stops waiting for it. Its error is then not logged as forgotten."""
    task = asyncio.ensure_future(work)
    _running.add(task)
    task.add_done_callback(_forget)
    return task


def _forget(task: asyncio.Task[Any]) -> None:
    _running.discard(task)
    if not task.cancelled():
        task.exception()


async def cancelled(tasks: Iterable[asyncio.Task[Any]]) -> None:
    """Cancel them until they have ended. A library may swallow one cancellation, or turn it into another error."""
    running = set(tasks)
    while running:
        for task in running:
            task.cancel()
        ended, running = await asyncio.wait(running, timeout=0.1)
        for task in ended:
            _forget(task)


async def first_to_end(*work: Coroutine[Any, Any, None]) -> None:
    """Run them together until one returns or raises, and then cancel the others."""
    tasks = list(map(asyncio.ensure_future, work))
    try:
        ended, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        await cancelled(tasks)
    for task in tasks:
        if task in ended:
            task.result()


async def from_store(call: Awaitable[T], limits: Limits) -> T:
    """The result of a call to the store, which a caller waits for no longer than for a commit."""
    try:
        async with asyncio.timeout(limits.commit_timeout):
            return await call
    except TimeoutError:
        raise past_limit("commit_timeout", f"the store did not answer within {limits.commit_timeout:g} s") from None


async def briefly_until(is_done: Callable[[], bool]) -> None:
    """For a shutdown, which waits a second for others' work and then goes on without it."""
    deadline = time.monotonic() + 1
    while not is_done() and time.monotonic() < deadline:
        await asyncio.sleep(0.01)


async def paced(items: Iterable[T]) -> AsyncIterator[T]:
    """The items, with a turn for other clients whenever making and using them has taken a few milliseconds."""
    began = time.monotonic()
    for item in items:
        if (taken := time.monotonic() - began) > _SLICE_SECONDS:
            await asyncio.sleep(_REST_SECONDS if taken > _LONG_SLICE_SECONDS else 0)
            began = time.monotonic()
        yield item


def slices(items: Iterable[T], length: int) -> Iterator[list[T]]:
    remaining = iter(items)
    while some := list(islice(remaining, length)):
        yield some
