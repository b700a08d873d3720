"""Reading messages, for many queues at once."""

import asyncio
from collections.abc import Awaitable, Collection, Iterable
from typing import NamedTuple

from busserver.core.limits import KB, MB
from busserver.core.messages.message import Message
from busserver.core.reading.run import seq_of
from busserver.core.storage.store import UNBOUNDED, Bounds, Outlines, Page, Read
from busserver.core.storage.summary import Outline
from busserver.core.tasks import slices
from busserver.stores.digest import NO_START, SPAN

from .bus import RANGES_AT_ONCE, BusChains
from .chain import LINK_DIGITS, Chain, split_id
from .connection import Document
from .database import BY_ID, BY_NUMBER, MESSAGES, SPANS
from .documents import Found, from_documents

_LONGEST_PAGE = 2048
_MOST_OUTLINES = 10_000
_QUERIES_AT_ONCE = 8
_NUMBERS_AT_ONCE = 1000
_DIGESTED_AT_ONCE = 2 * MB
_OUTLINE = {"seq": 1, "_size": 1, "_arrival": 1, "starttime": 1, "endtime": 1}


class _Query(NamedTuple):
    """The messages from `start_seq` up to `stop_seq`. With a `limit`, it is sent alone; the others go together."""

    chain: Chain
    start_seq: int
    stop_seq: int
    limit: int = 0
    bounds: Bounds = UNBOUNDED

    def filter(self) -> Document:
        query: Document = {"queue": self.chain.id.name, "seq": {"$gte": self.start_seq, "$lt": self.stop_seq}}
        if self.bounds != UNBOUNDED:
            start_time, end_time, _ = self.bounds
            query["$nor"] = [{"endtime": {"$lt": start_time or ""}}, {"starttime": {"$gt": end_time or NO_START}}]
        return query


