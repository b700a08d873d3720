"""Following the queues that match a pattern, now and later."""

from collections.abc import Callable
from dataclasses import replace

from .grants import Bus
from .reading.reader import Reader
from .reading.subscription import Options, Subscription
from .tasks import paced

Matcher = Callable[[str], bool]  # of a queue's name


async def matching_queues(bus: Bus, matches: Matcher) -> list[str]:
    """Those that exist now and that the caller may read, ready for `Bus.subscribe_refreshed`.

    A caller that calls `follow_new_queues`, or widens its matcher, before it next waits misses no queue.
    """
    known = await bus.queues()
    matching = [name async for name in paced(known) if matches(name)]
    await bus.refresh(matching)
    return [*matching, *filter(matches, set(bus.known_queues()).difference(known))]  # more may have appeared meanwhile


def follow_new_queues(
    bus: Bus,
    reader: Reader,
    matches: Matcher,
    options: Options,
    on_added: Callable[[Subscription], None] = lambda subscription: None,
) -> None:
    """Until the reader is closed, add to it each queue that appears, on any server, from the queue's first message.

    A queue is left out if it does not match, if the caller may not read it, or if the reader has it already.
    Unless the options have an end, the reader has none, even without a subscription.
    `matches` and `on_added` run within the
    commit that makes the queue, so they must be quick.
    """
    options = replace(options, seq=None, from_oldest=True)

    def consider(name: str) -> None:
        if name not in reader.subscriptions and matches(name) and bus.may_read(name):
            subscription = bus.subscribe_to_new(name, options)
            reader.add(subscription)
            on_added(subscription)

    reader.on_close(bus.watch_for_queues(consider))
    reader.is_kept_open = options.is_endless
