"""What follows the commits, for many queues at once: a checkpoint, and then a sweep.

Any server may do it, at any time and more than once. Usually the one that wrote the links does.
"""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from pymongo import DeleteMany, UpdateMany, UpdateOne

from busserver.core.limits import KB, MB
from busserver.core.storage.summary import Summary
from busserver.core.tasks import slices
from busserver.stores.digest import SPAN, Span

from . import idempotency, topics
from .appending import announce
from .bus import BusChains
from .chain import Chain, split_id
from .connection import Document
from .database import LEDGER, MESSAGES, SPANS, TOPICS
from .reading import digest_all

# Seconds. The longer a slow queue waits, the more of its messages share the writes.
_OWN_DELAY, _OTHERS_DELAY = 30.0, 45.0
# Another server may have to read this much to learn a busy queue's state.
_MOST_UNCHECKPOINTED = 8 * MB
_QUEUES_AT_ONCE = 250
_SWEPT_AT_ONCE = 20_000


class _Moment(NamedTuple):
    """A chain when its maintenance began."""

    next_link: int
    summary: Summary


async def maintain(bus: BusChains, in_a_hurry: bool) -> bool:
    """One round. Returns whether more is left to do."""
    if unsure := list(bus.unsure):
        await bus.refresh(unsure)
        bus.unsure.difference_update(unsure)
    for chains in slices([chain for chain in bus.unmaintained if chain.is_unannounced], _QUEUES_AT_ONCE):
        await announce(bus, chains)  # the writer does this too, unless it is killed first
    now = bus.clock.now()
    due = [chain for chain in bus.unmaintained if _is_due(chain, now) or (in_a_hurry and chain.digest.latest)]
    more = False
    for chains in slices(due, _QUEUES_AT_ONCE):
        await bus.check_ledger(chains)
        for chain in chains:
            if not chain.is_ours and chain.maintained >= chain.unmaintained_link:  # the writer is seeing to it
                _put_off(bus, chain)
        more |= await checkpoint_and_sweep(
            bus, [chain for chain in chains if chain.is_ours or chain.unmaintained_since < now]
        )
    return more


