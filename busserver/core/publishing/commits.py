"""Group commit: requests that arrive while a commit is running go into the next one together.

A request that takes long to plan does not wait, if the store can plan it while it writes the commit before.
No timer delays a lone message. A publisher is answered only after the store has committed.
"""

import asyncio
import logging
import time
from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from itertools import chain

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
_MOST_OVERLAPPING = 8
_LARGEST_PROBE = 4 * MB
_CATCH_UP_INTERVAL = 0.002
_PROBE_PATIENCE = _SHUTDOWN_PATIENCE = 3.0


@dataclass(slots=True)
class _Waiting:
    """A request, from its arrival until its publisher is answered."""

    request: AppendRequest
    deadline: float
    answer: "asyncio.Future[int]"
    overlaps: bool  # its commit does not wait for earlier ones, and takes no later request


class Committer:
    """Gives the store its commits in order, and answers each publisher when its commit ends. The publisher owns it."""

    def __init__(self, store: LogWriter, limits: Limits, counters: Counters, clock: Clock) -> None:
        self._counters = counters
        self._store = store
        self._clock = clock
        self._timeout = limits.commit_timeout
        self._waiting: list[_Waiting] = []
        self._commits: dict[asyncio.Task[None], list[_Waiting]] = {}  # each task, and the commit that it is making
        self._closed = False
        self._failed_size: int | None = None  # of the latest commit, if it failed
        self._probe: asyncio.Future[None] | None = None

    def commit(self, request: AppendRequest) -> "asyncio.Future[int]":
        """The first message's number, once all are stored."""
        if self._closed:
            raise ShuttingDown()
        loop = asyncio.get_running_loop()
        overlaps = self._store.may_overlap(request) and len(self._commits) < _MOST_OVERLAPPING
        waiting = _Waiting(request, self._clock.now() + self._timeout, loop.create_future(), overlaps)
        self._waiting.append(waiting)
        if overlaps or not self._commits:
            self._commits[loop.create_task(self._drain())] = []
        return waiting.answer

    async def _drain(self) -> None:
        """Make one commit. The last task to end makes more, until nothing waits."""
        task = asyncio.current_task()
        assert task is not None
        while self._waiting:
            commit = self._commits[task] = self._take_commit()
            started = time.monotonic()
            try:
                outcomes = await self._store.append([waiting.request for waiting in commit])
            except Unavailable as error:
                outcomes = [error] * len(commit)
            except Exception:
                log.exception("a commit failed")
                outcomes = [Unavailable("the commit failed; see the server's log")] * len(commit)
            self._counters.on_commit(time.monotonic() - started)
            self._end_commit(commit, outcomes)
            if len(self._commits) > 1:
                break
        del self._commits[task]

    def _take_commit(self) -> list[_Waiting]:
        taken = count = 0
        for waiting in self._waiting:
            taken, count = taken + 1, count + waiting.request.count
            if count >= _FULL_COMMIT or waiting.overlaps:
                break
        commit, self._waiting = self._waiting[:taken], self._waiting[taken:]
        return commit

    def _end_commit(self, commit: list[_Waiting], outcomes: list[int | Refusal]) -> None:
        error = None
        for waiting, outcome in zip(commit, outcomes, strict=True):
            _answer(waiting, outcome)
            if isinstance(outcome, Unavailable):
                error = error or outcome
        if error and self._failed_size is None:
            log.error("cannot commit, so publishers get 503: %s", error)
        elif not error and self._failed_size is not None:
            log.info("commits work again")
        self._failed_size = sum(map(_size_in_flight, commit)) if error else None

    def _unanswered(self) -> Iterator[_Waiting]:
        """With those that have timed out while the store has them."""
        return chain(*self._commits.values(), self._waiting)

    async def catch_up(self) -> None:
        """Until the store has finished with the requests that it has been given so far, even those that timed out."""
        latest = self._clock.now() + self._timeout
        while any(each.deadline <= latest for each in self._unanswered()):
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
        late = [waiting for waiting in self._unanswered() if waiting.deadline < now]
        if late:
            error = past_limit("commit_timeout", f"the store did not commit within {self._timeout:g} s")
            self._end_commit(late, [error] * len(late))
            self._waiting = [waiting for waiting in self._waiting if waiting.deadline >= now]

    async def close(self) -> None:
        """Take nothing more, and commit what is waiting."""
        self._closed = True
        if tasks := list(self._commits):
            await asyncio.wait(tasks, timeout=_SHUTDOWN_PATIENCE)
            for task in tasks:
                task.cancel()
            for waiting in self._unanswered():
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
