"""Why a reader may get less than it expects, although what it has asked for is allowed."""

from busserver.core.reading.subscription import Subscription
from busserver.core.times import format_ms, now_ms


def warning_for(subscription: Subscription, bus_exists: bool) -> str | None:
    """One line of ASCII, without the queue's name, so that a client can give it once for many queues."""
    queue, options = subscription.queue, subscription.options
    summary, (start_time, end_time, _) = queue.summary, options.selector.bounds
    if not queue.exists:
        if "*" in queue.id.name or "?" in queue.id.name:
            return "it does not exist, and * and ? are no wildcards here; follow a pattern (--pattern) for that"
        return "it does not exist yet" + ("" if bus_exists else ", and nor does the bus")
    if (start_time or end_time) and summary.count and not (summary.first_start_time or summary.last_end_time):
        return (
            "its first and last messages have no times of their own, and such messages are in no time window; "
            "select by arrival with since and until (--since, --until)"
        )
    if options.keep and end_time and summary.last_end_time <= end_time < format_ms(now_ms()):
        last = f"its last message ends at {summary.last_end_time}" if summary.last_end_time else "it has nothing later"
        return f"{last}, so the window stays open until a message starts after it; keep=false (--no-keep) ends it now"
    return None
