"""Times and durations as people write them.

Inside the server a message's time is the string that goes out, `2026-01-01T00:00:05.000000Z`.
It has a fixed width, so strings compare as times do. Arrival times are Unix milliseconds.
"""

import calendar
import re
import time
from collections.abc import Iterable
from datetime import UTC, date, datetime, timedelta
from functools import lru_cache

from bson.datetime_ms import DatetimeMS

from .errors import Invalid, quoted

# A message's own time that lies further ahead than this may come from a wrong clock.
CLOCK_TOLERANCE_MS = 3600 * 1000
DAY_MS = 86_400_000

_EPOCH = datetime(1970, 1, 1)
_MILLISECOND, _MICROSECOND = timedelta(milliseconds=1), timedelta(microseconds=1)
_MINUTES = [f"T{hour:02}:{minute:02}:" for hour in range(24) for minute in range(60)]
_is_canonical = re.compile(r"\d{4}-\d\d-\d\dT(?!24)\d\d:\d\d:\d\d\.\d{6}Z", re.ASCII).fullmatch
DIGITS_AS_ZEROS = bytes.maketrans(b"123456789", b"0" * 9)
_SHAPE = b"0000-00-00T00:00:00.000000Z\n"
_NUMBER = re.compile(r"-?\d+(\.\d+)?", re.ASCII)
_SPELLING = re.compile(
    r"""(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\s+)?
    (?P<date> \d{4}[-/.]\d\d?[-/.]\d\d? | \d{8} | \d{4}-\d{3} | \d{4}-W\d\d-\d | \d\d?[-/.]\d\d?[-/.]\d{4}
            | \d\d?[-\s][a-z]{3,9}[-\s]\d{4} | [a-z]{3,9}\s\d\d?,?\s\d{4} )
    (?:(?:T|,?\s+)
       (?P<hour>\d\d|\d(?=:)) (?::?(?P<minute>\d\d) (?::?(?P<second>\d\d) (?:[.,](?P<fraction>\d{1,9}))? )? )?
       (?:\s*(?P<half>AM|PM))?
       # A + that was not escaped in a URL arrives as a space.
       (?:\s*(?:Z|UTC|GMT))? (?:(?:\s*(?P<sign>[-+])|\s)(?P<east>[01]\d|2[0-3])(?::?(?P<east_minutes>[0-5]\d))?)?
    |Z)?""",
    re.ASCII | re.IGNORECASE | re.VERBOSE,
)
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_UNITS = {"ms": 0.001, "s": 1, "m": 60, "h": 3600, "d": 86400, "w": 604800}
_DURATION_PART = re.compile(r"(\d{1,12}(?:\.\d{1,9})?)\s*(ms|[smhdw])\s*", re.ASCII)


class _TimeOfDay:
    """The time of day, except that it waits out a small step back, so that arrival times keep their order.

    A large step is a wrong clock being corrected, and is followed at once.
    """

    _SMALL_STEP_MS = 10 * 60 * 1000

    def __init__(self) -> None:
        self._latest = 0
        self._steps_back: list[range] = []

    def now_ms(self) -> int:
        now = time.time_ns() // 1_000_000
        if now >= self._latest:
            self._latest = now
        elif self._latest - now >= self._SMALL_STEP_MS:
            self._steps_back.append(range(now, self._latest + 1))
            self._latest = now
        return self._latest

    def steps_back(self) -> list[range]:
        """For each large step that this process has followed, the times that it gives a second time."""
        self.now_ms()
        return self._steps_back


_time_of_day = _TimeOfDay()
now_ms, steps_back = _time_of_day.now_ms, _time_of_day.steps_back


def merged_windows(windows: Iterable[tuple[int, int]]) -> list[tuple[int, int]]:
    """In order, with one for all that touch or overlap. Each is a start and an end."""
    result: list[tuple[int, int]] = []
    for start, end in sorted(windows):
        if result and start <= result[-1][1]:
            result[-1] = (result[-1][0], max(end, result[-1][1]))
        else:
            result.append((start, end))
    return result


def format_time(moment: datetime) -> str:
    """A naive datetime is taken as UTC."""
    if moment.tzinfo is not None:
        moment = moment.astimezone(UTC).replace(tzinfo=None)
    return moment.isoformat(timespec="microseconds") + "Z"


def format_ms(milliseconds: int) -> str:
    return format_time(_EPOCH + timedelta(milliseconds=milliseconds))


