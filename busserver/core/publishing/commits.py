"""Group commit: requests that arrive while a commit is running go into the next one together.

No timer delays a lone message. A publisher is answered only after the store has committed.
"""

import asyncio
import logging
import time
from copy import copy
from dataclasses import dataclass

from busserver.core.clock import Clock
from busserver.core.errors import Refusal, ShuttingDown, Unavailable
from busserver.core.limits import MB, Limits, past_limit
from busserver.core.messages.message import DRAFT_OVERHEAD
from busserver.core.storage.store import AppendRequest, LogWriter
from busserver.core.tallies import Counters
from busserver.core.tasks import detached

log = logging.getLogger(__name__)

# A commit takes no further request once it has this many messages, so that its steps on the event loop stay short.
_FULL_COMMIT = 20_000
_LARGEST_PROBE = 4 * MB
_CATCH_UP_INTERVAL = 0.002
_PROBE_PATIENCE = _SHUTDOWN_PATIENCE = 3.0


@dataclass(slots=True)
class _Waiting:
    """A request, from its arrival until its publisher is answered."""

    request: AppendRequest
    deadline: float
    answer: "asyncio.Future[int]"


class Committer:
    """Gives the store one commit at a time, and answers each publisher when its commit ends. The publisher owns it."""

    def __init__(self, store: LogWriter, limits: Limits, counters: Counters, clock: Clock) -> None:
        self._counters = counters
        self._store = store
        self._clock = clock
        self._timeout = limits.commit_timeout
        self._waiting: list[_Waiting] = []
        self._running: list[_Waiting] = []
        self._task: asyncio.Task[None] | None = None
        self._closed = False
        self._failed_size: int | None = None  # of the latest commit, if it failed
        self._probe: asyncio.Future[None] | None = None

    async def commit(self, request: AppendRequest) -> int:
        """The first message's number, once all are stored."""
        if self._closed:
            raise ShuttingDown()
        waiting = _Waiting(request, self._clock.now() + self._timeout, asyncio.get_running_loop().create_future())
        self._waiting.append(waiting)
        if self._task is None:
            self._task = asyncio.ensure_future(self._drain())
        return await waiting.answer

    async def _drain(self) -> None:
        while self._waiting:
            self._begin_commit()
            outcomes = await self._append([waiting.request for waiting in self._running])
            for waiting, outcome in zip(self._running, outcomes, strict=True):
                _answer(waiting, outcome)
            self._running = []
        self._task = None

    def _begin_commit(self) -> None:
        taken = count = 0
        for waiting in self._waiting:
            taken, count = taken + 1, count + waiting.request.count
            if count >= _FULL_COMMIT:
                break
        self._running, self._waiting = self._waiting[:taken], self._waiting[taken:]

    async def _append(self, requests: list[AppendRequest]) -> list[int | Refusal]:
        started = time.monotonic()
        try:
            outcomes = await self._store.append(requests)
        except Unavailable as error:
            outcomes = [error] * len(requests)
        except Exception:
            log.exception("a commit failed")
            outcomes = [Unavailable("the commit failed; see the server's log")] * len(requests)
        self._counters.on_commit(time.monotonic() - started)
        self._note(next((outcome for outcome in outcomes if isinstance(outcome, Unavailable)), None))
        return outcomes

    def _note(self, error: Refusal | None) -> None:
        if error and self._failed_size is None:
            log.error("cannot commit, so publishers get 503: %s", error)
        elif not error and self._failed_size is not None:
            log.info("commits work again")
        self._failed_size = sum(map(_size_in_flight, self._running)) if error else None

    async def catch_up(self) -> None:
        """Until the store has finished with the requests that it has been given so far, even those that timed out."""
        latest = self._clock.now() + self._timeout
        while any(each.deadline <= latest for each in self._running[:1] + self._waiting[:1]):
            await asyncio.sleep(_CATCH_UP_INTERVAL)

    async def _probe_in_turn(self) -> None:
        await self.catch_up()
        await self._store.probe(min(self._failed_size or 0, _LARGEST_PROBE))

    async def check_health(self) -> None:
        """Raise `Unavailable` unless the store can commit. A full disk may still take a small write."""
        if self._probe is None or self._probe.done():
            self._probe = detached(self._probe_in_turn())
        probe, patience = self._probe, min(self._timeout, _PROBE_PATIENCE)
        await asyncio.wait([probe], timeout=patience)
        if not probe.done():
            raise Unavailable(f"the store did not commit within {patience:g} s")
        probe.result()

    def expire(self) -> None:
        """Answer the publishers that have waited too long. What has not reached the store never will."""
        now = self._clock.now()
        late = [waiting for waiting in self._running + self._waiting if waiting.deadline < now]
        if late:
            error = past_limit("commit_timeout", f"the store did not commit within {self._timeout:g} s")
            self._note(error)
            for waiting in late:
                _answer(waiting, error)
            self._waiting = [waiting for waiting in self._waiting if waiting.deadline >= now]

    async def close(self) -> None:
        """Take nothing more, and commit what is waiting."""
        self._closed = True
        if (task := self._task) is not None:
            await asyncio.wait([task], timeout=_SHUTDOWN_PATIENCE)
            task.cancel()
            for waiting in self._running + self._waiting:
                _answer(waiting, ShuttingDown())


def _size_in_flight(waiting: _Waiting) -> int:
    return waiting.request.size + waiting.request.count * DRAFT_OVERHEAD


def _answer(waiting: _Waiting, outcome: int | Refusal) -> None:
    if waiting.answer.done():
        return
    if isinstance(outcome, int):
        waiting.answer.set_result(outcome)
    else:  # a copy, because several publishers may be given the same error
        waiting.answer.set_exception(copy(outcome))
