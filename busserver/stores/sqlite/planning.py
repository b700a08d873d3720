"""Working out a commit: which numbers its messages get, and what it changes in each queue. No I/O."""

from collections.abc import Callable
from typing import NamedTuple

import msgspec

from busserver.core.errors import HeadDiffers, Refusal
from busserver.core.messages.message import Draft, Message
from busserver.core.names import ANNOUNCEMENT
from busserver.core.storage.numbering import Numbering, wanted_numbers
from busserver.core.storage.store import AppendRequest, announcement
from busserver.core.storage.summary import Summary
from busserver.core.times import now_ms

from .journal import IdempotencyRecord, JournalEntry, Log, size_of


class QueueWrite(msgspec.Struct, gc=False):
    """One queue's part in a commit."""

    log: Log
    entry: JournalEntry
    summary: Summary  # afterwards
    renumbered: int = 0


class Known(NamedTuple):
    """What a commit needs to know of earlier ones."""

    answers: dict[tuple[bytes, Log], int]  # from the key of a request that is stored, and a queue, to its first number
    taken: dict[Log, list[Message]]  # at least those that have a number which is asked for


class Plan:
    """The writer makes one for each commit."""

    def __init__(self, requests: list[AppendRequest], log_of: Callable[[str, str], Log]) -> None:
        self._requests = requests
        self._log_of = log_of
        self._arrival = now_ms()
        self._numberings: dict[Log, Numbering] = {}
        self._records: dict[Log, list[IdempotencyRecord]] = {}

    def keys(self) -> list[tuple[bytes, Log]]:
        """Each with a queue that would have its record."""
        return [(each.key, log) for each in self._requests if each.key for log in self._with_records(each)]

    def _with_records(self, request: AppendRequest) -> list[Log]:
        """The first queue, or all if a repeat would ask for their numbers."""
        names = [next(iter(request.batches))] if request.numbers is None else request.batches
        return [self._log_of(request.bus, name) for name in names]

    def wanted_numbers(self) -> dict[Log, set[int]]:
        wanted: dict[Log, set[int]] = {}
        for request in self._requests:
            asking = {draft.queue for drafts in request.batches.values() for draft in drafts if draft.seq is not None}
            for name in asking:
                log = self._log_of(request.bus, name)
                if numbers := wanted_numbers(request.batches[name], log.summary, log.restart):
                    wanted.setdefault(log, set()).update(numbers)
        return wanted

    def number(self, known: Known) -> tuple[list[int | Refusal], list[QueueWrite]]:
        """Each request's first number, and the steps that store them all."""
        answers: list[int | Refusal] = []
        for request in self._requests:
            try:
                first_seqs = self._first_seqs(request, known)
            except HeadDiffers as refusal:
                answers.append(refusal)
                continue
            answers.append(first_seqs[0])
            if request.numbers is not None:
                for (name, drafts), first_seq in zip(request.batches.items(), first_seqs, strict=False):
                    request.numbers |= {(name, part): first_seq + part for part in range(len(drafts))}
        new = [log for log in self._numberings if log.summary.head == log.summary.dropped and log.queue.announced]
        for bus, name in [log.queue for log in new]:
            self._place(bus, {ANNOUNCEMENT: [announcement(name)]}, known)
        return answers, self._steps()

    def _first_seqs(self, request: AppendRequest, known: Known) -> list[int]:
        """Place it, unless it is a repeat. Returns the first number in each of its queues, as far as that is known."""
        if request.key is None:
            return self._place_if_expected(request, known)
        logs = self._with_records(request)
        if stored := [known.answers[request.key, log] for log in logs if (request.key, log) in known.answers]:
            return stored
        first_seqs = self._place_if_expected(request, known)
        for log, first_seq in zip(logs, first_seqs, strict=False):
            self._records.setdefault(log, []).append(IdempotencyRecord(request.key, first_seq, self._arrival))
        return first_seqs

    def _place_if_expected(self, request: AppendRequest, known: Known) -> list[int]:
        if request.expect is not None:
            log = self._log_of(request.bus, next(iter(request.batches)))
            head = self._numberings[log].head if log in self._numberings else log.summary.head
            if head != request.expect:
                raise HeadDiffers(request.expect, head)
        return self._place(request.bus, request.batches, known)

    def _place(self, bus: str, batches: dict[str, list[Draft]], known: Known) -> list[int]:
        """Returns the first number in each queue."""
        first_seqs = []
        for name, drafts in batches.items():
            log = self._log_of(bus, name)
            numbering = self._numberings.get(log)
            if numbering is None:
                numbering = self._numberings[log] = Numbering(
                    log.summary, log.restart, self._arrival, known.taken.get(log, ())
                )
            first_seqs.append(numbering.place_all(drafts))
        return first_seqs

    def _steps(self) -> list[QueueWrite]:
        steps = []
        for log, numbering in self._numberings.items():
            messages, records = numbering.in_order(), self._records.get(log)
            summary = log.summary.adding(messages, size_of(messages)) if messages else log.summary
            if messages or records:
                steps.append(QueueWrite(log, JournalEntry(log.id, messages, records), summary, numbering.renumbered))
        return steps
