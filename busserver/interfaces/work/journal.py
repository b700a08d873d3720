"""A group's state in the store: an internal queue of its own, with a message for each change.

Now and then a message holds the whole state instead. That is a topic's state, so it outlives retention, and the changes
after it are far smaller than what retention keeps of an internal queue.
"""

import hashlib
from functools import lru_cache

import msgspec

from busserver.core.buses import OwnBus
from busserver.core.errors import Unavailable
from busserver.core.limits import KB, MB
from busserver.core.messages.jsonio import dump_json
from busserver.core.messages.message import TOMBSTONE, Message, server_draft
from busserver.core.names import INTERNAL, QueueId
from busserver.core.tasks import paced
from busserver.core.times import now_ms

from .state import State, StoredChange

PREFIX = INTERNAL + "group."
_WHOLE, _CHANGE = "whole", "change"  # topics
# The whole state is stored again once the changes after it are as large as it is, within these bounds.
_LEAST_CHANGES, _MOST_CHANGES = 64 * KB, MB // 2


@lru_cache(1024)
def journal_id(bus: str, queue: str, group: str) -> QueueId:
    return QueueId(bus, PREFIX + hashlib.sha256(dump_json([queue, group])).hexdigest()[:32])


class _Stored(msgspec.Struct):
    """A message of a group's journal, as far as it is read back."""

    data: StoredChange | None = None


class Journal:
    """It keeps one `State` in step with the store. Its group owns it, and makes one call at a time."""

    def __init__(self, bus: OwnBus, name: str, state: State) -> None:
        self.queue = bus.queue(name)
        self._bus = bus
        self._name = name
        self._state = state
        self._head = 0  # the state has all below this
        self._whole_seq = -1
        self._room = 0  # bytes, for changes

    @property
    def is_behind(self) -> bool:
        """As far as this server has heard."""
        return self._head < self.queue.head or 0 <= self._whole_seq < self.queue.dropped

    async def refresh(self) -> None:
        await self._bus.refresh([self._name])

    async def catch_up(self) -> None:
        queue = self.queue
        while self.is_behind:
            if not queue.exists:
                self._forget(queue.head)
            elif self._whole_seq < queue.dropped or self._head < queue.floor:
                head, whole = queue.head, await self._bus.state(self._name, _WHOLE)
                self._forget(head) if whole is None else self._take(whole)
                if whole is not None and self._head < queue.floor and await self._is_latest(whole):
                    raise Unavailable("a part of the group's stored state is missing; delete the group")
            else:
                async for run in self._bus.runs_holding(self._name, [self._head]):
                    async for message in paced(run.messages):
                        if message.seq == self._head:  # otherwise retention has overtaken us
                            self._take(message)

    async def _is_latest(self, whole: Message) -> bool:
        latest = await self._bus.state(self._name, _WHOLE)
        return latest is not None and latest.seq == whole.seq

    def _forget(self, head: int) -> None:
        self._state.load(None, 0)
        self._head, self._whole_seq = head, -1

    def _take(self, message: Message) -> None:
        self._state.load(msgspec.json.decode(message.json(), type=_Stored).data, now_ms())
        self._note(message.seq, message.topic, len(message.json()))

    def _note(self, seq: int, topic: str, size: int) -> None:
        self._head, self._room = seq + 1, self._room - size
        if topic == _WHOLE:
            self._whole_seq, self._room = seq, min(max(size, _LEAST_CHANGES), _MOST_CHANGES)

    async def append(self) -> None:
        """Store the state's provisional change, and commit it. Raises `HeadDiffers` if another came first."""
        state, name = self._state, self._name
        if state.definition is None:
            draft = server_draft(name, TOMBSTONE, _WHOLE)
        else:
            draft = server_draft(name, "GROUP", _CHANGE, state.change())
            if state.is_redefined or len(draft.body) > self._room:
                draft = server_draft(name, "GROUP", _WHOLE, state.whole())
        seq = await self._bus.publish([draft], expect=self._head)
        self._note(seq, draft.topic, len(draft.body))
        state.commit()

    async def clear_away(self) -> None:
        """What is stored of a group that has been removed, unless it has been made again meanwhile."""
        if self._state.definition is None and self.queue.exists:
            await self._bus.drop_if_unchanged(self._name, self._head)
