"""RQL's values. Beside JSON's, there are types that a resource spells in its own way, as nmos-cpp has them."""

import math
import re
from collections.abc import Callable
from fractions import Fraction
from typing import Any, NamedTuple

from busserver.core.errors import Invalid, quoted
from busserver.core.steps import spend

from .rql_syntax import decoded

_CONSTANTS = {"true": True, "false": False, "null": None}
_is_number = re.compile(r"-?(0|[1-9][0-9]{0,30})(\.[0-9]+)?([eE][+-]?[0-9]+)?").fullmatch
_is_rational = re.compile(r"(-?[0-9]{1,20})(?:/(0*[1-9][0-9]{0,19}))?").fullmatch
_is_timestamp = re.compile(r"([0-9]{1,20}):([0-9]{1,20})").fullmatch
# From how many times a colour component is narrower and lower than the first, to SDP's name for that.
_SUBSAMPLING = {(1, 1): "4:4:4", (2, 1): "4:2:2", (2, 2): "4:2:0", (4, 1): "4:1:1"}
_COLOURS = {"YCbCr": ("Y", "Cb", "Cr"), "ICtCp": ("I", "Ct", "Cp")}


class Special(NamedTuple):
    """A value that is compared with what `read` makes of a field. That is None if the field is not of its type."""

    value: Any
    read: Callable[[Any], Any]


def parse_value(word: str) -> Any:
    """A JSON value or a `Special`. What is before a colon is a type only if it names one, so a URN is a string."""
    kind, colon, rest = word.partition(":")
    text = decoded(rest)
    match colon and kind:
        case "string":
            return text
        case "number" if _is_number(text):
            return _number(text)
        case "boolean" if text in ("true", "false"):
            return text == "true"
        case "rational" if parts := _is_rational(text):
            return Special(Fraction(int(parts[1]), int(parts[2] or 1)), _rational)
        case "version" if _timestamp(text):
            return Special(_timestamp(text), _timestamp)
        case "sampling":
            return Special(text, _sampling)
        case "number" | "boolean" | "rational" | "version":
            raise Invalid(f"{quoted(text)} is not a {kind}")
    text = decoded(word)
    return _number(text) if _is_number(text) else _CONSTANTS.get(text, text)


def _number(text: str) -> int | float:
    if text.removeprefix("-").isdigit():
        return int(text)
    if not math.isfinite(float(text)):
        raise Invalid(f"the number {quoted(text)} is too large; for a string, write string: before it")
    return float(text)


def _rational(field: Any) -> Fraction | None:
    if isinstance(field, dict):
        numerator, denominator = field.get("numerator"), field.get("denominator", 1)
        if type(numerator) is int and type(denominator) is int and denominator:
            return Fraction(numerator, denominator)
    return None


def _timestamp(field: Any) -> tuple[int, int] | None:
    parts = _is_timestamp(field) if isinstance(field, str) else None
    return (int(parts[1]), int(parts[2])) if parts else None


def _sampling(field: Any) -> str | None:
    """What a video flow's `components` amount to, such as `YCbCr-4:2:2`."""
    if not isinstance(field, list):
        return None
    spend(len(field))
    sizes = {}
    for component in field:
        match component:
            case {"name": str(name), "width": int(width), "height": int(height)} if width and height:
                sizes[name] = (width, height)
    if {"R", "G", "B"} <= sizes.keys():
        return "RGBA" if "A" in sizes else "RGB"
    for name, (first, second, third) in _COLOURS.items():
        if {first, second, third} <= sizes.keys() and sizes[second] == sizes[third]:
            ratios = (round(sizes[first][0] / sizes[second][0]), round(sizes[first][1] / sizes[second][1]))
            return f"{name}-{_SUBSAMPLING[ratios]}" if ratios in _SUBSAMPLING else None
    return None
