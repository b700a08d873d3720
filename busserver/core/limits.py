"""The bounds that the core keeps. An error for passing one names its field."""

from dataclasses import dataclass, field

from .retention import Retention

KB = 1024
MB = 1024 * KB

# MongoDB's documents end at 16 MB, and we add fields of our own. Every store has this limit,
# so that a queue can move between them.
MAX_MESSAGE = 15 * MB
# The largest integer that every JSON parser reads exactly.
MAX_SEQ = 2**53 - 1
MAX_PATTERNS = 1000


@dataclass(frozen=True)
class Limits:
    """Made from the settings at the start. `site/settings.py` says what each means. Sizes are in bytes."""

    buffer: int = 100
    delta: int = 0
    max_nesting: int = 64
    max_filter_terms: int = 256
    max_filter_size: int = 64 * KB
    max_regex_size: int = 250_000
    max_filter_steps: int = 10_000_000
    max_containers: int = 1_000_000
    max_expanded: int = 80 * MB
    max_subscriptions: int = 1_000_000
    max_share: int = 50
    max_buses: int = 1000
    max_queues: int = 20_000
    max_topics: int = 100_000
    max_pending: int = 64 * MB
    commit_timeout: float = 10
    retention: Retention = field(default_factory=Retention)
