"""One bus's share of a commit.

Insert, in order, after the links that this server knows. After any error, find out which of our own
messages are committed, and go on with the rest. A first try that lands late can only succeed at the
links where it was aimed, so it cannot double a message.
"""

import hashlib
import os
from collections.abc import Collection, Mapping
from functools import partial

from msgspec.structs import replace

from busserver.core.errors import HeadDiffers, Refusal, Unavailable
from busserver.core.messages.message import Draft, Message
from busserver.core.names import ANNOUNCEMENT, INTERNAL
from busserver.core.storage.numbering import Numbering, SameRecords, wanted_numbers
from busserver.core.storage.store import Amendment, AppendRequest, LeftOut, announcement, takes_long
from busserver.core.tasks import slices
from busserver.core.threads import in_thread
from busserver.core.times import now_ms
from busserver.stores.repeats import Lookups

from . import idempotency, reading
from .bus import Behind, BusChains, Extension
from .chain import Chain
from .documents import Origin
from .idempotency import Parts, Stored

_ANNOUNCED_AT_ONCE = 2000


class _Pending:
    """A request, and how much of it is known to be stored."""

    def __init__(self, request: AppendRequest) -> None:
        self.request = request
        self.batches, self.numbers, self.expect = request.batches, request.numbers, request.expect
        self.heads, self.left_out = request.heads, request.left_out or LeftOut()
        self.tag, self.is_keyed = request.key or os.urandom(16), request.key is not None
        self.stored: dict[str, set[int]] = {}  # by queue, the indexes in its batch
        self.outcome: int | Refusal = 0  # the first message's number, once it has one

    def take_evidence(self, evidence: list[Parts]) -> None:
        for queue, start_part, stop_part, seq in evidence:
            self.stored.setdefault(queue, set()).update(range(start_part, stop_part))
            if self.numbers is not None:
                self.numbers |= {(queue, start_part + offset): seq + offset for offset in range(stop_part - start_part)}
            if start_part == 0 and queue == next(iter(self.batches)):
                self.outcome = seq

    def rest(self, queue: str) -> list[tuple[int, Draft]]:
        stored = self.stored.get(queue, ())
        return [(part, draft) for part, draft in enumerate(self.batches[queue]) if part not in stored]


