"""How much of each queue is kept."""

from dataclasses import dataclass

from .names import RESTORED_KEYS, QueueId
from .patterns import Patterns

# An internal queue is read for its state, which outlives retention.
_INTERNAL_SIZE = 4 * 1024 * 1024
_RESTORED_KEYS_IDLE = 20 * 60  # longer than a key lasts


@dataclass(frozen=True)
class Keep:
    """One queue's limits."""

    size: int = 256 * 1024 * 1024
    age: float | None = None  # seconds since a message arrived
    idle: float | None = None  # seconds since the last one did, after which the queue is dropped


@dataclass(frozen=True)
class Retention:
    """The limits of every queue, and of the whole store. It is made from the settings at the start."""

    default: Keep = Keep()
    rules: tuple[tuple[Patterns, Keep], ...] = ()
    total_size: int | None = None  # of the whole store

    def of(self, queue: QueueId) -> Keep:
        """The first rule whose `bus/queue` pattern matches, or the default."""
        if queue.name == RESTORED_KEYS:
            return Keep(_INTERNAL_SIZE, idle=_RESTORED_KEYS_IDLE)
        if queue.internal:
            return Keep(_INTERNAL_SIZE)
        return next((keep for pattern, keep in self.rules if pattern.match(str(queue))), self.default)
