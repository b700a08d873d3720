"""Python's types that BSON has no place for, as a program would expect them to travel."""

from collections.abc import Mapping
from datetime import date, datetime, timedelta
from decimal import Decimal, DecimalException
from typing import Any
from urllib.parse import quote
from uuid import UUID

from bson import Decimal128

Seconds = float | timedelta


def as_seconds(value: Seconds) -> float:
    return value.total_seconds() if isinstance(value, timedelta) else value


def name_of(value: Any) -> Any:
    """Of a queue or a topic."""
    return str(value) if isinstance(value, UUID) else value


def key_text(key: object) -> str:
    """An idempotency key, as a header can hold it."""
    if not isinstance(key, str | int | UUID) or key == "":
        raise TypeError("key: expected a string that is not empty, an integer or a UUID")
    return quote(str(key), safe="")


def for_bson(value: Any) -> Any:
    """A copy, with each such value replaced. Raises `ValueError`."""
    match value:
        case Mapping():
            return {_as_key(name): for_bson(inner) for name, inner in value.items()}
        case list() | tuple():
            return list(map(for_bson, value))
        case datetime():
            return value
        case date():
            return value.isoformat()
        case timedelta():
            return value.total_seconds()
        case Decimal():
            try:
                return Decimal128(value)
            except DecimalException:
                raise ValueError("a Decimal has more than the 34 digits that BSON holds") from None
    return name_of(value)


def _as_key(name: Any) -> Any:
    return name.isoformat() if isinstance(name, date) else name_of(name)
