"""A subscription's options from outside. `/open` and `/sub` have the same ones, and the same errors."""

from collections.abc import Mapping
from typing import Any

from ..core.errors import Invalid, quoted
from ..core.filters import Filter
from ..core.jsonio import whole_number
from ..core.limits import Limits
from ..core.selector import EVERYTHING, Selector, topic_patterns
from ..core.store import Bounds
from ..core.subscription import Options
from ..core.times import parse_time

_INT64 = 2**63 - 1
LONGEST_WAIT = 10**8


def integer(fields: Mapping[str, Any], name: str, lowest: int = -_INT64, highest: int = _INT64) -> int | None:
    return None if fields.get(name) is None else whole_number(name, fields[name], lowest, highest)


def boolean(fields: Mapping[str, Any], name: str, default: bool = False) -> bool:
    value = fields.get(name)
    if value is not None and not isinstance(value, bool):
        raise Invalid(f"{name}: expected true or false, not {quoted(value)}")
    return default if value is None else value


def _unless_negative(value: int | None) -> int | None:
    """To httpmsgbus and its clients, a negative limit is no limit."""
    return None if value is None or value < 0 else value


def parse_selector(fields: Mapping[str, Any], limits: Limits, since: int | None = None) -> Selector:
    start, end = (
        None if fields.get(name) is None else parse_time(name, fields[name]) for name in ("starttime", "endtime")
    )
    filter = None if fields.get("filter") is None else Filter(fields["filter"], limits)
    selector = Selector(topic_patterns(fields.get("topics")), filter, Bounds(start, end, since))
    return EVERYTHING if selector.key is None else selector


def parse_options(fields: Mapping[str, Any], limits: Limits, since: int | None = None) -> Options:
    return Options(
        seq=integer(fields, "seq"),
        endseq=_unless_negative(integer(fields, "endseq")),
        selector=parse_selector(fields, limits, since),
        qlen=_unless_negative(integer(fields, "qlen")),
        oowait=_unless_negative(integer(fields, "oowait", highest=LONGEST_WAIT)),
        keep=boolean(fields, "keep", True),
        seedlink=boolean(fields, "seedlink"),
        wait=boolean(fields, "wait"),
    )


def parse_boolean(name: str, text: str) -> bool:
    """As it is typed in a URL or a variable. A parameter with no value is true."""
    word = text.strip().lower()
    if word not in ("true", "1", "yes", "on", "", "false", "0", "no", "off"):
        raise Invalid(f"{name}: expected true or false, not {quoted(text)}")
    return word in ("true", "1", "yes", "on", "")