class Append:
    """The store makes one for each bus in a commit. `run` ends when the messages are committed, or cannot be."""

    def __init__(self, bus: BusChains, requests: list[AppendRequest]) -> None:
        self._bus = bus
        self._is_large = takes_long(requests)
        self._pending = list(map(_Pending, requests))
        # An internal queue may say how far the others have got, so no failure may store its links without theirs.
        names = [name for request in requests for name in request.batches]
        self.chains = {name: bus.chain(name) for name in sorted(names, key=lambda name: name.startswith(INTERNAL))}
        self._in_doubt: dict[Chain, int] = {}  # the first link of the earliest try that may have stored something

    async def run(self) -> list[int | Refusal]:
        everyone = list(self._pending)
        try:
            await self._bus.until_not_behind(self.chains.values(), self._try)
        except BaseException:
            self._bus.unsure.update(self._in_doubt)
            raise
        return [pending.outcome for pending in everyone]

    async def _try(self) -> None:
        await self._confirm_unexpected_heads()
        # Each extension starts at the last link that is known now, so the look-ups below cover all before it.
        # If another server adds a link meanwhile, the insert fails, and nothing is stored on stale knowledge.
        extensions = {name: Extension.of(chain) for name, chain in self.chains.items()}
        await self._find_what_is_stored()
        same = await self._same_records(extensions)
        number = partial(self._number, extensions, await self._holders(extensions), same)
        unwritten = await in_thread(number) if self._is_large else number()
        # From here on this try may store something, unless the insert is plainly rejected at its first link.
        doubt_before = self._in_doubt
        self._in_doubt = {each.chain: each.first_link for each in extensions.values() if each.documents} | doubt_before
        try:
            await self._bus.extend(list(extensions.values()))
        except Behind as behind:
            if not behind.may_have_stored:
                self._in_doubt = doubt_before
            raise
        for name, extension in extensions.items():
            self._bus.repeats.committed(name, extension.summary)
        await idempotency.write(self._bus, unwritten)

    async def _confirm_unexpected_heads(self) -> None:
        """A head that is as expected is confirmed by the insert. No request is refused on stale knowledge either."""
        conditional = [
            (self.chains[name], each.expect)
            for each in self._pending
            if each.expect is not None
            for name in each.batches
        ]
        conditional += [
            (self._bus.chain(name), head) for each in self._pending for name, head in (each.heads or {}).items()
        ]
        if unexpected := {chain for chain, expect in conditional if chain.summary.head != expect}:
            await self._bus.refresh(unexpected)

    async def _find_what_is_stored(self) -> None:
        stored: Stored = {}
        if keys := [pending.tag for pending in self._pending if pending.is_keyed]:
            stored = await idempotency.of_keys(self._bus, keys)
        if self._in_doubt and (tags := [pending.tag for pending in self._pending if not pending.is_keyed]):
            stored |= await idempotency.of_tries(self._bus, tags, self._in_doubt)
            await self._bus.check_ledger(self._in_doubt)
            self._give_up_on({chain.id.name for chain, link in self._in_doubt.items() if chain.swept > link})
        for pending in self._pending:
            pending.take_evidence(stored.get(pending.tag, []))

    def _give_up_on(self, queues: set[str]) -> None:
        """Our links there were stale writes, or were true and have been swept. Without a key, nothing tells which."""
        for pending in self._pending:
            if not pending.is_keyed and not queues.isdisjoint(pending.batches):
                pending.outcome = Unavailable("this server was far behind the others, and has now caught up")
        self._pending = [pending for pending in self._pending if not isinstance(pending.outcome, Unavailable)]

    async def _holders(self, extensions: dict[str, Extension]) -> dict[str, list[Message]]:
        """The messages that have the numbers which are asked for."""
        wanted: dict[str, set[int]] = {}
        for pending in self._pending:
            for name in {
                draft.queue for drafts in pending.batches.values() for draft in drafts if draft.seq is not None
            }:
                drafts, extension = [draft for _, draft in pending.rest(name)], extensions[name]
                if numbers := wanted_numbers(drafts, extension.before):
                    wanted.setdefault(name, set()).update(numbers)
        return await reading.numbered(self._bus, wanted) if wanted else {}

    async def _same_records(self, extensions: dict[str, Extension]) -> dict[str, SameRecords]:
        repeats, requests = self._bus.repeats, [pending.request for pending in self._pending]
        doubts: dict[str, list[Draft]] = {}
        for name, extension in extensions.items():
            repeats.expect(name, extension.before)
        for request in requests:
            repeats.watch(request, doubts)
        lookups = Lookups(lambda name: extensions[name].before, partial(reading.pages_in_bulk, self._bus))
        return await repeats.look_up(requests, doubts, lookups) if doubts else {}

    def _number(
        self, extensions: dict[str, Extension], holders: dict[str, list[Message]], same: dict[str, SameRecords]
    ) -> Stored:
        """Fill the extensions. Returns the idempotency records for keyed messages that were there already."""
        arrival = now_ms()
        numberings = {
            name: Numbering(each.before, arrival, holders.get(name, ()), same.get(name))
            for name, each in extensions.items()
        }
        placed: dict[str, list[tuple[Message, Origin]]] = {}
        unwritten: Stored = {}
        for pending in self._pending:
            first_queue, left_out = next(iter(pending.batches)), pending.left_out
            left_out.repeats, left_out.queues = 0, set()  # each try decides this afresh
            for name in pending.batches:
                numbering, rest = numberings[name], pending.rest(name)
                if rest and pending.heads and pending.heads.get(name, numbering.head) != numbering.head:
                    left_out.queues.add(name)
                    continue
                place, repeats = numbering.place if pending.heads is None else numbering.place_copy, numbering.repeats
                for part, draft in rest:
                    if pending.expect not in (None, numbering.head):  # a further try decides this afresh
                        pending.outcome = HeadDiffers(pending.expect or 0, numbering.head)
                        continue
                    count = len(numbering.placed)
                    seq = place(draft)
                    if pending.numbers is not None:
                        pending.numbers[name, part] = seq
                    if part == 0 and name == first_queue:
                        pending.outcome = seq
                    if len(numbering.placed) > count:
                        origin = Origin(pending.tag, pending.is_keyed, part)
                        placed.setdefault(name, []).append((numbering.placed[-1], origin))
                    elif pending.is_keyed:
                        unwritten.setdefault(pending.tag, []).append(Parts(name, part, part + 1, seq))
                left_out.repeats += numbering.repeats - repeats
        for name, messages in placed.items():
            if len(messages) > 1:
                messages.sort(key=lambda pair: pair[0].seq)
            if (offset := numberings[name].offset) != extensions[name].summary.offset:
                extensions[name].summary = replace(extensions[name].summary, offset=offset)
            extensions[name].add_messages(messages, self._bus.server)
            extensions[name].renumbered = numberings[name].renumbered
        return unwritten


async def announce(bus: BusChains, chains: Collection[Chain]) -> None:
    """Each has a key, which makes it once, whichever servers try, and however often a crash makes them."""
    new = {chain: chain.summary.dropped for chain in chains if chain.is_unannounced}
    for some in slices(new.items(), _ANNOUNCED_AT_ONCE):
        requests = [
            AppendRequest(bus.name, {ANNOUNCEMENT: [announcement(chain.id.name)]}, _key_of(f"{chain.id}/{dropped}"))
            for chain, dropped in some
        ]
        await Append(bus, requests).run()
    for chain, dropped in new.items():
        chain.announced = max(chain.announced, dropped)


def _key_of(text: str) -> bytes:
    return hashlib.sha256(text.encode()).digest()[:16]


async def amend(bus: BusChains, amendments: Mapping[str, Amendment]) -> None:
    chains = [bus.chain(name) for name in amendments]

    async def attempt() -> None:
        extensions = list(map(Extension.of, chains))
        for extension in extensions:
            if summary := amendments[extension.chain.id.name](extension.before):
                extension.add_amendment(summary, bus.server)
        await bus.extend(extensions)

    try:
        await bus.until_not_behind(chains, attempt)
    except BaseException:
        bus.unsure.update(chains)
        raise
