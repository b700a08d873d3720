"""All that a work group knows, and the rules by which that changes. Nothing here waits, or reads a clock.

What always holds: each message that the group selects is in exactly one of these places.
- At or after `position`: it has not been looked at.
- In a topic's `Backlog`: the group is ordered, and an earlier job of its topic was unfinished.
- In `jobs`: it has been given out, and is not finished.
- Nowhere, and counted as done, dead or lost. So what is stored does not grow behind a job that is stuck.

The structs are part of the storage format.
"""

import math
from collections import Counter
from collections.abc import Iterable
from typing import Literal, NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from busserver.core.errors import Conflict, StaleAttempt


class GroupSettings(Struct, frozen=True):
    """What a group is made with. They never change."""

    seq: int | None
    topics: list[str] | None
    filter: str | None  # as JSON text, since MongoDB would not store its `$` names
    attempts: int
    ordered: bool
    dead: str


class Definition(Struct, frozen=True):
    """Which group it is."""

    queue: str
    name: str
    account: str  # whose share of `max_groups` it uses
    settings: GroupSettings


class Job(Struct, frozen=True, array_like=True, gc=False):
    """A message that has been given out. It is leased ("out"), waits to come again ("back"), or has failed."""

    phase: Literal["out", "back", "failed"]
    attempt: int
    due: int  # when it may be given out again, in Unix milliseconds
    span: int  # how long before `due` that was set
    topic: str  # empty unless the group is ordered
    dead_seq: int = 0  # if it has failed, the dead queue does not have it below this number


class Backlog(Struct, frozen=True, array_like=True, gc=False):
    """One topic's messages that were passed over: `count` of them, from `next_seq` to `last_seq`."""

    next_seq: int
    last_seq: int
    count: int


class Totals(Struct, frozen=True, array_like=True, gc=False):
    """The group's numbers."""

    position: int = 0
    done: int = 0
    dead: int = 0
    lost: int = 0  # to retention
    untold: tuple[int, int] | None = None  # the first and last number of a loss that no worker has heard of


class StoredChange(Struct, omit_defaults=True):
    """A change to a group as it is stored, in which None removes. With a `definition`, it is the whole state."""

    totals: Totals
    jobs: list[tuple[int, Job | None]] = []
    backlogs: list[tuple[str, Backlog | None]] = []
    definition: Definition | None = None


class Lease(NamedTuple):
    """How a worker names the job that it holds."""

    seq: int
    attempt: int
    span: int  # for how many milliseconds to extend it, or to hold it back


