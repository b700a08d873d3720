from datetime import UTC, datetime, timedelta, timezone

import pytest
from bson.datetime_ms import DatetimeMS
from hypothesis import given
from hypothesis import strategies as st

from busserver.core.errors import Invalid
from busserver.core.times import format_time, microseconds, parse_duration, parse_time, time_at


@pytest.mark.parametrize(
    "spelling",
    [
        "2026-01-31T12:00:05.000000Z", "2026-01-31T12:00:05Z", "2026-01-31 12:00:05", " 2026-01-31t12:00:05z ",
        "2026-01-31T14:00:05+02:00", "2026-01-31T14:00:05 02:00", "2026-01-31T06:30:05-0530", "2026-02-01T00:00:05+12",
        "2026-01-31T12:00:05.000000999Z", "2026-01-31T12:00:05,0", "2026-01-31 12:00:05 UTC", "20260131T120005Z",
        "2026-031T12:00:05", "2026-W05-6T12:00:05", "2026/1/31 12:00:05", "31.01.2026 12:00:05",
        "1/31/2026 12:00:05 PM", "Sat, 31 Jan 2026 12:00:05 GMT", "January 31, 2026 12:00:05", 1769860805, 1769860805.0,
        "1769860805", DatetimeMS(1769860805000),
    ],
)  # fmt: skip
def test_spellings_of_one_time_agree(spelling):
    assert parse_time("t", spelling) == "2026-01-31T12:00:05.000000Z"


@pytest.mark.parametrize(
    ("spelling", "expected"),
    [
        ("2026-01-31", "2026-01-31T00:00:00.000000Z"),
        ("2016-12-31T23:59:60.500000Z", "2017-01-01T00:00:00.500000Z"),
        ("2026-01-31T24:00:00", "2026-02-01T00:00:00.000000Z"),
        ("0099-01-01T00:00:00.123456789", "0099-01-01T00:00:00.123456Z"),
        (0, "1970-01-01T00:00:00.000000Z"),
    ],
)
def test_edges(spelling, expected):
    assert parse_time("t", spelling) == expected


@pytest.mark.parametrize(
    ("spelling", "cause"),
    [
        ("01/02/2026", "either way round"), ("20260131", "a date or Unix seconds"), (1769860805000, "not milliseconds"),
        ("2026-02-30T00:00:00.000000Z", "day"), ("2026-01-31 12:00 CST", "ISO 8601"), ("", "ISO 8601"),
        (True, "expected a string"), (float("nan"), "NaN"), ("2026-01-31T25:00", "out of range"),
    ],
)  # fmt: skip
def test_what_is_not_one_time_says_why(spelling, cause):
    with pytest.raises(Invalid, match=f"^starttime: .*{cause}"):
        parse_time("starttime", spelling)


@given(st.datetimes(datetime(2, 1, 1), datetime(9998, 1, 1)), st.integers(-1439, 1439), st.sampled_from("T "))
def test_any_iso_time_keeps_its_moment(moment, east, separator):
    moment = moment.replace(tzinfo=timezone(timedelta(minutes=east)))
    text = parse_time("t", moment.isoformat(separator))
    assert len(text) == 27
    assert datetime.fromisoformat(text) == moment.astimezone(UTC)


@pytest.mark.parametrize(
    ("text", "seconds"), [("90", 90), (1.5, 1.5), ("7d", 604800), ("1h 30m", 5400), ("250ms", 0.25)]
)
def test_durations(text, seconds):
    assert parse_duration("d", text) == seconds


@pytest.mark.parametrize("text", ["", "-1", "7 days", "1M", "d", True])
def test_what_is_not_a_duration_is_refused(text):
    with pytest.raises(Invalid, match="not a duration"):
        parse_duration("d", text)


@given(st.datetimes())
def test_a_time_in_microseconds_is_written_as_any_other(moment):
    assert time_at(microseconds(format_time(moment))) == format_time(moment)