def latest_believable(now: int) -> str:
    """A time of measurement that lies beyond this is from a wrong clock."""
    return _formatted_minute((now + CLOCK_TOLERANCE_MS) // 60_000)


@lru_cache(256)
def _formatted_minute(minute: int) -> str:
    return format_ms(minute * 60_000)


def to_ms(canonical: str) -> int:
    return (datetime.fromisoformat(canonical[:-1]) - _EPOCH) // _MILLISECOND


def microseconds(canonical: str) -> int:
    """In Unix time. Waveforms are reckoned in these."""
    return (datetime.fromisoformat(canonical[:-1]) - _EPOCH) // _MICROSECOND


def time_at(microseconds: int) -> str:
    """It takes a quarter of the time of `format_time`, which counts in a list of many thousands."""
    minutes, digits = microseconds // 60_000_000, str(100_000_000 + microseconds % 60_000_000)
    return f"{_date_at(minutes // 1440)}{_MINUTES[minutes % 1440]}{digits[1:3]}.{digits[3:]}Z"


@lru_cache(4096)
def _date_at(days: int) -> str:
    return (_EPOCH + timedelta(days)).date().isoformat()


def all_canonical(times: list[str]) -> bool:
    text = "\n".join([*times, ""])
    if text.encode().translate(DIGITS_AS_ZEROS) != _SHAPE * len(times) or "T24" in text:
        return False
    try:
        list(map(datetime.fromisoformat, times))
    except ValueError:
        return False
    return True


def parse_time(field: str, value: object) -> str:
    """The canonical string for any accepted spelling; `value` itself if it is that already."""
    try:
        if type(value) is str:
            if _is_canonical(value) and value[17] != "6":
                datetime.fromisoformat(value)
                return value
            return format_time(_from_text(value.strip()))
        if isinstance(value, DatetimeMS):
            return format_ms(int(value))
        if isinstance(value, datetime):
            return format_time(value)
        if isinstance(value, int | float) and not isinstance(value, bool):
            return format_time(_EPOCH + timedelta(seconds=value))
        raise ValueError("expected a string, a BSON datetime or a number of Unix seconds")
    except OverflowError:
        reason = "it is outside the years 1 to 9999 (a number counts seconds, not milliseconds)"
    except ValueError as error:
        reason = str(error)
    raise Invalid(f"{field}: {quoted(value)} is not a time: {reason}")


def _from_text(text: str) -> datetime:
    if len(text) > 64:
        raise ValueError("it is too long")
    if _NUMBER.fullmatch(text):
        if text.isdigit() and len(text) in (4, 8):
            raise ValueError("it could be a date or Unix seconds; write it like 2026-01-31")
        return _EPOCH + timedelta(seconds=float(text))
    parts = _SPELLING.fullmatch(text)
    if not parts:
        raise ValueError("write it in ISO 8601, like 2026-01-31T12:00:00Z")
    hour, minute, second = (int(parts[name] or 0) for name in ("hour", "minute", "second"))
    if parts["half"]:
        if not 1 <= hour <= 12:
            raise ValueError("the hour must be 1 to 12 with AM or PM")
        hour = hour % 12 + (12 if parts["half"].upper() == "PM" else 0)
    # A leap second, and 24:00:00, run on into the next minute or day.
    if second > 60 or minute > 59 or (hour, minute, second) > (24, 0, 0):
        raise ValueError("the hour, minute or second is out of range")
    east = timedelta(hours=int(parts["east"] or 0), minutes=int(parts["east_minutes"] or 0))
    micros = int((parts["fraction"] or "").ljust(6, "0")[:6])
    since_midnight = timedelta(hours=hour, minutes=minute, seconds=second, microseconds=micros)
    midnight = datetime.combine(_date(parts["date"]), datetime.min.time())
    return midnight + (since_midnight + (east if parts["sign"] == "-" else -east))


def _date(text: str) -> date:
    if text.isdigit() or "-W" in text.upper():
        return date.fromisoformat(text.upper())
    words = re.findall(r"[a-z]+|\d+", text.lower())
    numbers = [int(word) for word in words if word.isdigit()]
    if name := next((word for word in words if word.isalpha()), None):
        month = next((number for number, full in enumerate(_MONTHS, 1) if full.startswith(name)), None)
        if month is None:
            raise ValueError(f"{name} is not a month")
        return date(numbers[1], month, numbers[0])
    if len(numbers) == 2:
        if not 1 <= numbers[1] <= 365 + calendar.isleap(numbers[0]):
            raise ValueError("the day of the year is out of range")
        return date(numbers[0], 1, 1) + timedelta(days=numbers[1] - 1)
    if len(words[0]) == 4:
        return date(*numbers)
    low, high = sorted(numbers[:2])
    if low != high and high <= 12:
        raise ValueError("the day and the month could be either way round; write it like 2026-01-31")
    return date(numbers[2], low, high)


def is_duration(text: str) -> bool:
    return 0 < len(text.strip()) < 64 and not _DURATION_PART.sub("", text.strip())


def parse_duration(field: str, value: object) -> float:
    """Seconds, from a number of them or from text like `90s`, `7d` or `1h30m`."""
    text = str(value).strip()
    if _NUMBER.fullmatch(text):
        text += "s"
    if not is_duration(text):
        raise Invalid(f"{field}: {quoted(value)} is not a duration; write it like 90s, 15m, 12h or 7d")
    return sum(float(amount) * _UNITS[unit] for amount, unit in _DURATION_PART.findall(text))
