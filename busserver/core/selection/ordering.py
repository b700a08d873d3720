"""MongoDB's order of values: first by kind, then within the kind."""

from typing import Any

from bson import Binary, Code, DBRef, Decimal128, MaxKey, MinKey, ObjectId, Regex, Timestamp
from bson.datetime_ms import DatetimeMS

from busserver.core.steps import spend

Key = tuple[Any, ...]

LOWEST, NULL, NUMBER, STRING, OBJECT, ARRAY, BINARY, OBJECT_ID, BOOLEAN, DATE, TIMESTAMP, REGEX, CODE, HIGHEST = range(
    14
)
NAN = (NUMBER,)  # equal to itself, and below every number


def sort_key(value: object) -> Key:
    """Keys are hashable, and are equal or ordered exactly as MongoDB finds their values."""
    match value:
        case None:
            return (NULL,)
        case bool():
            return (BOOLEAN, value)
        case int() | float():
            return (NUMBER, value) if value == value else NAN
        case Code():
            return (CODE, "".join(value), sort_key(value.scope))
        case str():
            return (STRING, value)
        case dict():
            spend(len(value))
            keys = map(sort_key, value.values())
            return (OBJECT, *((key[0], name, key) for name, key in zip(value, keys, strict=True)))
        case list():
            spend(len(value))
            return (ARRAY, *map(sort_key, value))
        case bytes():
            return (BINARY, len(value), value.subtype if isinstance(value, Binary) else 0, bytes(value))
        case DatetimeMS():
            return (DATE, int(value))
        case Decimal128():
            number = value.to_decimal()
            return NAN if number.is_nan() else (NUMBER, number)
        case ObjectId():
            return (OBJECT_ID, value.binary)
        case Timestamp():
            return (TIMESTAMP, value.time, value.inc)
        case Regex():
            return (REGEX, value.pattern, value.flags)
        case DBRef():
            return sort_key(dict(value.as_doc()))
        case MinKey():
            return (LOWEST,)
        case MaxKey():
            return (HIGHEST,)
    raise TypeError(f"not a BSON value: {type(value)}")
