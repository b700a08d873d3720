"""Which number each message gets. Every store applies these rules inside its commit."""

from collections.abc import Iterable

from busserver.core.messages.message import Draft, Message, same_content

from .summary import Summary


def wanted_numbers(drafts: Iterable[Draft], queue: Summary) -> set[int]:
    """The numbers asked for that may be taken. `Numbering` needs the messages that have them."""
    return {draft.seq for draft in drafts if draft.seq is not None and queue.floor <= draft.seq < queue.head}


class Numbering:
    """Places one commit's messages in one queue.

    A message goes to the head, or to the free number that it asks for. If the same message has
    that number already, nothing is stored. If another has it, or retention has passed it, the
    message goes to the head: a restarted feeder reuses numbers, and would retry a refusal for ever.
    """

    __slots__ = ("_arrival", "_floor", "_indexed", "_taken", "head", "placed", "renumbered")

    def __init__(self, queue: Summary, arrival: int, taken: Iterable[Message] = ()) -> None:
        self.head = queue.head
        self.placed: list[Message] = []
        self.renumbered = 0
        self._floor = queue.floor
        self._taken = {message.seq: message for message in taken} if taken else {}
        self._indexed = 0  # how much of `placed` is in `_taken`
        self._arrival = arrival

    def place(self, draft: Draft) -> int:
        """The draft's number. If it is to be stored, its message is now the last of `placed`."""
        if draft.seq is not None:
            if draft.seq >= self._floor:
                message = draft.numbered(draft.seq, self._arrival)
                holder = self._holder(draft.seq)
                if holder is None:
                    self.placed.append(message)
                    self.head = max(self.head, draft.seq + 1)
                if holder is None or same_content(holder, message):
                    return draft.seq
            self.renumbered += 1
        self.placed.append(draft.numbered(self.head, self._arrival))
        self.head += 1
        return self.head - 1

    def place_all(self, drafts: list[Draft]) -> int:
        """The first draft's number."""
        if len(drafts) == 1:  # as each station of a network has it
            draft, seq = drafts[0], self.head
            if draft.seq is not None and draft.seq != seq:
                return self.place(draft)
            self.placed.append(draft.numbered(seq, self._arrival))
            self.head = seq + 1
            return seq
        if any([draft.seq is not None for draft in drafts]):  # noqa: C419 (a list is quicker than a generator)
            first_seq, *_ = map(self.place, drafts)
            return first_seq
        first_seq, arrival = self.head, self._arrival
        self.placed += [draft.numbered(seq, arrival) for seq, draft in enumerate(drafts, first_seq)]
        self.head += len(drafts)
        return first_seq

    def _holder(self, seq: int) -> Message | None:
        if seq >= self.head:
            return None
        self._taken.update((message.seq, message) for message in self.placed[self._indexed :])
        self._indexed = len(self.placed)
        return self._taken.get(seq)

    def in_order(self) -> list[Message]:
        # Only a message that asks for a number below the head can be out of order.
        return sorted(self.placed, key=lambda message: message.seq) if self._indexed else self.placed