class State:
    """One group's, in one server's memory. Each change is provisional until `commit`, and `roll_back` undoes it."""

    def __init__(self) -> None:
        self.definition: Definition | None = None  # None if the group does not exist
        self.totals = Totals()
        self.jobs: dict[int, Job] = {}  # by number
        self.backlogs: dict[str, Backlog] = {}  # by topic
        # These follow from the two above.
        self.busy_topics: set[str] = set()  # those of the jobs
        self.failed: set[int] = set()
        self.phases: Counter[str] = Counter()
        self.passed_over = 0  # messages, in all backlogs
        self.soonest: float = math.inf  # no job is due before this
        self.commit()

    @property
    def settings(self) -> GroupSettings:
        assert self.definition is not None
        return self.definition.settings

    # Storing.

    def commit(self) -> None:
        self._old_definition, self._old_totals = self.definition, self.totals
        self._old_jobs: dict[int, Job | None] = {}
        self._old_backlogs: dict[str, Backlog | None] = {}

    def roll_back(self) -> None:
        if not self.is_changed:
            return
        self.definition = self._old_definition
        self._apply(StoredChange(self._old_totals, list(self._old_jobs.items()), list(self._old_backlogs.items())))

    @property
    def is_changed(self) -> bool:
        return bool(self._old_jobs or self._old_backlogs or self.totals != self._old_totals or self.is_redefined)

    @property
    def is_redefined(self) -> bool:
        return self.definition is not self._old_definition

    def change(self) -> StoredChange:
        jobs = [(seq, self.jobs.get(seq)) for seq in self._old_jobs]
        return StoredChange(self.totals, jobs, [(topic, self.backlogs.get(topic)) for topic in self._old_backlogs])

    def whole(self) -> StoredChange:
        return StoredChange(self.totals, list(self.jobs.items()), list(self.backlogs.items()), self.definition)

    def load(self, entry: StoredChange | None, now: int) -> None:
        """Take in what is stored. None is the group's removal."""
        if entry is None or entry.definition is not None:
            self.define(entry.definition if entry else None, 0)
        if entry is not None and self.definition is not None:
            # A clock that was wrong, here or on another server, must not hold a job for longer than was asked.
            entry.jobs = [(seq, job and replace(job, due=min(job.due, now + job.span))) for seq, job in entry.jobs]
            self._apply(entry)
        self.commit()

    def _apply(self, entry: StoredChange) -> None:
        self.totals = entry.totals
        # Removals first, since a topic may pass from one job to the next.
        for seq, job in sorted(entry.jobs, key=lambda pair: pair[1] is not None):
            self._set_job(seq, job)
        for topic, backlog in entry.backlogs:
            self.set_backlog(topic, backlog)
        self.commit()

    def _set_job(self, seq: int, job: Job | None) -> None:
        old = self.jobs.pop(seq, None)
        self._old_jobs.setdefault(seq, old)
        if old is not None:
            self.busy_topics.discard(old.topic)
            self.failed.discard(seq)
            self.phases[old.phase] -= 1
        if job is not None:
            self.jobs[seq] = job
            self.busy_topics.add(job.topic)
            self.phases[job.phase] += 1
            if job.phase == "failed":
                self.failed.add(seq)
            elif job.due < self.soonest:
                self.soonest = job.due

    def set_backlog(self, topic: str, backlog: Backlog | None) -> None:
        old = self.backlogs.pop(topic, None)
        self._old_backlogs.setdefault(topic, old)
        self.passed_over += (backlog.count if backlog else 0) - (old.count if old else 0)
        if backlog is not None:
            self.backlogs[topic] = backlog

    # What requests do. A method that refuses has changed nothing.

    def define(self, definition: Definition | None, position: int) -> None:
        """Begin afresh, or with None, cease to exist."""
        for seq in list(self.jobs):
            self._set_job(seq, None)
        for topic in list(self.backlogs):
            self.set_backlog(topic, None)
        self.definition, self.totals = definition, Totals(position)

    def ack(self, numbers: list[int]) -> int:
        """How many were unfinished. It is too late for one that has failed."""
        if numbers and max(numbers) >= self.totals.position:
            raise Conflict(f"seq: job {max(numbers)} has not been given out")
        finished = {seq for seq in numbers if (job := self.jobs.get(seq)) and job.phase != "failed"}
        for seq in finished:
            self._set_job(seq, None)
        self.totals = replace(self.totals, done=self.totals.done + len(finished))
        return len(finished)

    def extend(self, leases: list[Lease], now: int) -> int:
        self._check_current(leases, {"out"})
        for seq, _, span in leases:
            self._set_job(seq, replace(self.jobs[seq], due=now + span, span=span))
        return len(leases)

    def nack(self, leases: list[Lease], now: int) -> int:
        """To repeat it changes nothing."""
        self._check_current(leases, {"out", "back", "failed"})
        for seq, attempt, span in leases:
            if self.jobs[seq].phase == "out":
                delay = span if attempt < self.settings.attempts else 0  # there is nothing to wait for after the last
                self._set_job(seq, replace(self.jobs[seq], phase="back", due=now + delay, span=delay))
        return len(leases)

    def _check_current(self, leases: list[Lease], phases: set[str]) -> None:
        for seq, attempt, _ in leases:
            job = self.jobs.get(seq)
            if job is None or job.attempt != attempt or job.phase not in phases:
                since = "is not out" if job is None or job.attempt == attempt else f"is at attempt {job.attempt}"
                raise StaleAttempt(f"attempt: {attempt} is stale, since job {seq} {since}")

    def nack_untried(self, leases: list[Lease]) -> int:
        self._check_current(leases, {"out"})
        self.take_back((each.seq, each.attempt) for each in leases)
        return len(leases)

    def take_back(self, leases: Iterable[tuple[int, int]]) -> None:
        """Jobs, each with its attempt, that no worker has begun. That attempt does not count."""
        for seq, attempt in leases:
            if (job := self.jobs.get(seq)) and (job.phase, job.attempt) == ("out", attempt):
                self._set_job(seq, Job("back", attempt - 1, 0, 0, job.topic))

    # What dealing does.

    def has_a_last_attempt_due(self, now: int) -> bool:
        return now >= self.soonest and any(
            job.due <= now and job.attempt >= self.settings.attempts and job.phase != "failed"
            for job in self.jobs.values()
        )

    def due(self, now: int, dead_head: int) -> list[int]:
        """The jobs that may be given out again, oldest first. Those that have had all their attempts fail."""
        if now < self.soonest:
            return []
        for seq, job in list(self.jobs.items()):
            if job.due <= now and job.attempt >= self.settings.attempts and job.phase != "failed":
                self._set_job(seq, replace(job, phase="failed", dead_seq=dead_head))
        living = [(seq, job.due) for seq, job in self.jobs.items() if job.phase != "failed"]
        self.soonest = min([due for _, due in living], default=math.inf)
        return sorted(seq for seq, due in living if due <= now)

    def lease(self, seq: int, topic: str, now: int, span: int) -> int:
        """Returns the attempt."""
        attempt = self.jobs[seq].attempt + 1 if seq in self.jobs else 1
        self._set_job(seq, Job("out", attempt, now + span, span, topic if self.settings.ordered else ""))
        return attempt

    def fail(self, seq: int, topic: str, dead_head: int) -> None:
        """Without an attempt."""
        self._set_job(seq, Job("failed", 0, 0, 0, topic if self.settings.ordered else "", dead_head))

    def pass_over(self, seq: int, topic: str) -> None:
        old = self.backlogs.get(topic)
        self.set_backlog(topic, Backlog(old.next_seq, seq, old.count + 1) if old else Backlog(seq, seq, 1))

    def move_backlog(self, topic: str, next_seq: int, taken: int) -> None:
        """If it ends with some of its messages not found, retention has taken those."""
        old = self.backlogs[topic]
        left = max(0, old.count - taken)
        self.set_backlog(topic, Backlog(next_seq, old.last_seq, left) if next_seq <= old.last_seq else None)
        if next_seq > old.last_seq:
            self.totals = replace(self.totals, lost=self.totals.lost + left)

    def lose_backlogs_below(self, floor: int) -> None:
        """How many of a backlog's messages were among them shows only at its end."""
        for topic, backlog in [each for each in self.backlogs.items() if each[1].next_seq < floor] if floor else ():
            self.lose(backlog.next_seq, min(floor - 1, backlog.last_seq), 0)
            self.move_backlog(topic, floor, 0)

    def move_to(self, position: int) -> None:
        self.totals = replace(self.totals, position=position)

    def lose(self, first_seq: int, last_seq: int, count: int) -> None:
        """Retention has taken messages in this range."""
        earlier_first, earlier_last = self.totals.untold or (first_seq, last_seq)
        untold = (min(first_seq, earlier_first), max(last_seq, earlier_last))
        self.totals = replace(self.totals, lost=self.totals.lost + count, untold=untold)

    def lose_job(self, seq: int) -> None:
        self._set_job(seq, None)
        self.lose(seq, seq, 1)

    def tell(self) -> tuple[int, int] | None:
        untold, self.totals = self.totals.untold, replace(self.totals, untold=None)
        return untold

    def finish_failed(self, moved: Iterable[int], gone: Iterable[int]) -> None:
        """These are now in the dead queue; those were taken by retention first."""
        for seq in self.failed.intersection(moved):
            self._set_job(seq, None)
            self.totals = replace(self.totals, dead=self.totals.dead + 1)
        for seq in self.failed.intersection(gone):
            self.lose_job(seq)
