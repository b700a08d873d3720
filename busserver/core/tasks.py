"""Tasks that outlive the request that started them, and work that is done a slice at a time."""

import asyncio
import time
from collections.abc import Callable, Coroutine, Iterable, Iterator
from itertools import islice
from typing import Any, TypeVar

T = TypeVar("T")

# The event loop holds its tasks only weakly.
_running: set[asyncio.Task[Any]] = set()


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


async def briefly_until(is_done: Callable[[], bool]) -> None:
    """For a shutdown, which waits a second for others' work and then goes on without it."""
    deadline = time.monotonic() + 1
    while not is_done() and time.monotonic() < deadline:
        await asyncio.sleep(0.01)


def slices(items: Iterable[T], length: int) -> Iterator[list[T]]:
    remaining = iter(items)
    while some := list(islice(remaining, length)):
        yield some
