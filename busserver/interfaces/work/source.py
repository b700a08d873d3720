"""The messages that a group selects from its queue, a page at a time."""

from bisect import bisect_left
from functools import cached_property
from typing import NamedTuple

from busserver.core.buses import OwnBus
from busserver.core.errors import TooCostly
from busserver.core.limits import MB
from busserver.core.messages.jsonio import load_json
from busserver.core.messages.message import Message
from busserver.core.reading.run import Run, seq_of
from busserver.core.selection.selector import Selector
from busserver.site.options import parse_selector

from .state import Definition

_KEPT = 4 * MB


class SelectedPage(NamedTuple):
    """Every selected message from `start_seq` up to `stop_seq`."""

    start_seq: int
    stop_seq: int
    messages: list[Message]
    size: int
    by_topic: dict[str, list[Message]]  # empty unless the group is ordered

    def index_of(self, seq: int) -> int:
        return bisect_left(self.messages, seq, key=seq_of)

    def next_of_topic(self, topic: str, seq: int) -> Message | None:
        own = self.by_topic.get(topic, [])
        index = bisect_left(own, seq, key=seq_of)
        return own[index] if index < len(own) else None


class Source:
    """Its group owns it. It keeps the latest pages, since a take usually goes on where the last one stopped."""

    def __init__(self, bus: OwnBus, definition: Definition) -> None:
        self.definition = definition
        self.queue = bus.queue(definition.queue)
        self.dead_queue = bus.queue(definition.settings.dead)
        self.reads = 0  # of pages, so far
        self.unjudged: set[int] = set()  # the filter asks too much of these. They are in the pages, and are to fail.
        self._bus = bus.charged_to(definition.account)
        self._pages: list[SelectedPage] = []
        self._fills = 0

    @cached_property
    def _selector(self) -> Selector:
        settings = self.definition.settings
        filter = settings.filter and load_json(settings.filter.encode())
        return parse_selector({"topics": settings.topics, "filter": filter}, self._bus.limits)

    def forget(self) -> None:
        self._pages, self.unjudged = [], set()

    async def page(self, seq: int) -> SelectedPage | None:
        """The one with this number, which is below the head. None if retention has taken it."""
        queue = self.queue
        if self._fills != queue.summary.fills:
            self._pages, self._fills = [], queue.summary.fills
        while seq >= queue.floor:
            for page in reversed(self._pages):
                if page.start_seq <= seq < page.stop_seq:
                    return page
            await self._read(seq)
        return None

    async def _read(self, seq: int) -> None:
        self.reads += 1
        async for run in self._bus.runs_holding(self.definition.queue, [seq]):
            messages = await self._selected(run)
            by_topic: dict[str, list[Message]] = {}
            for message in messages if self.definition.settings.ordered else ():
                by_topic.setdefault(message.topic, []).append(message)
            page = SelectedPage(
                run.start_seq, run.stop_seq, messages, sum([len(each.body) for each in messages]), by_topic
            )
            self._pages = [*self._pages[-15:], page]
            while len(self._pages) > 1 and sum(each.size for each in self._pages) > _KEPT:
                del self._pages[0]

    async def _selected(self, run: Run) -> list[Message]:
        try:
            return await self._bus.prepared(run, self._selector, None)
        except TooCostly:
            if len(run.messages) == 1:
                self.unjudged.add(run.messages[0].seq)
                return run.messages
        return [each for one in run.messages for each in await self._selected(Run([one], one.seq, one.seq + 1))]

    async def message(self, seq: int) -> Message | None:
        """One that the group has selected before. None if retention has taken it."""
        page = await self.page(seq) if seq < self.queue.head else None
        found = page.messages[page.index_of(seq) :][:1] if page else []
        return found[0] if found and found[0].seq == seq else None
