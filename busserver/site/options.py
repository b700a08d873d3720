"""A subscription's options from outside. `/open` and `/sub` have the same ones, and the same errors."""

from collections.abc import Mapping
from typing import Any, TypeVar

from busserver.core.errors import Invalid, quoted
from busserver.core.limits import Limits
from busserver.core.messages.jsonio import load_json, whole_number
from busserver.core.names import check_text
from busserver.core.patterns import Patterns
from busserver.core.reading.options import Options
from busserver.core.selection.filters import Filter
from busserver.core.selection.selector import EVERYTHING, Selector, topic_patterns
from busserver.core.storage.store import Bounds
from busserver.core.times import is_duration, now_ms, parse_duration, parse_time, to_ms

Number = TypeVar("Number", int, float)

INT64 = 2**63 - 1
LONGEST_WAIT = 10**8


def integer(fields: Mapping[str, Any], name: str, lowest: int = -INT64, highest: int = INT64) -> int | None:
    return None if fields.get(name) is None else whole_number(name, fields[name], lowest, highest)


def boolean(fields: Mapping[str, Any], name: str, default: bool = False) -> bool:
    value = fields.get(name)
    if value is not None and not isinstance(value, bool):
        raise Invalid(f"{name}: expected true or false, not {quoted(value)}")
    return default if value is None else value


def _unless_negative(value: Number | None) -> Number | None:
    """To httpmsgbus and its clients, a negative limit is no limit."""
    return None if value is None or value < 0 else value


def seconds(fields: Mapping[str, Any], name: str, lowest: int) -> float | None:
    """A whole number stays one."""
    value = fields.get(name)
    if isinstance(value, float) and lowest <= value <= LONGEST_WAIT and not value.is_integer():
        return value
    return integer(fields, name, lowest, LONGEST_WAIT)


def _arrival(fields: Mapping[str, Any], name: str) -> int | None:
    """Given as a time, or as how long ago."""
    value = fields.get(name)
    if value is None:
        return None
    if isinstance(value, str) and is_duration(value):
        return max(0, now_ms() - int(parse_duration(name, value) * 1000))
    if isinstance(value, str) and value.strip().isdigit() and len(value.strip()) < 9:
        raise Invalid(f"{name}: {quoted(value)} could be a duration or a time; add a unit, as in 60s")
    return max(0, to_ms(parse_time(name, value)))


def parse_selector(fields: Mapping[str, Any], limits: Limits, topic: str | None = None) -> Selector:
    """`topic` is one literal topic, in place of the patterns."""
    start_time, end_time = (
        None if fields.get(name) is None else parse_time(name, fields[name]) for name in ("starttime", "endtime")
    )
    filter = None if fields.get("filter") is None else Filter(fields["filter"], limits)
    topics = topic_patterns(fields.get("topics"), limits)
    if topic and topics:
        raise Invalid("topics: the path names a topic already")
    if topic:
        topics = Patterns.literal(check_text("topic", topic))
    bounds = Bounds(start_time, end_time, _arrival(fields, "since"))
    selector = Selector(topics, filter, bounds, until=_arrival(fields, "until"))
    return EVERYTHING if selector.key is None else selector


def parse_options(fields: Mapping[str, Any], limits: Limits, topic: str | None = None) -> Options:
    if boolean(fields, "last") and fields.get("seq") is not None:
        raise Invalid("last: it starts with each topic's state, so it cannot be combined with seq")
    return Options(
        seq=integer(fields, "seq"),
        endseq=_unless_negative(integer(fields, "endseq")),
        selector=parse_selector(fields, limits, topic),
        qlen=_unless_negative(integer(fields, "qlen")),
        oowait=_unless_negative(seconds(fields, "oowait", -INT64)),
        keep=boolean(fields, "keep", True),
        seedlink=boolean(fields, "seedlink"),
        wait=boolean(fields, "wait"),
        from_oldest=fields.get("since") is not None or fields.get("until") is not None,
        state=boolean(fields, "last"),
        state_until=integer(fields, "state_until", 0) or 0,
    )


def parse_boolean(name: str, text: str) -> bool:
    """As it is typed in a URL or a variable. A parameter with no value is true."""
    word = text.strip().lower()
    if word not in ("true", "1", "yes", "on", "", "false", "0", "no", "off"):
        raise Invalid(f"{name}: expected true or false, not {quoted(text)}")
    return word in ("true", "1", "yes", "on", "")


def from_query(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """With `topics` and `filter` as the values that their text stands for, in a URL or in a command's flags."""
    fields = dict(parameters)
    if "topics" in fields:
        fields["topics"] = [pattern.strip() for pattern in fields["topics"].split(",")] if fields["topics"] else None
    if "filter" in fields:
        try:
            fields["filter"] = load_json(fields["filter"].encode(errors="replace"))
        except Invalid as error:
            raise error.reworded(f"filter: {error}") from None
    return fields
