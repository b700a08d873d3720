"""The oldest messages of a queue, as far as retention has looked at them."""

from bisect import bisect_left

from busserver.core.limits import KB, MB
from busserver.core.reading.queue import Queue
from busserver.core.reading.run import seq_of
from busserver.core.storage.store import Amendment, Outlines, Read
from busserver.core.storage.summary import Outline, Summary

_LEAST_READ = 4 * KB
_MOST_READ = 4 * MB
# An arrival that lies further ahead than this was written down by a wrong clock.
_CLOCK_TOLERANCE_MS = 5000


def is_in_future(arrival: int, now: int) -> bool:
    return arrival > now + _CLOCK_TOLERANCE_MS


class Front:
    """The outlines of a queue's first messages. The trimmer takes them one by one, and then commits a `cut`.

    What is left over serves the next rounds, so that a slow queue is not read for every message that expires.
    """

    __slots__ = ("_believable", "_end", "_noticed", "_outlines", "_read_size", "_seen", "_taken", "queue", "size")

    def __init__(self, queue: Queue) -> None:
        self.queue = queue
        self.size = 0  # of the queue, without what has been taken
        self._seen = queue.summary
        self._outlines: list[Outline] = []  # every retained message below `_end`
        self._end = 0
        self._taken = 0
        self._read_size = _LEAST_READ
        self._noticed = (0, 0)  # the head and the time when an arrival in the future was first met
        self._believable = 0  # the index of the next outline whose arrival is not, as far as that is known

    def begin(self) -> None:
        """Start a round from the queue as it is now."""
        summary = self.queue.summary
        if summary.fills != self._seen.fills or summary.floor >= self._end:
            self._outlines, self._end = [], summary.first_seq
        else:
            del self._outlines[: bisect_left(self._outlines, summary.floor, key=seq_of)]
        self._seen, self._taken, self._believable, self.size = summary, 0, 0, summary.size

    @property
    def needs_read(self) -> bool:
        """To take a message, one must know the one after it, which becomes the queue's first."""
        return self._end < self._seen.head and self._taken + 1 >= len(self._outlines)

    @property
    def runs_low(self) -> bool:
        """It will probably need a read soon, so it may as well join one."""
        left = (len(self._outlines) - self._taken - 1) * self._seen.average_size
        return self._end < self._seen.head and left < max(self._read_size // 4, 1)

    def read(self) -> Read:
        size = max(self._read_size, 3 * self._seen.average_size)
        # A queue that loses more than was expected gets more at a time.
        size = self._read_size = min(_MOST_READ, max(size, 2 * (self._seen.size - self.size)))
        return Read(self.queue.id.name, self._end, self._seen.head, size)

    def extend(self, found: Outlines) -> None:
        self._outlines += found.outlines
        self._end = found.stop_seq

    @property
    def can_take(self) -> bool:
        return self._taken < len(self._outlines) and not self.needs_read

    def next_arrival(self, now: int) -> int:
        """Of the message that `take` would take.

        One that claims to have arrived in the future would hold back all those behind it. It truly
        arrived no later than they did, and no later than the moment when we first saw it.
        """
        outline = self._outlines[self._taken]
        if not is_in_future(outline.arrival, now):
            return outline.arrival
        if outline.seq >= self._noticed[0]:
            self._noticed = (self._seen.head, now)
        self._believable = max(self._believable, self._taken)
        while self._believable < len(self._outlines) - 1 and is_in_future(
            self._outlines[self._believable].arrival, now
        ):
            self._believable += 1
        return min(self._noticed[1], self._outlines[self._believable].arrival)

    def take(self) -> int:
        """Returns the message's size."""
        size = self._outlines[self._taken].size
        self._taken += 1
        self.size -= size
        return size

    @property
    def has_cut(self) -> bool:
        """A queue whose messages are not to be found, because the database has lost them, is cut to nothing."""
        return self._taken > 0 or (self._seen.count > 0 and not self._outlines and not self.needs_read)

    def cut(self) -> Amendment:
        """What removes the messages that were taken."""
        seen, taken = self._seen, self._outlines[: self._taken]
        following = self._outlines[self._taken] if self._taken < len(self._outlines) else None
        # Next time, read for two rounds like this one, or for more if this one was cut short.
        rounds = 4 if self.needs_read else 2
        self._read_size = max(_LEAST_READ, min(_MOST_READ, rounds * (seen.size - self.size)))

        def cut(current: Summary) -> Summary | None:
            if (current.floor, current.fills) != (seen.floor, seen.fills):
                return None
            if following is not None:
                return current.without(taken, following)
            if current.head == seen.head:
                return current.emptied()
            # We know nothing of what has been added since, so the last that we do know stays for a round.
            return current.without(taken[:-1], taken[-1]) if len(taken) > 1 else None

        return cut
