"""What the number with which a client resumes means here. In doubt it gets records again, and misses none.

Version 4's number is a station's own, or a stamp. Version 3's is always a station's own, but only 24 bits of it. Under
a wildcard it does not say which station's, and after a restore it may be of a packet that is lost and fit another by
chance. So the time of the last packet, which most clients send with it, decides.
"""

from msgspec.structs import replace

from busserver.core.buses import OwnBus
from busserver.core.messages.message import Message
from busserver.core.reading.options import Options, retained_with_24_bits, starting_point
from busserver.core.storage.summary import Summary
from busserver.core.tasks import paced
from busserver.core.times import CLOCK_TOLERANCE_MS, now_ms, to_ms

from .handshake import SEQ_RANGE_3, StationRequest
from .merged.seeking import first_messages
from .merged.stamps import is_stamp, split_stamp
from .merged.timeline import OLDEST, Place, Timeline
from .packets import RECORD_LENGTH_3, documents_of, record_in

_SECONDS = slice(19)  # of a time's text; the client sends no more
_MOST_LOST = 2**20  # numbers of one station, by a restore
_GAPS_MS = 3600 * 1000  # by which a lost packet's time may differ from its estimate, beside a factor of two


async def resume(
    timeline: Timeline, version: int, request: StationRequest, summaries: dict[str, Summary], dropped: list[Summary]
) -> tuple[dict[str, int], bool]:
    """By queue, where the stations of a request with a number go on; and whether that number was found.

    `dropped` are the stations that its wildcard covers, and that are no more.
    """
    number, time = request.seq or 0, request.start_time
    if version == 4 and is_stamp(number - 1) and timeline.is_credible(split_stamp(number - 1)[0]):
        return await _after_stamp(timeline, summaries, dropped, number - 1), True
    if request.is_wildcard:
        place = await _place_by_24_bits(timeline.bus, summaries, dropped, number, time) if version == 3 else None
        return await timeline.starts(summaries, place or _place_by_time(time if version == 3 else None)), bool(place)
    ((queue, summary),) = summaries.items()
    delta = timeline.bus.limits.delta
    if timeline.bus.awaits_refill(queue) and (seq := _among_lost(version, summary, number, time)):
        is_found = True
    elif version == 4:
        is_found = number <= summary.head + delta
        seq = number if is_found else summary.first_seq
    elif time is None:
        seq, is_found = starting_point(Options(seq=number, seedlink=True), summary, delta), True
    elif summary.skips:
        seq, is_found = await _after_restore(timeline.bus, queue, summary, number, time), True
    else:
        seq, is_found = await _checked_by_time(timeline, queue, summary, number, time)
    return {queue: seq}, is_found


def _among_lost(version: int, summary: Summary, number: int, time: str | None) -> int | None:
    """For a restored mirror. It will get these numbers again, so a client that was further waits at its own."""
    ahead = (number - summary.head) % SEQ_RANGE_3 if version == 3 else number - summary.head
    is_later = (
        time is None or not summary.last_end_time or to_ms(time) > to_ms(summary.last_end_time) - CLOCK_TOLERANCE_MS
    )
    return summary.head + ahead if 0 < ahead < _MOST_LOST and is_later else None


async def _after_stamp(
    timeline: Timeline, summaries: dict[str, Summary], dropped: list[Summary], stamp: int
) -> dict[str, int]:
    """For a client whose last packet had this stamp, and was of one of these stations."""
    arrival, count = split_stamp(stamp)
    starts = await timeline.starts(summaries, Place(arrival))
    if timeline.bus.is_shared or arrival in timeline.setbacks:
        return starts
    # If only one station has had records of that millisecond, the count is that one's.
    if any(_may_have_lost_arrival(each, arrival) for each in [*summaries.values(), *dropped]):
        return starts
    firsts = await first_messages(timeline.bus, {queue: range(seq, seq + 1) for queue, seq in starts.items()})
    match [queue for queue, first in firsts.items() if first.arrival == arrival]:
        case [queue] if _is_whole_from(summaries[queue], starts[queue]):
            seq = starts[queue] + count
            last = await _message(timeline.bus, queue, seq)
            if last and last.arrival == arrival:
                starts[queue] = seq + 1
    return starts


def _may_have_lost_arrival(summary: Summary, arrival: int) -> bool:
    """Whether retention or a drop may have taken a record that arrived then."""
    return bool(summary.floor) and arrival <= _last_lost_arrival(summary)


def _last_lost_arrival(summary: Summary) -> int:
    """No record that retention or a drop has taken arrived after this."""
    return summary.first_arrival if summary.count else summary.last_arrival + summary.setback


def _is_whole_from(summary: Summary, seq: int) -> bool:
    """Whether retention has not taken what came just before it, nor a restore what came after."""
    return not (summary.floor and seq <= summary.first_seq) and all(start < seq for start, _ in summary.skips)


