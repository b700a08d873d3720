"""A mirror's side of a relay from HMB. The position is each queue's head, and its last message proves it.

That message may be gone by then, so the log MIRRORED has its checksum, under the queue's name.
"""

import asyncio
from functools import partial

from msgspec.structs import replace

from busserver.core.buses import OwnBus
from busserver.core.errors import Invalid, Unavailable
from busserver.core.limits import MB
from busserver.core.messages.message import Draft, server_draft
from busserver.core.names import ANNOUNCEMENT, MIRRORED, check_queue
from busserver.core.publishing.checking import SMALL_BODY
from busserver.core.storage.summary import Summary
from busserver.core.tasks import paced, slices
from busserver.core.threads import in_thread

from .comparing import Diverged, Evidence, by_part, checksum, lacking
from .requests import Answer, Copy, Holes, Mirror, Part, Survey

_MOST_RACES = 50  # with other relays, in one request
_COMPARED_AT_ONCE = 50  # queues
_SEARCHED_AT_ONCE = 8 * MB


async def survey(own: OwnBus, request: Survey) -> Answer:
    """A name that no queue can have is refused later, with its messages."""
    names = [name for name in request.queues if _may_be_copied(name)]
    await own.refresh(names)
    return Answer(copies={name: _copy(own, name) async for name in paced(names)})


def _may_be_copied(name: str) -> bool:
    try:
        return check_queue(name) != ANNOUNCEMENT
    except Invalid:
        return False


def _checked_name(name: str) -> str:
    if check_queue(name) == ANNOUNCEMENT:
        raise Invalid(f"queue: each bus has its own {ANNOUNCEMENT}")
    return name


def _copy(own: OwnBus, name: str) -> Copy:
    queue = own.stored_summary(name)
    totals = (queue.first_seq, queue.count, queue.average_size, queue.skips)
    return Copy(queue.head, queue.floor, queue.dropped, *totals, own.awaits_refill(name))


async def store(own: OwnBus, request: Mirror, drafts: list[Draft]) -> Answer:
    answer, pending = Answer(), by_part(request.parts, drafts)
    await own.refresh(
        [part.queue for part, _ in pending if own.queue(_checked_name(part.queue)).head < part.least_head]
    )
    for _ in range(_MOST_RACES):
        if not (pending := await _store_unless_overtaken(own, pending, answer)):
            break
    else:
        raise Unavailable("others kept getting to these queues first")
    done = [part for part in request.parts if part.queue not in answer.conflicts]
    await own.amend(
        {part.queue: partial(_amended, part, own.first_seq) for part in done if part.skip_to or part.is_whole}
    )
    answer.heads = {part.queue: own.stored_summary(part.queue).head for part in done}
    return answer


async def _store_unless_overtaken(
    own: OwnBus, parts: list[tuple[Part, list[Draft]]], answer: Answer
) -> list[tuple[Part, list[Draft]]]:
    """Each queue's messages are stored only if its head is still the one that they were compared at.

    Returns the parts for which it is not.
    """
    new: dict[str, list[Draft]] = {}
    heads: dict[str, int] = {}
    async for some in paced(slices(parts, _COMPARED_AT_ONCE)):
        copies = {part.queue: _copy(own, part.queue) for part, _ in some}
        overlapping = {part.queue: sent for part, sent in some if sent and (sent[0].seq or 0) < copies[part.queue].head}
        found = await asyncio.gather(*[_evidence(own, name, sent, copies[name]) for name, sent in overlapping.items()])
        evidence = dict(zip(overlapping, found, strict=True))
        for part, sent in some:
            known = evidence.get(part.queue, Evidence({}))
            compare = partial(lacking, part, sent, copies[part.queue], known)
            is_large = any(len(each.body) > SMALL_BODY for each in known.messages.values())
            try:
                missing = await in_thread(compare) if is_large else compare()
            except Diverged as error:
                answer.conflicts[part.queue] = str(error)
                continue
            if missing:
                new[part.queue], heads[part.queue] = missing, copies[part.queue].head
    if not new:
        return []
    positions = [_position(own[-1]) async for name, own in paced(new.items()) if (own[-1].seq or 0) >= heads[name]]
    left_out = await own.copy([*(draft for each in new.values() for draft in each), *positions], heads)
    answer.stored += sum([len(each) for name, each in new.items() if name not in left_out.queues])
    return [each for each in parts if each[0].queue in left_out.queues]


def _position(last: Draft) -> Draft:
    return server_draft(MIRRORED, "POSITION", last.queue, [last.seq, checksum(last.numbered(last.seq or 0, 0))])


async def _evidence(own: OwnBus, name: str, sent: list[Draft], copy: Copy) -> Evidence:
    """Of what retention has taken, only the last counts, which is still its topic's state."""
    last = copy.head - 1
    numbers = [seq for draft in sent if (seq := draft.seq or 0) == last or copy.floor <= seq < last]
    wanted = set(numbers)
    runs = own.runs_holding(name, numbers)
    messages = {each.seq: each async for run in runs for each in run.messages if each.seq in wanted}
    if last in wanted and last not in messages and (position := await own.state(MIRRORED, name)):
        seq, last_checksum = position.document()["data"]
        return Evidence(messages, last_checksum if seq == last else None)
    return Evidence(messages)


def _amended(part: Part, first_seq: int, queue: Summary) -> Summary | None:
    after = queue.skipping_to(part.skip_to) if part.skip_to > queue.head else queue
    if part.is_whole and after.head and after.awaits_refill(first_seq):
        after = replace(after, refilled=first_seq)
    return None if after is queue else after


async def holes(own: OwnBus, request: Holes) -> Answer:
    name = _checked_name(request.queue)
    queue, found, size = own.stored_summary(name), [], 0
    seq = expected = max(request.start_seq, queue.floor)
    while seq < queue.head and size < _SEARCHED_AT_ONCE:
        async for run in own.runs_holding(name, [seq]):
            for message in run.messages:
                if queue.numbers_between(expected, message.seq):
                    found.append((expected, message.seq))
                expected = max(expected, message.seq + 1)
            seq, size = run.stop_seq, size + run.size
    return Answer(holes=found, next_seq=expected if seq < queue.head else None)
