"""Following the queues that match a pattern, now and later."""

from collections.abc import Callable
from dataclasses import replace

from .grants import Bus
from .reading.reader import Reader
from .reading.subscription import Options, Subscription

Matcher = Callable[[str], bool]  # of a queue's name


async def matching_queues(bus: Bus, matches: Matcher) -> list[str]:
    """Those that exist now and that the caller may read, ready for `Bus.subscribe_refreshed`.

    A caller that starts `NewQueues`, or widens its matcher, before it next waits misses no queue.
    """
    await bus.refresh(filter(matches, await bus.queues()))
    return list(filter(matches, bus.known_queues()))  # again, because more may have appeared meanwhile


class NewQueues:
    """Adds each queue that appears, on any server, to a reader, from the queue's first message.

    An interface makes one for a reader that has wildcards. It ends when that reader is closed.
    A queue is left out if it does not match, if the caller may not read it, or if the reader has it already.
    """

    def __init__(
        self,
        bus: Bus,
        reader: Reader,
        matches: Matcher,
        options: Options,
        on_added: Callable[[Subscription], None] = lambda subscription: None,
    ) -> None:
        self._bus = bus
        self._reader = reader
        self._matches = matches
        self._options = replace(options, seq=None, from_oldest=True)
        self._on_added = on_added
        reader.on_close = bus.watch_for_queues(self._consider)

    def _consider(self, name: str) -> None:
        if name not in self._reader.subscriptions and self._matches(name) and self._bus.may_read(name):
            subscription = self._bus.subscribe_refreshed(name, self._options)
            self._reader.add(subscription)
            self._on_added(subscription)
