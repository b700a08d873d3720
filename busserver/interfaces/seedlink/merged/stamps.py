"""A *stamp* is a number for a packet that says when its record arrived. Stamps rise within each station.

It is the arrival, followed by 20 bits that count the station's records of that millisecond. It is above every `seq`,
so the two cannot be confused, and below 2**63, which is all that some clients can hold.
"""

from busserver.core.messages.message import Message
from busserver.core.storage.summary import SMALL_SETBACK_MS

_LOWEST, _COUNT_BITS = 2**60, 20


def first_stamp(arrival: int) -> int:
    return _LOWEST + (arrival << _COUNT_BITS)


def is_stamp(number: int) -> bool:
    return number >= _LOWEST


def split_stamp(stamp: int) -> tuple[int, int]:
    """Its arrival, and how many of its station's records of that millisecond came before it."""
    return divmod(stamp - _LOWEST, 1 << _COUNT_BITS)


def stamps_of(messages: list[Message], previous: int, now: int) -> list[int]:
    """For a station's next messages, after the one that had the stamp `previous`.

    An arrival that lies far ahead is from a wrong clock. It counts as now, or a client would resume in the future.
    """
    stamps, last_arrival = [], None
    for message in messages:
        previous += 1
        if message.arrival != last_arrival:
            last_arrival = message.arrival
            previous = max(previous, first_stamp(now if last_arrival > now + SMALL_SETBACK_MS else last_arrival))
        stamps.append(previous)
    return stamps
