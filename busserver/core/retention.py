"""How much of each queue is kept."""

from dataclasses import dataclass

from .names import QueueId
from .patterns import Patterns

# An internal queue is read for its state, which outlives retention.
_INTERNAL_SIZE = 4 * 1024 * 1024


@dataclass(frozen=True)
class Keep:
    size: int = 256 * 1024 * 1024
    age: float | None = None

    def cutoff(self, now: int) -> int:
        """Messages that arrived before this time (ms) are too old."""
        return 0 if self.age is None else now - int(self.age * 1000)


@dataclass(frozen=True)
class Retention:
    default: Keep = Keep()
    rules: tuple[tuple[Patterns, Keep], ...] = ()

    def of(self, queue: QueueId) -> Keep:
        """The first rule whose `bus/queue` pattern matches, or the default."""
        if queue.internal:
            return Keep(_INTERNAL_SIZE)
        return next((keep for pattern, keep in self.rules if pattern.match(str(queue))), self.default)

    def strictest(self) -> Keep:
        """A queue within this needs no trimming, whichever rule is its own."""
        keeps = [self.default, Keep(_INTERNAL_SIZE), *(keep for _, keep in self.rules)]
        ages = [keep.age for keep in keeps if keep.age is not None]
        return Keep(min(keep.size for keep in keeps), min(ages, default=None))
