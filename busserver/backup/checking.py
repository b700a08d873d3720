"""Reading a whole backup before any of it is used. It also finds out which of its records count."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from msgspec.structs import replace

from busserver.core.errors import Invalid
from busserver.core.messages.message import Message
from busserver.core.names import QueueId, check_bus

from . import records
from .records import Record


@dataclass
class SavedQueue:
    """What is known of a queue once its last record has been read."""

    end: records.QueueEnd  # without the topics' times
    state_passes: int  # how many `StatesStart` it has


@dataclass
class Contents:
    """What a backup has."""

    start: records.Start
    buses: dict[str, int] = field(default_factory=dict)  # each with where a new queue begins in it
    queues: dict[QueueId, SavedQueue] = field(default_factory=dict)
    messages: int = 0  # of users' queues; a few more than count, if retention went on meanwhile

    def __str__(self) -> str:
        existing = [id for id, each in self.queues.items() if id.announced and each.end.head > each.end.dropped]
        buses = len({id.bus for id in existing})
        return f"{buses:,} bus(es), {len(existing):,} queue(s) and {self.messages:,} message(s)"


def check(backup: Iterable[Record]) -> Contents:
    """Raises `Invalid` unless its records are in their order."""
    remaining = iter(backup)
    if not isinstance(start := next(remaining), records.Start):
        raise _disorder()
    contents, bus = Contents(start), None
    for record in remaining:
        match record:
            case records.BusStart() if record.name not in contents.buses:
                bus = check_bus(record.name)
                contents.buses[bus] = record.first_seq
            case records.QueueStart() if bus and (id := QueueId(bus, record.name)) not in contents.queues:
                contents.queues[id], count = _check_queue(remaining)
                contents.messages += count if id.announced else 0
            case records.Keys() if bus:
                pass
            case records.End():
                pass
            case _:
                raise _disorder()
    return contents


def _check_queue(remaining: Iterable[Record]) -> tuple[SavedQueue, int]:
    """And how many messages it has."""
    next_seq = next_state = passes = count = 0
    for record in remaining:
        match record:
            case records.Messages():
                next_seq, count = _after(next_seq, record.messages), count + len(record.messages)
            case records.StatesStart():
                next_state, passes = 0, passes + 1
            case records.States() if passes:
                next_state = _after(next_state, record.messages)
            case records.QueueEnd() if 0 <= record.dropped <= record.floor <= record.head and next_seq <= record.head:
                return SavedQueue(replace(record, times={}), passes), count
            case _:
                break
    raise _disorder()


def _after(next_seq: int, messages: list[Message]) -> int:
    for message in messages:
        if message.seq < next_seq:
            raise _disorder()
        next_seq = message.seq + 1
    return next_seq


def _disorder() -> Invalid:
    return Invalid("it is damaged: its checksums are right, and its records are out of order")
