"""From a value that `send` has read to its message."""

import base64
import binascii
import re
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from busserver.client.messages import document
from busserver.core.errors import Invalid, quoted
from busserver.core.messages.jsonio import dump_json
from busserver.core.times import parse_time

from .sources import Warn
from .tables import Row

_YEAR_LAST = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.](\d{4}|\d\d)(?!\d)", re.ASCII)
_COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])([0-3]\d([0-2]\d(\d\d){0,2})?)?")
_MOST_DAYS = 200_000  # a spreadsheet counts days since 1900
_SET_BY_THE_SERVER = ("seq", "sender", "_arrival")
_NOTICES = ("HEARTBEAT", "EOF", "GAP", "ERROR")


@dataclass(frozen=True)
class Envelope:
    """What `send`'s arguments say of each message."""

    queue: str | None
    kind: str | None
    topic: str | None
    topic_field: str | None
    time_field: str | None
    date_order: str | None

    def around(self, data: Any) -> bytes:
        topic = self._topic(data, self.topic_field) if self.topic_field else None
        start_time = self._time(data, self.time_field) if self.time_field else None
        return document(self.queue or "", data, topic or self.topic, self.kind or "MSG", start_time)

    def _topic(self, data: Any, field: str) -> str | None:
        value = _field(data, field := _column(data, field))
        if isinstance(value, dict | list):
            raise Invalid(f"{field}: a topic cannot be {quoted(value)}")
        if isinstance(data, Row):
            return data.texts[field]
        return value if value is None or isinstance(value, str) else dump_json(value).decode()

    def _time(self, data: Any, field: str) -> str | None:
        value = _field(data, field := _column(data, field))
        if value is None or value == "":
            return None
        if type(value) in (int, float):
            _check_seconds(field, value, is_cell=isinstance(data, Row))
        parts = _YEAR_LAST.match(value.strip()) if isinstance(value, str) else None
        if parts and self.date_order:
            day, month = (parts[1], parts[2]) if self.date_order == "dmy" else (parts[2], parts[1])
            year = parts[3] if len(parts[3]) == 4 else datetime.strptime(parts[3], "%y").year
            value = f"{year}-{month}-{day}{value.strip()[parts.end() :]}"
        try:
            return parse_time(field, value)
        except Invalid as error:
            raise Invalid(f"{error}, or give --date-order" if parts and not self.date_order else str(error)) from None

    def copy(self, fields: Any, warn: Warn) -> bytes | None:
        """Of a message as `recv` and `/sub` print it. A notice has no copy."""
        if not isinstance(fields, dict) or not fields.keys() & {"type", "data"}:
            raise Invalid("expected a message, with a type or data; without --messages, a value is a message's data")
        if fields.get("type") in _NOTICES and not fields.keys() & {"queue", "seq", "data"}:
            if fields["type"] in ("GAP", "ERROR"):
                warn(f"the input is not whole: {dump_json(fields).decode()}")
            return None
        extra = {name: value for name, value in fields.items() if name not in _SET_BY_THE_SERVER}
        queue, data = self.queue or fields.get("queue"), fields.get("data")
        if queue is None:
            raise Invalid("the message names no queue; give one after the URL")
        if fields.get("type") == "MSEED" and isinstance(data, str):
            data = _from_base64(data)
        topic = self._topic(data, self.topic_field) if self.topic_field else None
        start_time = self._time(data, self.time_field) if self.time_field else fields.get("starttime")
        kind = self.kind or fields.get("type") or "MSG"
        return document(
            queue, data, topic or self.topic or fields.get("topic"), kind, start_time, fields.get("endtime"), extra
        )


def _check_seconds(field: str, value: float, is_cell: bool) -> None:
    """A number counts Unix seconds. These are more likely something else."""
    if _COMPACT_DATE.fullmatch(str(value)) or (is_cell and _MOST_DAYS <= value < 10**6):
        raise Invalid(f"{field}: {value} could be a date or Unix seconds; write it like 2026-01-31T12:00")
    if is_cell and 0 < value < _MOST_DAYS:
        raise Invalid(f"{field}: {value} looks like a spreadsheet's count of days; format the column as a date")


def _column(data: Any, name: str) -> str:
    """A table's header may be in another case."""
    if not isinstance(data, Row) or name in data:
        return name
    return next((each for each in data if each.casefold() == name.casefold()), name)


def _field(data: Any, name: str) -> Any:
    """By its own name, or else by a dotted path."""
    if isinstance(data, dict) and name in data:
        return data[name]
    value = data
    for part in name.split("."):
        if not isinstance(value, dict) or part not in value:
            present = f"; it has {', '.join(map(quoted, list(value)[:20]))}" if isinstance(value, dict) else ""
            raise Invalid(f"there is no field {quoted(name)}{present}")
        value = value[part]
    return value


def _from_base64(text: str) -> bytes | str:
    try:
        return base64.b64decode(text, validate=True)
    except (binascii.Error, ValueError):
        return text
