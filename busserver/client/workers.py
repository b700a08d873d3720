"""What `work` returns: the loop over a group's jobs, with a thread or a task that keeps their leases meanwhile.

Each `for` has a generator and a `Working` of its own. Python closes that generator when the loop ends in an exception,
so its job is given back, and a second loop over the same object cannot acknowledge it.
"""

import asyncio
import threading
from collections.abc import AsyncIterator, Awaitable, Callable, Generator, Iterator
from typing import Any

from busserver.core.tasks import cancelled

from .protocol import Steps
from .working import Job, Working


class _Looping:
    """What the two kinds share. `unfinished` is the client's, which calls what is in it before it closes."""

    def __init__(
        self, begin: Callable[[], Working], run: Callable[[Steps[Any]], Any], unfinished: set[Callable[[], Any]]
    ) -> None:
        begin()  # wrong arguments are refused now
        self._begin = begin
        self._run = run
        self._unfinished = unfinished


class Worker(_Looping):
    """Of a `Client`."""

    def __iter__(self) -> Iterator[Job]:
        working, stopped = self._begin(), threading.Event()
        working.confirm = lambda: self._run(working.report())

        def keep() -> None:
            while not stopped.wait(working.tick):
                self._run(working.keep())

        def finish() -> None:
            stopped.set()
            keeper.join()
            self._run(working.finish())
            self._unfinished.discard(finish)

        keeper = threading.Thread(target=keep, name="busserver leases", daemon=True)
        keeper.start()
        self._unfinished.add(finish)
        try:
            while not working.has_ended:
                self._run(working.take())
                while job := working.next_job():
                    yield job
                    working.ack(job)
        finally:
            finish()


class _IfAwaited:
    """Unlike a coroutine it may be ignored, and the keeper then reports a moment later."""

    def __init__(self, work: Callable[[], Awaitable[None]]) -> None:
        self._work = work

    def __await__(self) -> Generator[Any, None, None]:
        return self._work().__await__()


class AsyncWorker(_Looping):
    """Of an `AsyncClient`."""

    async def __aiter__(self) -> AsyncIterator[Job]:
        working, finishing = self._begin(), asyncio.Lock()
        working.confirm = lambda: _IfAwaited(lambda: self._run(working.report()))

        async def keep() -> None:
            while True:
                await asyncio.sleep(working.tick)
                await self._run(working.keep())

        async def finish() -> None:
            async with finishing:  # asyncio closes a generator a little later, so the client's `close` may come too
                await cancelled([keeper])
                await self._run(working.finish())
                self._unfinished.discard(finish)

        keeper = asyncio.ensure_future(keep())
        self._unfinished.add(finish)
        try:
            while not working.has_ended:
                await self._run(working.take())
                while job := working.next_job():
                    yield job
                    working.ack(job)
        finally:
            await finish()
