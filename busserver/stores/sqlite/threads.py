"""Threads that keep SQLite's calls off the event loop.

They are handed SQL and bytes, and no messages. Python objects that one core makes and another
touches cost more than the work that would be moved: about half of the publishing rate.
"""

import asyncio
import sqlite3
from collections.abc import Callable
from functools import partial
from queue import SimpleQueue
from threading import Thread
from typing import Any, TypeVar, TypeVarTuple

from busserver.core.errors import Unavailable

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")


class Threads:
    """One for each connection."""

    def __init__(self, connections: list[sqlite3.Connection]) -> None:
        self.loop = asyncio.get_running_loop()
        self._jobs: SimpleQueue[tuple[Callable[[Any], None], Callable[..., Any], tuple[Any, ...]] | None] = (
            SimpleQueue()
        )
        self._threads = [Thread(target=self._serve, args=(db,), name="sqlite", daemon=True) for db in connections]
        for thread in self._threads:
            thread.start()

    def run(self, work: Callable[[sqlite3.Connection, *Arguments], T], *arguments: *Arguments) -> asyncio.Future[T]:
        outcome = self.loop.create_future()
        self._jobs.put((partial(resolve, outcome), work, arguments))
        return outcome

    def submit(self, then: Callable[[Any], None], work: Callable[..., Any], *arguments: Any) -> None:
        """`then` is called on the event loop, with the result or the error."""
        self._jobs.put((then, work, arguments))

    def _serve(self, db: sqlite3.Connection) -> None:
        while job := self._jobs.get():
            self.loop.call_soon_threadsafe(job[0], self._attempt(db, *job[1:]))
            del job
        db.close()

    def _attempt(self, db: sqlite3.Connection, work: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        try:
            return work(db, *arguments)
        except (sqlite3.DatabaseError, OSError) as error:
            return Unavailable(f"SQLite: {error}")
        except Exception as error:
            return error

    async def close(self) -> None:
        for _ in self._threads:
            self._jobs.put(None)
        for thread in self._threads:
            await asyncio.to_thread(thread.join)


def resolve(outcome: asyncio.Future[Any], result: Any) -> None:
    if not outcome.cancelled():
        (outcome.set_exception if isinstance(result, Exception) else outcome.set_result)(result)
