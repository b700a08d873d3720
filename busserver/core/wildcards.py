"""Following the queues that match a pattern, now and later."""

from collections.abc import Callable
from dataclasses import replace

from .bus import Bus
from .clock import Timer
from .reading.options import Options
from .reading.reader import Reader
from .reading.subscription import Subscription
from .tasks import paced
from .times import now_ms, to_ms

_LONGEST_TIMER = 3600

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
    options_for: Callable[[str], Options] | None = None,
) -> None:
    """Until the reader is closed, add to it each queue that appears, on any server, from the queue's first message.

    A queue is left out if it does not match, if the caller may not read it, or if the reader has it already.
    `matches` and `on_added` run within the commit that makes the queue, so they must be quick.
    `options_for` gives each queue options of its own, and then `options` only say when the reader may end.

    The reader does not end while a new queue could have something for it: for ever, or up to the options' `until` or
    `endtime`. Without `until` it also waits for its first queue.
    """
    until, end_time = options.selector.until, options.selector.bounds.end_time
    closing_ms = until if until is not None else to_ms(end_time) if end_time else 0
    timer: Timer | None = None

    def review() -> None:
        nonlocal timer
        left = (closing_ms - now_ms()) / 1000
        reader.is_kept_open = options.is_endless or left > 0 or (until is None and not reader.subscriptions)
        cancel_timer()
        timer = reader.clock.call_later(min(left, _LONGEST_TIMER), review) if left > 0 else None
        reader.interrupt()

    def cancel_timer() -> None:
        if timer is not None:
            timer.cancel()

    def consider(name: str) -> None:
        if not reader.ended and name not in reader.subscriptions and matches(name) and bus.may_read(name):
            own = options_for(name) if options_for else options
            subscription = bus.subscribe_to_new(name, replace(own, seq=None, from_oldest=True))
            reader.add(subscription)
            on_added(subscription)
            review()

    reader.on_close(bus.watch_for_queues(consider))
    reader.on_close(cancel_timer)
    reader.is_kept_open = True
    timer = reader.clock.call_later(0, review)  # once the caller has added a queue that exists, if one does