async def _place_by_24_bits(
    bus: OwnBus, summaries: dict[str, Summary], dropped: list[Summary], bits: int, time: str | None
) -> Place | None:
    """After the earliest packet of these stations that can have been the client's last. None if that may be gone."""
    candidates = {queue: retained_with_24_bits(bits, each, each.head) async for queue, each in paced(summaries.items())}
    places = []
    while numbers := {queue: each.pop() for queue, each in candidates.items() if each}:
        # A client that is in the midst of a record which was packed again has the number before that record's.
        for back in (1, 0):
            ranges = {
                queue: range(seq - back, seq - back + 1)
                for queue, seq in numbers.items()
                if summaries[queue].first_seq <= seq - back < summaries[queue].head
            }
            async for queue, message in paced((await first_messages(bus, ranges)).items()):
                if _gives_packet_at(message, time, is_part=not back):
                    places.append(Place(message.arrival, queue, numbers[queue]))
    if not places:
        return None
    place = min(places)
    pace = _pace(summaries[place.queue or ""])
    async for summary in paced([*summaries.values(), *dropped]):
        if _may_have_lost(summary, bits, time, pace):
            return None
    return Place(place.arrival) if len({each[1:] for each in places}) > 1 else place


def _may_have_lost(summary: Summary, bits: int, time: str | None, twins_pace: float) -> bool:
    """Whether the station had such a packet. Then that of another, its *twin*, which fits as well, proves nothing.

    Old stations have lost a packet with almost any number, so its time must fit too. That is gone with it, and is
    estimated from the station's own pace, and from the twin's: stations keep in step if their paces are alike.
    """
    fitting = retained_with_24_bits(bits, replace(summary, first_seq=1), summary.floor)
    seq = next((each for each in fitting if each <= summary.floor), None)
    if time is None:
        return seq is not None or any((bits - start) % SEQ_RANGE_3 < _MOST_LOST for start, _ in summary.skips)
    if seq is None or _place_by_time(time).arrival > _last_lost_arrival(summary):
        return False
    if summary.count and summary.floor == summary.dropped:  # it has returned, and its times say nothing of before
        return True
    lost_until = summary.first_start_time if summary.count else summary.last_end_time
    if not lost_until or time > lost_until:
        return False
    behind = summary.numbers_between(seq, summary.floor)  # so many records after that packet are gone too
    if summary.count and not behind:  # there may be a gap of any length before the next
        return True
    span = to_ms(lost_until) - to_ms(time)
    return any(
        behind * pace / 2 - _GAPS_MS <= span <= (behind + 1) * pace * 2 + _GAPS_MS
        for pace in (twins_pace, _pace(summary) or twins_pace)
    )


def _pace(summary: Summary) -> float:
    """Milliseconds of data for each of a station's records, or 0 if that is not known."""
    if not (summary.count and summary.first_start_time and summary.last_end_time):
        return 0
    return max(0, to_ms(summary.last_end_time) - to_ms(summary.first_start_time)) / summary.count


def _gives_packet_at(message: Message, time: str | None, is_part: bool) -> bool:
    """Whether version 3 has a packet of it that starts then: its last, or with `is_part` one of the others."""
    if (record := record_in(documents_of([message])[0])) is None:
        return False
    is_packed_again = (len(record[0]), record[1]) != (RECORD_LENGTH_3, 2)
    if is_part and not is_packed_again:
        return False
    if time is None or not message.start_time:
        return True
    return _lies_between(time, message.start_time, message.end_time if is_packed_again else message.start_time)


def _lies_between(time: str, start_time: str, end_time: str) -> bool:
    """A client drops the fraction of a second, and may leave out the header's corrections."""
    return to_ms(start_time) - 2000 < to_ms(time) <= to_ms(end_time) + 1000


def _place_by_time(time: str | None) -> Place:
    """For a last packet that is not here. It cannot have arrived before it began, unless its clock was ahead."""
    return Place(max(0, to_ms(time) - CLOCK_TOLERANCE_MS)) if time and to_ms(time) <= now_ms() else OLDEST


async def _checked_by_time(timeline: Timeline, queue: str, summary: Summary, bits: int, time: str) -> tuple[int, bool]:
    """In a named station. Another server's number may well be one that this station has too."""
    fitting = retained_with_24_bits(bits, summary, summary.head)
    for seq in fitting:
        last = await _message(timeline.bus, queue, seq - 1)
        if not last or not last.start_time or _lies_between(time, last.start_time, last.end_time):
            return seq, True
    by_time = await timeline.starts({queue: summary}, _place_by_time(time))
    return min([by_time[queue], *fitting]), False


async def _after_restore(bus: OwnBus, queue: str, summary: Summary, bits: int, time: str) -> int:
    """In a named station."""
    time = time[_SECONDS]
    for seq in retained_with_24_bits(bits, summary, summary.head):
        last = await _message(bus, queue, seq - 1)
        # What a restore has lost is older than what has come since, so there a later time is no doubt.
        if last and last.start_time[_SECONDS] <= time and (time <= last.end_time or seq > summary.skips[-1][1]):
            return seq
    for start, _ in reversed(summary.skips):
        last_saved = await _message(bus, queue, start - 1)
        if last_saved and last_saved.start_time[_SECONDS] <= time:
            return start
    return summary.first_seq


async def _message(bus: OwnBus, queue: str, seq: int) -> Message | None:
    summary = bus.queue(queue).summary
    is_retained = summary.first_seq <= seq < summary.head
    return (await first_messages(bus, {queue: range(seq, seq + is_retained)})).get(queue)
