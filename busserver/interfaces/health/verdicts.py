"""The one judgement of a topic and of a queue. Nothing here reads a clock, and times are Unix milliseconds."""

from typing import NamedTuple

from busserver.core.times import merged_windows, to_ms
from busserver.miniseed.stored import channel_of

from .feeds import AHEAD_MS, Feed
from .pulses import Pulse

UNKNOWN, OK, LATE, DELAYED, AHEAD, SILENT = VERDICTS = ("unknown", "ok", "late", "delayed", "ahead", "silent")
RANK = {verdict: rank for rank, verdict in enumerate(VERDICTS)}  # the worst is the highest
FAULTS = frozenset(VERDICTS[RANK[LATE] :])

_DELAYED_MS = 10 * 60 * 1000
_UNITS = (("years", 365 * 86400), ("days", 86400), ("h", 3600), ("min", 60))


class Judgement(NamedTuple):
    """Of a queue or a topic."""

    verdict: str
    reason: str
    pace: int | None
    age: int  # since its last arrival
    delay: int | None  # from the end of its newest data to that data's arrival, or to the last if newer data is overdue


def _late_after(pace: int) -> int:
    return 4 * pace + 10_000


def _silent_after(pace: int) -> int:
    return 10 * pace + 60_000


def in_words(milliseconds: int) -> str:
    seconds = milliseconds / 1000
    for unit, length in _UNITS:
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{seconds:.0f} s" if seconds >= 10 else f"{seconds:.2g} s"


def _by_pace(pace: int, age: int, delay: int | None, most_delay: int) -> Judgement:
    if age > _late_after(pace):
        verdict = SILENT if age > _silent_after(pace) else LATE
        reason = f"nothing has arrived for {in_words(age)}, and its usual pace is {in_words(pace)}"
        if verdict == SILENT or delay is None or delay <= most_delay:
            return Judgement(verdict, reason, pace, age, delay)
    if delay is not None and delay > most_delay:
        return Judgement(DELAYED, f"its newest data was {in_words(delay)} old when it arrived", pace, age, delay)
    return Judgement(OK, "it is on time", pace, age, delay)


def _of_messages(pulse: Pulse, end_time: str, now: int) -> Judgement:
    """Their times may be those of events or of forecasts, so only a steady feed that lags far behind is delayed."""
    age, delay = max(0, now - pulse.arrival), pulse.arrival - to_ms(end_time) if end_time else None
    if pulse.is_steady:
        return _by_pace(pulse.pace, age, delay, _DELAYED_MS + 4 * pulse.pace)
    return Judgement(UNKNOWN, "it has no steady pace" if pulse.pace else "it has no pace yet", None, age, delay)


def _of_channel(pulse: Pulse, now: int) -> Judgement:
    """A channel has a pace from its first record on, as records cannot come more often than they last."""
    end, age = to_ms(pulse.end_time), max(0, now - pulse.arrival)
    pace = max(pulse.pace, end - to_ms(pulse.start_time), 1)
    if end - pulse.arrival > AHEAD_MS and age <= _silent_after(pace):
        reason = f"its last record is dated {in_words(end - pulse.arrival)} ahead"
        return Judgement(AHEAD, reason, pace, age, pulse.arrival - end)
    delay = pulse.arrival - end
    if (pulse.newest_time, pulse.arrival) > (pulse.end_time, pulse.newest_arrival):
        # Old data has been filled in. Its arrival counts for the delay only once the live data is overdue.
        newest = to_ms(pulse.newest_time)
        pace = max(pace, newest - to_ms(pulse.newest_start))
        is_overdue = pulse.arrival - pulse.newest_arrival > _late_after(pace)
        delay = (pulse.arrival if is_overdue else pulse.newest_arrival) - newest
    return _by_pace(pace, age, delay, _DELAYED_MS)


class Health(NamedTuple):
    """A queue's judgement, and those that it follows from."""

    whole: Judgement
    topics: dict[str, Judgement]
    faults: list[str]  # the topics that are at fault, the worst first
    has_stopped: bool  # nothing at all is arriving


def health_of(feed: Feed, now: int) -> Health:
    """A queue is as bad as its worst topic. A station goes by its channels alone, whatever its logs do."""
    topics, channels, has_logs = {}, [], False
    for topic, pulse in feed.topics.items():
        codes = channel_of(topic) if feed.is_station and pulse.end_time else None
        if codes is None:
            topics[topic] = _of_messages(pulse, pulse.newest_time or pulse.end_time, now)
        elif codes[2] == "D" and codes[1] != "LOG" and pulse.start_time != pulse.end_time:
            channels.append(judgement := _of_channel(pulse, now))
            topics[topic] = judgement
        else:
            topics[topic] = Judgement(UNKNOWN, "a log has no pace", None, max(0, now - pulse.arrival), None)
            has_logs = True
    if channels:
        _, _, paces, ages, delays = zip(*channels, strict=True)
        whole = Judgement(OK, "it is on time", min(paces), min(ages), max(delays))
    elif has_logs:
        whole = Judgement(UNKNOWN, "it has only logs", None, max(0, now - feed.pulse.arrival), None)
    else:
        newest = max([pulse.newest_time for pulse in feed.topics.values()], default="")
        whole = _of_messages(feed.pulse, newest or feed.summary.last_end_time, now)
    faults = [topic for topic, each in topics.items() if each.verdict in FAULTS]
    if faults:
        faults.sort(key=lambda topic: (-RANK[topics[topic].verdict], topic))
        if RANK[(worst := topics[faults[0]]).verdict] > RANK[whole.verdict]:
            whole = whole._replace(verdict=worst.verdict, reason=f"{_named(faults)}{worst.reason}")
    return Health(whole, topics, faults, whole.age > _late_after(whole.pace or 0))


def windows_of_live_data(feed: Feed, now: int) -> list[tuple[int, int]]:
    """Where the channels that look delayed would have data if they were not. In order, and apart from each other."""
    windows = []
    for topic, judgement in health_of(feed, now).topics.items() if feed.is_station else ():
        if judgement.pace and judgement.delay and judgement.delay > _DELAYED_MS:
            arrival = feed.topics[topic].arrival
            earliest = arrival - min(judgement.delay, _late_after(judgement.pace) + _DELAYED_MS)
            windows.append((earliest, arrival + AHEAD_MS))
    return merged_windows(windows)


def _named(faults: list[str]) -> str:
    others = f" (and {len(faults) - 1} more)" * (len(faults) > 1)
    return f"{faults[0]}{others}: " if faults[0] or others else ""
