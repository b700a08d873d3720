"""Checking a value against a shape, with an error that names the field.

One call of msgspec holds the event loop even from a thread. So a large value is checked a slice at a time.
"""

import re
from collections.abc import Callable
from typing import Annotated, Any, TypeVar, get_args, get_origin

import msgspec

from busserver.core.errors import Invalid, quoted
from busserver.core.messages.jsonio import has_more_values
from busserver.core.publishing.checking import SMALL_BODY
from busserver.core.tasks import slices
from busserver.core.threads import in_thread

T = TypeVar("T")

_AT_ONCE = 2000  # values


async def aside_if_large(size: int, work: Callable[[], T]) -> T:
    """Work on `size` bytes of JSON, in a thread if that is much."""
    return work() if size <= SMALL_BODY else await in_thread(work)


def shaped(what: str, value: object, kind: Any, first_index: int = 0) -> Any:
    """`value` as a `kind`. If it is a slice of a list, `first_index` is where it begins."""
    try:
        return msgspec.convert(value, kind)
    except msgspec.ValidationError as error:
        cause, _, place = str(error).partition(" - at `$")
        cause = cause if cause.isprintable() and len(cause) < 200 else quoted(cause, 200)
        place = re.sub(r"^\[(\d+)", lambda index: f"[{int(index[1]) + first_index}", place)
        raise Invalid(f"{what}{place.removesuffix('`')}: {cause[0].lower()}{cause[1:]}") from None


def check_as(what: str, value: object, kind: Any) -> None:
    """For a value of any size."""
    shaped(what, _unchecked_rest(what, value, kind), kind)


def _unchecked_rest(what: str, value: Any, kind: Any) -> Any:
    """Checks the large lists and objects within the value, and returns it with those cut short."""
    if not has_more_values(value, _AT_ONCE):
        return value
    origin = get_origin(kind) or kind
    if origin is Annotated:
        return _unchecked_rest(what, value, get_args(kind)[0])
    if origin is list and isinstance(value, list):
        for start in range(0, len(value), _AT_ONCE):
            shaped(what, value[start : start + _AT_ONCE], kind, start)
        return value[:1]
    if origin is dict and isinstance(value, dict):
        for some in slices(value.items(), _AT_ONCE):
            shaped(what, dict(some), kind)
        return {}
    if hasattr(origin, "__struct_fields__") and isinstance(value, dict):
        fields = [each for each in msgspec.structs.fields(kind) if each.name in value]
        known = {each.name: _unchecked_rest(f"{what}.{each.name}", value[each.name], each.type) for each in fields}
        return dict(next(slices(value.items(), _AT_ONCE))) | known  # with some other keys, for a shape that allows none
    return value
