"""A worker's side of a work group: taking jobs, keeping their leases, and telling what became of them."""

import json
import logging
import math
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields
from typing import Any, NamedTuple, TypedDict

from busserver.core.messages.jsonio import dump_json
from busserver.core.messages.message import Gap

from .messages import Message, Received, decode, gap_in
from .protocol import BSON, BusError, HttpRequest, Retries, Steps, require_extensions, segment
from .values import Seconds, as_seconds, name_of

log = logging.getLogger("busserver")

_WAIT = 15  # seconds, for one take
_LONGEST_TICK = 0.25  # within this, the server hears of an acknowledgement
_PATIENCE_AT_THE_END = 5


class GroupSettings(TypedDict, total=False):
    """What a group is made with."""

    seq: int | None
    topics: Sequence[str] | None
    filter: Mapping[str, Any] | None
    attempts: int | None
    ordered: bool | None
    dead: str | None


class WorkOptions(GroupSettings, total=False):
    """The keyword arguments of `work`. docs/work.md explains them."""

    max: int
    lease: Seconds
    keep: bool
    limit: int | None


@dataclass(frozen=True)
class Job(Message):
    """A message that a work group has given to this worker. `attempt` counts from 1."""

    attempt: int = 1

    def ack(self) -> Any:
        """It is done, and the server has stored that when this returns. With an `AsyncClient`, await it."""
        self._working().ack(self)
        return self._working().confirm()

    def nack(self, delay: Seconds = 0) -> Any:
        """It has failed, and is to come again after `delay` seconds. With an `AsyncClient`, await it."""
        self._working().nack(self, as_seconds(delay))
        return self._working().confirm()

    def _working(self) -> "Working":
        working: Working | None = vars(self).get("_owner")  # no field, so a job can be copied or pickled
        if working is None or working.is_finished:
            raise BusError("a job can only be acknowledged or given back inside the loop that gave it")
        return working


class _Lease(NamedTuple):
    """How the server knows a job that is out."""

    seq: int
    attempt: int


def _lease_of(received: Received) -> _Lease:
    return _Lease(int(received.fields["seq"]), received.fields["_attempt"])


