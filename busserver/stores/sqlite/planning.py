"""Working out a commit: which numbers its messages get, and what it changes in each queue. No I/O."""

from collections.abc import Callable, Iterator
from itertools import chain
from typing import NamedTuple

import msgspec

from busserver.core.errors import HeadDiffers, Refusal
from busserver.core.messages.message import Draft, Message
from busserver.core.names import ANNOUNCEMENT
from busserver.core.storage.numbering import Numbering, SameRecords, wanted_numbers
from busserver.core.storage.store import AppendRequest, announcement
from busserver.core.storage.summary import Summary
from busserver.core.times import now_ms

from .journal import IdempotencyRecord, Log, size_of


class QueueWrite(msgspec.Struct, gc=False):
    """One queue's part in a write."""

    summary: Summary  # afterwards
    added: list[Message]
    records: list[IdempotencyRecord] | None = None
    renumbered: int = 0
    amended: Summary | None = None  # as in `JournalEntry`


class Known(NamedTuple):
    """What a commit needs to know of earlier ones."""

    answers: dict[tuple[bytes, Log], int]  # from the key of a request that is stored, and a queue, to its first number
    taken: dict[Log, list[Message]]  # at least those that have a number which is asked for
    same: dict[Log, SameRecords]


NOTHING_KNOWN = Known({}, {}, {})


class Plan:
    """The writer makes one for each commit."""

    def __init__(self, requests: list[AppendRequest], log_of: Callable[[str, str], Log]) -> None:
        self._requests = requests
        self._log_of = log_of
        self._arrival = now_ms()
        self._writes: dict[Log, QueueWrite] = {}
        self._numberings: dict[Log, Numbering] = {}  # of those with a number that is asked for, or a record in doubt
        self._new: list[Log] = []  # the queues that come to exist

    def needs_what_is_committed(self) -> bool:
        """To find a key or a number that is taken, or to refuse a condition by a head that is sure."""
        return any(each.key or each.expect is not None or each.heads for each in self._requests) or bool(
            self.wanted_numbers()
        )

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
                if numbers := wanted_numbers(request.batches[name], log.planned):
                    wanted.setdefault(log, set()).update(numbers)
        return wanted

    def number(self, known: Known) -> tuple[list[int | Refusal], dict[Log, QueueWrite]]:
        """Each request's first number, and what stores them all."""
        answers: list[int | Refusal] = []
        for request in self._requests:
            try:
                first_seqs = self._first_seqs(request, known)
            except HeadDiffers as refusal:
                answers.append(refusal)
                continue
            answers.append(
                self._answer(request, first_seqs, known) if request.numbers is not None or known.same else first_seqs[0]
            )
        for bus, name in [log.queue for log in self._new if log.queue.announced]:
            self._place(AppendRequest(bus, {ANNOUNCEMENT: [announcement(name)]}), known)
        for log, numbering in self._numberings.items():
            if (write := self._writes.get(log)) and numbering.offset != write.summary.offset:
                write.summary = write.amended = msgspec.structs.replace(write.summary, offset=numbering.offset)
        return answers, self._writes

    def _answer(self, request: AppendRequest, first_seqs: list[int], known: Known) -> int:
        """Its first number. The others are filled in, if it asks for them."""
        numbers = {} if request.numbers is None else request.numbers
        for (name, drafts), first_seq in zip(request.batches.items(), first_seqs, strict=False):
            same = known.same.get(self._log_of(request.bus, name), {})
            numbers |= {(name, part): seq for part, seq in enumerate(_numbers(drafts, first_seq, same))}
        return numbers[next(iter(request.batches)), 0]

    def _first_seqs(self, request: AppendRequest, known: Known) -> list[int]:
        """Place it, unless its key is stored. Returns where it begins in each queue, as far as that is known."""
        if request.key is None:
            return self._place_if_expected(request, known)
        logs = self._with_records(request)
        if stored := [known.answers[request.key, log] for log in logs if (request.key, log) in known.answers]:
            return stored
        first_seqs = self._place_if_expected(request, known)
        for log, first_seq in zip(logs, first_seqs, strict=False):
            write = self._writes.setdefault(log, QueueWrite(log.planned, []))
            write.records = write.records or []
            write.records.append(IdempotencyRecord(request.key, first_seq, self._arrival))
        return first_seqs

    def _place_if_expected(self, request: AppendRequest, known: Known) -> list[int]:
        if request.expect is not None:
            log = self._log_of(request.bus, next(iter(request.batches)))
            head = self._writes[log].summary.head if log in self._writes else log.planned.head
            if head != request.expect:
                raise HeadDiffers(request.expect, head)
        return self._place(request, known)

    def _place(self, request: AppendRequest, known: Known) -> list[int]:
        """Returns the first number in each queue, which is not that of a repeated record."""
        first_seqs, writes, numberings, arrival = [], self._writes, self._numberings, self._arrival
        bus, heads, same = request.bus, request.heads, known.same
        for name, drafts in request.batches.items():
            log = self._log_of(bus, name)
            write = writes.get(log)
            before = log.planned if write is None else write.summary
            first_seq, renumbered = before.head, 0
            is_plain = log not in numberings and log not in same
            if heads and heads.get(name, first_seq) != first_seq:
                assert request.left_out is not None
                request.left_out.queues.add(name)
                messages = []
            elif len(drafts) == 1 and drafts[0].seq in (None, first_seq) and is_plain:  # a network's usual
                messages = [drafts[0].numbered(first_seq, arrival)]
            elif is_plain and not [draft for draft in drafts if draft.seq is not None]:
                messages = [draft.numbered(seq, arrival) for seq, draft in enumerate(drafts, first_seq)]
            else:
                if log not in numberings:
                    taken = chain(known.taken.get(log, ()), write.added if write else ())
                    numberings[log] = Numbering(before, arrival, taken, same.get(log))
                numbering, repeats = numberings[log], numberings[log].repeats
                placed_at, messages, renumbered = numbering.place_all(drafts, is_copy=heads is not None)
                first_seq = first_seq if drafts[0].seq is None else placed_at
                if request.left_out is not None:
                    request.left_out.repeats += numbering.repeats - repeats
            first_seqs.append(first_seq)
            if not messages:  # they are all stored already
                continue
            if before.head == before.dropped:
                self._new.append(log)
            after = before.adding(messages, size_of(messages))
            if write is None:
                writes[log] = QueueWrite(after, messages, None, renumbered)
            else:
                write.summary = after
                write.added += messages
                write.renumbered += renumbered
        return first_seqs


def _numbers(drafts: list[Draft], next_seq: int, same: SameRecords) -> Iterator[int]:
    """Those of a batch that was stored from `next_seq` on, without the records that were there already."""
    for draft in drafts:
        record = same.get(id(draft)) if draft.seq is None else None
        seq = next_seq if record is None or record.seq is None else record.seq
        next_seq += seq == next_seq
        yield seq
