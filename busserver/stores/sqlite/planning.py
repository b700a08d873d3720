"""Working out a commit: which numbers its messages get, and what it changes in each queue. No I/O."""

from collections.abc import Callable
from typing import NamedTuple

import msgspec

from busserver.core.messages.message import Draft, Message
from busserver.core.names import ANNOUNCEMENT
from busserver.core.storage.numbering import Numbering, wanted_numbers
from busserver.core.storage.store import Request, announcement
from busserver.core.storage.summary import Summary
from busserver.core.times import now_ms

from .journal import Entry, Log, Receipt, size_of


class Step(msgspec.Struct, gc=False):
    """One queue's part in a commit."""

    log: Log
    entry: Entry
    summary: Summary  # afterwards
    renumbered: int = 0


class Known(NamedTuple):
    """What a commit needs to know of earlier ones."""

    answers: dict[bytes, int]  # from the key of a request that is stored to its first number
    taken: dict[Log, list[Message]]  # at least those that have a number which is asked for


class Plan:
    """The writer makes one for each commit."""

    def __init__(self, requests: list[Request], log_of: Callable[[str, str], Log]) -> None:
        self._requests = requests
        self._log_of = log_of
        self._arrival = now_ms()
        self._numberings: dict[Log, Numbering] = {}
        self._receipts: dict[Log, list[Receipt]] = {}

    def keys(self) -> dict[bytes, Log]:
        """Each with the queue that would have its receipt."""
        return {each.key: self._log_of(each.bus, next(iter(each.batches))) for each in self._requests if each.key}

    def wanted_numbers(self) -> dict[Log, set[int]]:
        wanted: dict[Log, set[int]] = {}
        for request in self._requests:
            asking = {draft.queue for drafts in request.batches.values() for draft in drafts if draft.seq is not None}
            for name in asking:
                log = self._log_of(request.bus, name)
                if numbers := wanted_numbers(request.batches[name], log.summary):
                    wanted.setdefault(log, set()).update(numbers)
        return wanted

    def number(self, known: Known) -> tuple[list[int], list[Step]]:
        """Each request's first number, and the steps that store them all."""
        answers = []
        for request in self._requests:
            if request.key in known.answers:
                answers.append(known.answers[request.key])
                continue
            answers.append(self._place(request.bus, request.batches, known))
            if request.key:
                first_log = self._log_of(request.bus, next(iter(request.batches)))
                self._receipts.setdefault(first_log, []).append(Receipt(request.key, answers[-1], self._arrival))
        new = [log for log in self._numberings if log.summary.head == log.summary.dropped and log.queue.announced]
        for bus, name in [log.queue for log in new]:
            self._place(bus, {ANNOUNCEMENT: [announcement(name)]}, known)
        return answers, self._steps()

    def _place(self, bus: str, batches: dict[str, list[Draft]], known: Known) -> int:
        """Returns the first message's number."""
        first_seqs = []
        for name, drafts in batches.items():
            log = self._log_of(bus, name)
            numbering = self._numberings.get(log)
            if numbering is None:
                numbering = self._numberings[log] = Numbering(log.summary, self._arrival, known.taken.get(log, ()))
            first_seqs.append(numbering.place_all(drafts))
        return first_seqs[0]

    def _steps(self) -> list[Step]:
        steps = []
        for log, numbering in self._numberings.items():
            messages, receipts = numbering.in_order(), self._receipts.get(log)
            summary = log.summary.adding(messages, size_of(messages)) if messages else log.summary
            if messages or receipts:
                steps.append(Step(log, Entry(log.id, messages, receipts), summary, numbering.renumbered))
        return steps