class Working:
    """One loop over a group's jobs, without I/O.

    The loop's own thread or task calls `next_job`, `take` and at last `finish`. A second one calls `keep` every `tick`
    seconds. They need no lock: nothing is forgotten before the server has confirmed it, and a repeat does no harm.
    """

    def __init__(
        self, queue: str, group: str, options: Mapping[str, Any], on_gap: Callable[[Gap], object], patience: float
    ) -> None:
        if unknown := options.keys() - WorkOptions.__annotations__.keys():
            raise TypeError(f"work() got an unexpected keyword argument {min(unknown)!r}")
        given = {name: value for name, value in options.items() if value is not None}
        self._left = given.get("limit", math.inf)
        if self._left != math.inf and not (isinstance(self._left, int) and self._left > 0):
            raise ValueError(f"limit: expected a whole number from 1 on, not {self._left!r}")
        self._group = f"{segment(name_of(queue))}/{segment(name_of(group))}"
        self._settings = {name: value for name, value in given.items() if name in GroupSettings.__annotations__}
        if isinstance(self._settings.get("topics"), str):
            self._settings["topics"] = [self._settings["topics"]]
        self._most, self._lease = given.get("max", 1), as_seconds(given.get("lease", 60))
        if not isinstance(self._lease, int | float):
            raise TypeError(f"lease: expected seconds or a timedelta, not {self._lease!r}")
        self._waits = given.get("keep", True)
        self._on_gap = on_gap
        self._patience = patience
        self.tick = max(0.01, min(self._lease / 6, _LONGEST_TICK))
        self.confirm: Callable[[], Any] = lambda: None  # the loop sets it to what runs `report`
        self.has_ended = False  # no more jobs will be taken
        self.is_finished = False
        self._has_begun = False
        self._is_retrying = False
        self._untried: deque[Received] = deque()
        self._held: dict[int, int] = {}  # from a job's number to its attempt
        self._done: dict[int, int] = {}  # the same; the server is yet to hear of these
        self._failed: dict[_Lease, float] = {}  # and of these, each with its delay
        self._extended_at = 0.0

    # The loop's side.

    def take(self) -> Steps[None]:
        """When `next_job` has no more."""
        yield from self.report()
        if not self._left:
            self.has_ended = True
            return
        if not self._has_begun:
            yield from self._begin()
        # A group that has been deleted must not be made again, from the oldest message, by a worker that is still up.
        create = "false" if self._has_begun or self._settings else "true"
        wait = _WAIT if self._waits and self._has_begun else 0
        most = 1 if self._is_retrying else min(self._most, self._left)
        query = f"max={most}&wait={wait}&lease={self._lease:.3f}&create={create}"
        request = HttpRequest("POST", f"take/{self._group}?{query}", None, {"Accept": BSON}, wait)
        reply = decode((yield from Retries(self._patience).call(request)))
        self._has_begun, self.has_ended, self._extended_at = True, not (reply or self._waits), time.monotonic()
        if self._waits:
            self._patience = math.inf
        jobs = [each for each in reply if "_attempt" in each.fields]
        self._untried += jobs
        self._held |= dict(map(_lease_of, jobs))
        # A job that kills its worker would take the rest of its batch to the dead queue. So a retry goes alone.
        self._is_retrying = bool(jobs) and jobs[0].fields["_attempt"] > 1
        if self._is_retrying:
            with suppress(BusError):  # then they come again when their leases end
                yield from self._give_back([_lease_of(self._untried.pop()) for _ in jobs[1:]])
        if len(jobs) < len(reply):
            self._on_gap(gap_in(reply[0]))

    def report(self) -> Steps[None]:
        """Tell the server what has become of the jobs so far."""
        yield from self._report(self._patience)

    def _give_back(self, untried: list[_Lease]) -> Steps[None]:
        """It has one try only: after the first, another worker may hold the same attempt."""
        leases = [each._asdict() for each in untried if self._held.pop(each.seq, None)]
        yield from self._send("nack", "tried=false", leases, 0)

    def _begin(self) -> Steps[None]:
        retries = Retries(self._patience)
        yield from require_extensions(["groups"], retries)
        if self._settings:
            yield from retries.call(HttpRequest("PUT", f"groups/{self._group}", dump_json(self._settings)))

    def next_job(self) -> Job | None:
        while self._untried:
            received = self._untried.popleft()
            attempt, message = received.fields.pop("_attempt"), received.message()
            if message.seq in self._held:  # otherwise another worker has it by now
                job = Job(*[getattr(message, name) for name in _MESSAGE_FIELDS], attempt)  # type: ignore[call-arg]
                vars(job)["_owner"] = self
                self._left -= 1
                return job
        return None

    def ack(self, job: Job) -> None:
        """Only the first `ack` or `nack` of a job counts. One whose lease has ended is done all the same."""
        if not vars(job).get("_is_settled"):
            vars(job)["_is_settled"] = True
            self._held.pop(job.seq, None)
            self._done[job.seq] = job.attempt

    def nack(self, job: Job, delay: float) -> None:
        if not 0 <= delay <= 12 * 3600:
            raise ValueError("delay: expected from 0 seconds to 12 hours")
        if not vars(job).get("_is_settled"):
            vars(job)["_is_settled"] = True
            self._held.pop(job.seq, None)
            self._failed[_Lease(job.seq, job.attempt)] = delay

    def finish(self, has_tried: bool = True) -> Steps[None]:
        """Give back what is still held. Only the job in hand has had its attempt, and that only if it `has_tried`."""
        if self.is_finished:
            return
        self.is_finished, self.has_ended = True, True
        held = [_Lease(*each) for each in self._held.items()]
        untried = set(map(_lease_of, self._untried)) if has_tried else set(held)
        self._failed |= {each: 0.0 for each in held if each not in untried}
        self._untried.clear()
        try:
            yield from self._report(min(self._patience, _PATIENCE_AT_THE_END))
            yield from self._give_back(sorted(untried))
        except BusError as error:
            log.warning("jobs that this worker held will come again when their leases end: %s", error)

    # The keeper's side.

    def keep(self) -> Steps[None]:
        try:
            yield from self._report(0)
            if self._held and (now := time.monotonic()) - self._extended_at > self._lease / 3:
                leases = [{"seq": seq, "attempt": attempt} for seq, attempt in self._held.copy().items()]
                stale = yield from self._send("extend", f"lease={self._lease:.3f}", leases, 0)
                self._extended_at = now
                for each in stale:
                    if self._held.get(each["seq"]) == each["attempt"] and self._held.pop(each["seq"], None):
                        log.warning("job %d: its lease has ended, and another worker may have it", each["seq"])
        except BusError as error:  # the next tick tries again, and the loop's next request raises what lasts
            log.debug("cannot keep the leases: %s", error)

    # Both.

    def _report(self, patience: float) -> Steps[None]:
        if done := list(self._done.copy()):
            if (yield from self._send("ack", "", done, patience)):
                log.warning("job %d: the group has been made again since it was given out", done[-1])
            for seq in done:
                self._done.pop(seq, None)
        if failed := self._failed.copy():
            leases = [{**lease._asdict(), "delay": delay} for lease, delay in failed.items()]
            yield from self._send("nack", "", leases, patience)
            for lease in failed:
                self._failed.pop(lease, None)

    def _send(self, route: str, query: str, jobs: list[Any], patience: float) -> Steps[list[Any]]:
        """Returns those that are stale. One of them makes the server refuse all, as do too many, so halves follow."""
        try:
            if jobs:
                request = HttpRequest("POST", f"{route}/{self._group}?{query}", json.dumps(jobs).encode())
                yield from Retries(patience).call(request)
            return []
        except BusError as error:
            if error.status != 409 and not (error.status == 413 and len(jobs) > 1):
                raise
        if not (half := len(jobs) // 2):
            return jobs
        first = yield from self._send(route, query, jobs[:half], patience)
        return first + (yield from self._send(route, query, jobs[half:], patience))


_MESSAGE_FIELDS = [each.name for each in fields(Message)]
