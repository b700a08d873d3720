"""What a reader asks of a queue, and where it then starts."""

from collections.abc import Callable
from dataclasses import dataclass, field

from busserver.core.limits import KB
from busserver.core.selection.selector import EVERYTHING, Selector
from busserver.core.storage.summary import Summary

from .queue import RUN_SIZE

NEVER = 2**63  # a number that no message has
_SEEDLINK_RANGE = 2**24


@dataclass(frozen=True, slots=True)
class Options:
    """What a reader asks of one queue. The first fields have the names of HMB's options."""

    seq: int | None = None  # None is the head, or for `from_oldest` the oldest message
    endseq: int | None = None  # the last number that is wanted
    selector: Selector = EVERYTHING
    qlen: int | None = None  # skip ahead, to stay this close to the last message
    oowait: float | None = None  # seconds to wait at a hole for it to be filled
    keep: bool = True  # go on at the head, and do not end there
    seedlink: bool = False  # `seq` has only its low 24 bits
    wait: bool = False  # for a queue that does not exist yet
    from_oldest: bool = False
    exact: bool = False  # refuse a `seq` beyond the head, where HMB moves it back
    state: bool = False  # begin with each topic's state
    state_until: int = 0  # to resume in the midst of that
    closes_window: Callable[[str], bool] | None = None  # whether a topic's later message does; by default any does

    # These two follow from the rest.
    is_plain: bool = field(init=False)  # it takes whatever it selects, as that comes, for ever
    turn_size: int = field(init=False)  # a filter gets shorter turns, so that it does not hold up the other readers

    def __post_init__(self) -> None:
        filter = self.selector.filter
        turn_size = max(4 * KB, RUN_SIZE // (filter.terms + 2)) if filter and filter.terms else NEVER
        object.__setattr__(self, "turn_size", turn_size)
        object.__setattr__(self, "is_plain", self.is_endless and not self.oowait and self.qlen is None)

    @property
    def stop_seq(self) -> int:
        return NEVER if self.endseq is None else self.endseq + 1

    @property
    def is_endless(self) -> bool:
        return self.keep and {self.endseq, self.selector.bounds.end_time, self.selector.until} == {None}


def starting_point(options: Options, queue: Summary, delta: int) -> int:
    """The number that the options ask for. Only one that is given outright can be below the oldest message."""
    seq = options.seq
    if seq is None:
        return queue.first_seq if options.from_oldest else queue.head
    if seq < 0:
        return max(queue.first_seq, queue.back_from_head(-seq - 1))
    if options.seedlink:
        return _from_24_bits(seq, queue, queue.head + min(delta, _SEEDLINK_RANGE // 2))
    return queue.head if seq > queue.head + delta else seq


def _from_24_bits(bits: int, queue: Summary, highest: int) -> int:
    """The highest number with these low bits that has not been skipped, or else the likeliest place of its reader."""
    if not queue.skips:
        seq = highest - (highest - bits) % _SEEDLINK_RANGE
        return queue.first_seq if seq < 0 else seq
    if fitting := retained_with_24_bits(bits, queue, highest):
        return fitting[0]
    # It is a little beyond a backup, or a little behind retention.
    distances = {start: (bits - start) % _SEEDLINK_RANGE for start, _ in queue.skips}
    if queue.floor > queue.dropped:
        distances[queue.first_seq] = (queue.first_seq - bits) % _SEEDLINK_RANGE
    return min(distances, key=lambda seq: distances[seq])


def retained_with_24_bits(bits: int, queue: Summary, highest: int) -> list[int]:
    """The highest such number of each stretch between skips, the latest first."""
    lowest = [0, *[stop for _, stop in queue.skips]]
    numbers = [top - (top - bits) % _SEEDLINK_RANGE for top in [*[start for start, _ in queue.skips], highest]]
    return [seq for seq, low in zip(numbers, lowest, strict=True) if seq >= max(low, queue.first_seq)][::-1]