def _query(chain: Chain, read: Read, size: int, most: int) -> _Query:
    """MongoDB limits a reply by count, so the count is guessed from the queue's average message.

    Of many queues in one query it cannot limit each, but where holes are few a range of numbers does that.
    """
    summary = chain.summary
    count = max(1, min(most, size // summary.average_size))
    if read.stop_seq - read.start_seq <= count:
        return _Query(chain, read.start_seq, read.stop_seq)
    if read.bounds == UNBOUNDED and summary.numbers_between(summary.floor, summary.head) <= 2 * summary.count:
        return _Query(chain, read.start_seq, min(read.stop_seq, summary.past_skip(read.start_seq) + count))
    return _Query(chain, read.start_seq, read.stop_seq, count, read.bounds)


def _rounds(queries: list[_Query]) -> list[list[int]]:
    """The queries' indexes, in groups that can be sent as one. A group has each queue once."""
    alone, together = [], list[dict[Chain, int]]()
    for index, query in enumerate(queries):
        if query.limit:
            alone.append([index])
            continue
        group = next((group for group in together if query.chain not in group), None)
        if group is None:
            together.append(group := {})
        group[query.chain] = index
    return alone + [list(group.values()) for group in together]


async def _a_few_at_once(calls: Iterable[Awaitable[None]]) -> None:
    for some in slices(calls, _QUERIES_AT_ONCE):
        await (some[0] if len(some) == 1 else asyncio.gather(*some))


async def pages(bus: BusChains, reads: list[Read]) -> list[Page]:
    return await _pages(bus, [_query(bus.chain(read.queue), read, read.size, _LONGEST_PAGE) for read in reads])


async def pages_in_bulk(bus: BusChains, reads: list[Read]) -> list[Page]:
    """For reads of different queues, whose windows hold little. They take the same few commands, however many.

    A page with a window has all of it that lies in one span, whatever its size.
    """
    chains = [bus.chain(read.queue) for read in reads]
    queries = [
        _query(chain, read, read.size, _LONGEST_PAGE)
        if read.bounds == UNBOUNDED
        else _Query(chain, read.start_seq, read.stop_seq, bounds=read.bounds)
        for chain, read in zip(chains, reads, strict=True)
    ]
    narrowed = iter(await _within_next_spans(bus, [each for each in queries if each.bounds != UNBOUNDED]))
    return await _pages(bus, [each if each.bounds == UNBOUNDED else next(narrowed) for each in queries])


async def _pages(bus: BusChains, queries: list[_Query]) -> list[Page]:
    results: dict[int, tuple[Found, int]] = {}  # with where the page ends

    async def send(indexes: list[int]) -> None:
        limit = queries[indexes[0]].limit
        if limit and queries[indexes[0]].bounds != UNBOUNDED:
            (queries[indexes[0]],) = await _within_next_spans(bus, [queries[indexes[0]]])
        while indexes:
            any_of = {"$or": [queries[index].filter() for index in indexes]}
            raw, cut_short = await bus.db.first_reply(MESSAGES, any_of, BY_NUMBER, limit)
            by_queue = from_documents(raw)
            for index in indexes:
                name = queries[index].chain.id.name
                found = by_queue.get(name) or Found()
                if found.bodies and (len(found.bodies) == limit or (cut_short and name == next(reversed(by_queue)))):
                    results[index] = (found, found.seq(-1) + 1)
                elif found.bodies or not cut_short:
                    results[index] = (found, queries[index].stop_seq)
            indexes = [index for index in indexes if index not in results]

    await _a_few_at_once(map(send, _rounds(queries)))
    await bus.check_ledger({query.chain for query in queries})
    found_pages = []
    for index, query in enumerate(queries):
        found, stop_seq = results[index]
        found.leave_out_below(query.chain.link_id(query.chain.swept))
        found_pages.append(Page(found.lazily(), stop_seq))
    return found_pages


async def _within_next_spans(bus: BusChains, queries: list[_Query]) -> list[_Query]:
    """Narrow each, of a different queue, to the next numbers that may have a message within its bounds."""
    if not queries:
        return []
    await digest_all(bus, [query.chain for query in queries])
    first_seqs, may_hold = {}, []
    for chain, start_seq, stop_seq, _, bounds in queries:
        spans = chain.digest.spans.items()
        fitting = [first_seq for first_seq, span in spans if first_seq > start_seq - SPAN and span.may_hold(bounds)]
        first_seqs[chain.id.name] = min([*fitting, stop_seq])
        may_hold.append(
            {
                "queue": chain.id.name,
                "seq": {"$gt": start_seq - SPAN, "$lt": stop_seq},
                "latest": {"$gte": bounds.start_time or ""},
                "earliest": {"$lte": bounds.end_time or NO_START},
                "arrival": {"$gte": bounds.since or 0},
            }
        )
    if len(queries) == 1:  # it can stop at the first
        found = await bus.db.find(SPANS, may_hold[0], sort=BY_NUMBER, limit=1)
    else:
        first_of_each = {"_id": "$queue", "queue": {"$first": "$queue"}, "seq": {"$min": "$seq"}}
        found = await bus.db.aggregate(SPANS, [{"$match": {"$or": may_hold}}, {"$group": first_of_each}])
    for span in found:
        first_seqs[span["queue"]] = min(first_seqs[span["queue"]], int(span["seq"]))
    return [
        query._replace(start_seq=max(query.start_seq, first_seq), stop_seq=min(query.stop_seq, first_seq + SPAN))
        for query, first_seq in zip(queries, first_seqs.values(), strict=True)
    ]


async def outlines(bus: BusChains, reads: list[Read]) -> list[Outlines]:
    queries = [_query(bus.chain(read.queue), read, read.size, _MOST_OUTLINES) for read in reads]
    found: dict[str, list[tuple[int, Outline]]] = {read.queue: [] for read in reads}

    async def send(indexes: list[int]) -> None:
        any_of, limit = {"$or": [queries[index].filter() for index in indexes]}, queries[indexes[0]].limit
        for each in await bus.db.find(MESSAGES, any_of, _OUTLINE, sort=BY_NUMBER, hint=BY_NUMBER, limit=limit):
            name, link = split_id(each["_id"])
            start_time = each.get("starttime") or each.get("endtime") or ""
            found[name].append((link, Outline(int(each["seq"]), each["_size"], int(each["_arrival"]), start_time)))

    await _a_few_at_once(map(send, _rounds(queries)))
    await bus.check_ledger([query.chain for query in queries])
    results = []
    for query in queries:
        own = found[query.chain.id.name]
        stop_seq = own[-1][1].seq + 1 if own and len(own) == query.limit else query.stop_seq
        results.append(Outlines([outline for link, outline in own if link >= query.chain.swept], stop_seq))
    return results


async def numbered(bus: BusChains, wanted: dict[str, set[int]]) -> dict[str, list[Message]]:
    """The messages that have these numbers."""
    found: list[tuple[str, Found]] = []
    for some in slices(((name, seq) for name, numbers in wanted.items() for seq in numbers), _NUMBERS_AT_ONCE):
        by_queue: dict[str, list[int]] = {}
        for name, seq in some:
            by_queue.setdefault(name, []).append(seq)
        any_of = {"$or": [{"queue": name, "seq": {"$in": numbers}} for name, numbers in by_queue.items()]}
        async for raw in bus.db.all_replies(MESSAGES, any_of, BY_NUMBER):
            found += from_documents(raw).items()
    chains = {name: bus.chain(name) for name in wanted}
    await bus.check_ledger(chains.values())
    messages: dict[str, list[Message]] = {name: [] for name in wanted}
    for name, some_found in found:
        some_found.leave_out_below(chains[name].link_id(chains[name].swept))
        messages[name] += some_found.messages()
    return messages


async def starts_after(bus: BusChains, chain: Chain, time: str) -> bool:
    await digest_all(bus, [chain])
    floor = chain.summary.floor
    first_seqs = [first_seq for first_seq, span in chain.digest.spans.items() if span.latest_start > time]
    later_spans = {"queue": chain.id.name, "seq": {"$gt": floor - SPAN}, "latest_start": {"$gt": time}}
    first_seqs += [span["seq"] for span in await bus.db.find(SPANS, later_spans, sort=[("seq", -1)], limit=1)]
    last_span = max(first_seqs, default=-SPAN)
    if not floor - SPAN < last_span < floor:
        return bool(last_span >= floor)
    # Only the span that the floor cuts through has such a message, and that may be one which is gone.
    query = {
        "queue": chain.id.name,
        "seq": {"$gte": floor, "$lt": last_span + SPAN},
        "$or": [{"starttime": {"$gt": time}}, {"starttime": None, "endtime": {"$gt": time}}],
    }
    found = await bus.db.find(MESSAGES, query, {"_id": 1}, hint=BY_NUMBER)
    await bus.check_ledger([chain])
    return any(split_id(each["_id"])[1] >= chain.swept for each in found)


async def digest_all(bus: BusChains, chains: Collection[Chain]) -> None:
    """Bring the digests up to the links that are known now, by reading what others wrote since the checkpoint."""
    goals = {chain: chain.next_link for chain in chains if chain.digested < chain.next_link}
    await bus.check_ledger(goals)
    while goals := {chain: goal for chain, goal in goals.items() if chain.digested < min(goal, chain.next_link)}:
        stretches, size_left = {}, _DIGESTED_AT_ONCE
        for chain, goal in goals.items():
            size = max(chain.summary.average_size, KB)
            stretches[chain] = range(chain.digested, min(goal, chain.digested + size_left // size + 1))
            size_left -= len(stretches[chain]) * size
            if size_left <= 0 or len(stretches) == RANGES_AT_ONCE:
                break
        await _digest(bus, stretches)


async def _digest(bus: BusChains, stretches: dict[Chain, range]) -> None:
    any_of = {"$or": [chain.links(links.start, links.stop) for chain, links in stretches.items()], "seq": {"$ne": None}}
    raw, cut_short = await bus.db.first_reply(MESSAGES, any_of, BY_ID)
    by_queue = from_documents(raw)
    # If these links have been swept, this moves `digested` on, and what was read is not used.
    await bus.check_ledger(stretches)
    for chain, links in stretches.items():
        found = by_queue.get(chain.id.name) or Found()
        if chain.digested == links.start and (found.ids or not cut_short):
            is_partial = cut_short and chain.id.name == next(reversed(by_queue))
            stop_link = int(found.ids[-1][-LINK_DIGITS:]) + 1 if is_partial else links.stop
            chain.add_to_digest(sorted(found.messages(), key=seq_of), stop_link, found.has_fills)