def _is_due(chain: Chain, now: float) -> bool:
    if not chain.is_ours:
        return now - chain.unmaintained_since > _OTHERS_DELAY
    summary, before = chain.summary, chain.swept_as_of
    return (
        now - chain.unmaintained_since > _OWN_DELAY
        or chain.unmaintained_size > _MOST_UNCHECKPOINTED
        or (summary.floor > before.floor and chain.unmaintained_size > max(256 * KB, summary.size // 4))
        or summary.dropped > before.dropped
    )


def _put_off(bus: BusChains, chain: Chain) -> None:
    has_own_links_left = chain.is_ours and chain.maintained < chain.next_link
    chain.restart_maintenance_delay(bus.clock.now())
    chain.is_ours = has_own_links_left
    if chain.maintained >= chain.next_link:
        bus.unmaintained.pop(chain, None)


async def checkpoint_and_sweep(bus: BusChains, chains: list[Chain]) -> bool:
    """Returns whether more is left to sweep."""
    moments = {chain: _Moment(chain.next_link, chain.summary) for chain in chains if chain in bus.unmaintained}
    await announce(bus, moments)
    await digest_all(bus, moments)
    digests = {chain: (chain.digest.copy(), chain.digested) for chain in moments}
    await topics.write(bus, digests)
    await write_spans(bus, {chain: digest.spans for chain, (digest, _) in digests.items()})
    stop_links, unfinished = await _sweep_stops(bus, moments)
    await idempotency.keep(bus, stop_links)
    entries = {
        chain: {"settled": link, "swept": stop_links.get(chain, chain.swept), "announced": chain.announced}
        | ({} if chain in stop_links else {"tidied": moments[chain].next_link})
        for chain, (_, link) in digests.items()
    }
    await raise_ledger(bus, entries)
    for chain, (digest, _) in digests.items():
        chain.digest.forget(digest)
        chain.digest_has_fills &= bool(chain.digest.latest)
    await _delete(bus, {chain: moments[chain].summary for chain in stop_links})
    await raise_ledger(bus, {chain: {"tidied": moments[chain].next_link} for chain in stop_links.keys() - unfinished})
    for chain in moments.keys() - unfinished:
        chain.swept_as_of = moments[chain].summary
        _put_off(bus, chain)
    return bool(unfinished)


async def write_spans(bus: BusChains, spans: Mapping[Chain, Mapping[int, Span]]) -> None:
    updates = [
        UpdateOne(
            {"queue": chain.id.name, "seq": first_seq},
            {
                "$min": {"earliest": span.earliest},
                "$max": {"arrival": span.arrival, "latest": span.latest, "latest_start": span.latest_start},
            },
            upsert=True,
        )
        for chain, own in spans.items()
        for first_seq, span in own.items()
    ]
    await bus.db.write(SPANS, updates)


async def raise_ledger(bus: BusChains, entries: Mapping[Chain, Document]) -> None:
    updates = [UpdateOne({"_id": chain.id.name}, {"$max": entry}, upsert=True) for chain, entry in entries.items()]
    await bus.db.write(LEDGER, updates)
    for chain, entry in entries.items():
        chain.take_ledger(entry)


async def _sweep_stops(bus: BusChains, moments: Mapping[Chain, _Moment]) -> tuple[dict[Chain, int], set[Chain]]:
    """For each chain whose floor has risen, the link to sweep up to; and the chains that will need another round."""
    risen = {chain: moment for chain, moment in moments.items() if moment.summary.floor > chain.swept_as_of.floor}
    wanted, may_be_more = await _past_hidden_links(
        bus, {c: m.summary.floor for c, m in risen.items() if m.summary.count}
    )
    stop_links, unfinished, links_left = {}, set(), _SWEPT_AT_ONCE
    for chain, (next_link, summary) in risen.items():
        stop_link = min(next_link - 1, wanted.get(chain, 0) if summary.count else next_link)  # the last link stays
        stop_links[chain] = max(chain.swept, min(stop_link, chain.swept + links_left))
        links_left -= stop_links[chain] - chain.swept
        if stop_links[chain] < stop_link or (may_be_more and summary.count):
            unfinished.add(chain)
    return stop_links, unfinished


async def _past_hidden_links(bus: BusChains, floors: Mapping[Chain, int]) -> tuple[dict[Chain, int], bool]:
    """For each chain, a link below which all is hidden; and whether there may be higher such links.

    A message that went to the head has a higher number than all before it. So if it is hidden, they are.
    """
    if not floors:
        return {}, False
    hidden = [{"queue": chain.id.name, "seq": {"$gte": 0, "$lt": floor}} for chain, floor in floors.items()]
    pipeline: list[Document] = [
        {"$match": {"$or": hidden, "_fill": False}},
        {"$limit": _SWEPT_AT_ONCE},
        {"$group": {"_id": "$queue", "last": {"$max": "$_id"}, "count": {"$sum": 1}}},
    ]
    rows = await bus.db.aggregate(MESSAGES, pipeline)
    links = {bus.chain(row["_id"]): split_id(row["last"])[1] + 1 for row in rows}
    return links, sum(row["count"] for row in rows) == _SWEPT_AT_ONCE


async def _delete(bus: BusChains, checkpointed: Mapping[Chain, Summary]) -> None:
    links: list[Any] = []
    spans: list[DeleteMany] = []
    for chain, summary in checkpointed.items():
        name, floor = chain.id.name, summary.floor
        links.append(DeleteMany(chain.links(0, chain.swept)))  # from 0, so that stale writes go too
        if summary.fills:  # a hidden fill may lie among links that are still needed, so only its data can go
            hidden_fills = {"queue": name, "seq": {"$lt": floor}, "_fill": True, "data": {"$exists": True}}
            links.append(UpdateMany(hidden_fills, {"$unset": {"data": ""}}))
        if floor // SPAN > chain.swept_as_of.floor // SPAN:
            spans.append(DeleteMany({"queue": name, "seq": {"$lte": floor - SPAN}}))
    await bus.db.write(MESSAGES, links)
    await bus.db.write(SPANS, spans)
    await bus.db.write(
        TOPICS, [each for chain, summary in checkpointed.items() for each in topics.deletions(chain, summary)]
    )


def digest_size(buses: Collection[BusChains]) -> int:
    return sum([chain.digest.size for bus in buses for chain in bus.unmaintained])
