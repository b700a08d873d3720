"""JSON in and out."""

import re
from typing import Any

import msgspec
from bson import Code, DBRef, MaxKey, MinKey, Regex, Timestamp
from bson.datetime_ms import DatetimeMS

from busserver.core.errors import Invalid, quoted
from busserver.core.limits import MAX_MESSAGE, Limits, past_limit
from busserver.core.times import DIGITS_AS_ZEROS, format_ms

from .census import check_containers
from .jsonpieces import has_many_members, load_in_pieces

_SURROGATE = re.compile(rb"\\u[dD][89a-fA-F]")
_NINETEEN_DIGITS = b"0" * 19
_AS_BRACKET, _ALL_BUT_OPENINGS_AND_LINE_ENDS = bytes.maketrans(b"{", b"["), bytes(set(range(256)) - set(b"[{\n"))


def _as_json(value: object) -> object:
    """The JSON form of a type that only BSON has."""
    match value:
        case int():
            return int(value)
        case bytes():
            return bytes(value)
        case DatetimeMS():
            try:
                return format_ms(int(value))
            except OverflowError:
                return int(value)
        case DBRef():
            return dict(value.as_doc())
        case Timestamp():
            return {"t": value.time, "i": value.inc}
        case Regex():
            return value.pattern
        case MinKey() | MaxKey():
            return None
        case Code():
            return "".join(value)
    text = str(value)  # an ObjectId, or a Decimal128, which a JSON number would round
    return None if text in ("NaN", "Infinity", "-Infinity") else text


# Binary becomes base64; NaN and the infinities become null.
_ENCODER = msgspec.json.Encoder(enc_hook=_as_json)
dump_json, dump_json_lines = _ENCODER.encode, _ENCODER.encode_lines
_ANY = msgspec.json.Decoder()


def load_json(text: bytes, decoder: "msgspec.json.Decoder[Any]" = _ANY) -> Any:
    """The value of UTF-8 JSON text."""
    try:
        if not has_many_members(text):
            return decoder.decode(text)
        msgspec.json.decode(text, type=msgspec.Raw)  # it raises unless the text is well formed
        return load_in_pieces(text, decoder.decode)
    except RecursionError:
        raise past_limit("max_nesting", "the JSON is nested too deeply") from None
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise Invalid(f"invalid JSON: {_cause(text, str(error))}") from None


def load_body(text: bytes, limits: Limits) -> Any:
    """The same, for text that may be large."""
    check_containers(text, limits.most_containers)
    return load_json(text)


def is_well_formed(text: bytes) -> bool:
    """Without making its values."""
    try:
        msgspec.json.decode(text, type=msgspec.Raw)
    except (msgspec.DecodeError, RecursionError):
        return False
    return True


def _cause(text: bytes, reason: str) -> str:
    if not text.strip():
        return "it is empty"
    reason = reason.removeprefix("JSON is malformed: ")
    if found := re.search(r"\(byte (\d+)\)", reason):
        at = int(found[1])
        if text.startswith((b"NaN", b"Infinity"), at):
            return f"JSON has no NaN or Infinity (byte {at}); send null, or use BSON"
    elif "truncated" in reason and _SURROGATE.search(text[-24:]):
        return "a string ends in half of a surrogate pair"
    return reason if reason.isprintable() and len(reason) < 120 else quoted(reason, 120)


# These three look only at JSON's bytes, which is quick. After False, the values need not be visited.


def may_not_fit_bson(text: bytes) -> bool:
    """BSON has no key with a NUL, which JSON must escape, and no integer beyond 64 bits, which takes 19 digits."""
    return (b"\\" in text and b"\\u0000" in text) or _NINETEEN_DIGITS in text.translate(DIGITS_AS_ZEROS)


def may_be_too_deep(lines: bytes, max_nesting: int) -> bool:
    """Of compact JSON, a value a line. None is nested deeper than it has opening brackets."""
    openings = lines.translate(_AS_BRACKET, _ALL_BUT_OPENINGS_AND_LINE_ENDS)
    return len(openings) > max_nesting and b"[" * (max_nesting + 1) in openings


def may_be_too_large(text: bytes) -> bool:
    """BSON is less than eight times as large as compact JSON. An array of zeros comes closest."""
    return len(text) > MAX_MESSAGE // 8


def check_value(value: object, max_nesting: int) -> None:
    """Refuse what BSON or a store could not hold. `value` itself is the first level."""
    level = [value]
    for depth in range(max_nesting + 1):
        below: list[object] = []
        for item in level:
            if isinstance(item, dict | list):
                if depth == max_nesting:
                    raise past_limit("max_nesting", f"nested more than {max_nesting} levels deep")
                if isinstance(item, dict) and "\0" in "".join(item):
                    raise Invalid("a key holds a NUL character")
                below.extend(item.values() if isinstance(item, dict) else item)
            elif isinstance(item, int) and not -(2**63) <= item < 2**63:
                raise Invalid(f"the integer {quoted(item)} does not fit in 64 bits")
        if not below:
            return
        level = below


def has_more_values(value: object, most: int) -> bool:
    """At any depth. It takes no longer than `most` allows."""
    unvisited = [value]
    while unvisited:
        value = unvisited.pop()
        if isinstance(value, dict | list):
            if (most := most - len(value)) < 0:
                return True
            unvisited += value.values() if isinstance(value, dict) else value
    return False


def whole_number(field: str, value: object, lowest: int, highest: int) -> int:
    """`30.0` serves where an integer is wanted."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if not isinstance(value, int) or isinstance(value, bool):
        raise Invalid(f"{field}: expected an integer, not {quoted(value)}")
    if not lowest <= value <= highest:
        raise Invalid(f"{field}: {quoted(int(value))} is outside {lowest} to {highest}")
    return int(value)
