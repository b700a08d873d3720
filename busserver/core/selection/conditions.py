"""The conditions that a filter puts on one field, with the meaning that MongoDB gives them."""

import operator
import re
from collections.abc import Callable
from functools import partial
from typing import Any

import bson

from busserver.core.errors import Invalid, quoted
from busserver.core.limits import past_limit
from busserver.core.messages.jsonio import whole_number
from busserver.core.regexes import Regex, TooComplex, least_size
from busserver.core.steps import spend

from .ordering import HIGHEST, LOWEST, NAN, sort_key

MISSING: Any = object()

# What a path leads to: a value, and whether an array there also stands for each of its elements.
Found = list[tuple[Any, bool]]
Condition = Callable[[Found], bool]
Test = Callable[[Any], bool]

COMPARISONS: dict[str, Callable[[Any, Any], bool]] = {
    "$eq": operator.eq,
    "$gt": operator.gt,
    "$gte": operator.ge,
    "$lt": operator.lt,
    "$lte": operator.le,
}
_NUMBERS = (int, float, bson.Int64)
_REGEX_FLAGS = {"i": re.IGNORECASE, "m": re.MULTILINE, "s": re.DOTALL, "x": re.VERBOSE}
_REGEX_TOKEN = r"\\Q.*?(?:\\E|\Z)|\\.|\[\^?\]?(?:\[:\w+:\]|\\.|[^\]])*+\]?|\$"


def follow(value: Any, path: list[str]) -> Found:
    """Everything that a dotted path reaches in a document. It fans out at each array."""
    for depth, name in enumerate(path):
        if type(value) is dict:
            value = value.get(name, MISSING)
        elif type(value) is list:
            return _through_array(value, path[depth:])
        else:
            return [(MISSING, False)]
    return [(value, True)]


def _through_array(array: list[Any], path: list[str]) -> Found:
    spend(len(array))
    found: Found = []
    position = int(path[0]) if path[0].isascii() and path[0].isdigit() and len(path[0]) < 10 else None
    for index, element in enumerate(array):
        if isinstance(element, dict):
            found += follow(element, path)
        if index == position and str(index) == path[0]:
            if len(path) == 1:
                found.append((element, False))
            elif isinstance(element, dict | list):
                found += follow(element, path[1:])
    return found


def any_value(test: Test) -> Condition:
    return partial(_any_value, test)


def _any_value(test: Test, found: Found) -> bool:
    if len(found) > 1:
        spend(len(found))
    for value, spread in found:  # noqa: SIM110 (a generator is slower)
        if test(value) or (spread and type(value) is list and any_element(test, value)):
            return True
    return False


def at_path(path: list[str], condition: Condition) -> Test:
    """The test of a document. Most paths meet no array, and so lead to one value."""
    test: Test | None = condition.args[0] if isinstance(condition, partial) and condition.func is _any_value else None

    def matches(document: Any) -> bool:
        value = document
        for name in path:
            if type(value) is not dict:
                return condition(follow(document, path))
            value = value.get(name, MISSING)
        return condition([(value, True)]) if test is None or type(value) is list else test(value)

    return matches


def any_element(test: Test, array: list[Any], steps_each: int = 1) -> bool:
    spend(len(array) * steps_each)
    return any(map(test, array))


def any_array(test: Test) -> Condition:
    return lambda found: any_element(lambda each: type(each[0]) is list and test(each[0]), found)


def negated(condition: Condition) -> Condition:
    return lambda found: not condition(found)


def all_of(conditions: list[Condition]) -> Condition:
    if len(conditions) == 1:
        return conditions[0]
    return lambda found: all(condition(found) for condition in conditions)


def comparison(name: str, operand: Any) -> Test:
    compare, wanted = COMPARISONS[name], sort_key(operand)
    nested = isinstance(operand, dict | list | bson.DBRef) or wanted[0] in (LOWEST, HIGHEST)
    # These compare in Python as they do in MongoDB, and are nearly all that filters meet.
    direct = (str,) if type(operand) is str else _NUMBERS if type(operand) in _NUMBERS and wanted != NAN else ()

    def test(value: Any) -> bool:
        if type(value) in direct:
            return compare(value, operand)
        if not nested and isinstance(value, dict | list):
            return False
        key = sort_key(None if value is MISSING else value)
        if key[0] != wanted[0]:
            return wanted[0] in (LOWEST, HIGHEST) and compare(key, wanted)
        if (key == NAN) != (wanted == NAN):
            return False
        return compare(key, wanted)

    return test


def membership(operands: list[Any]) -> Test:
    keys = {sort_key(operand) for operand in operands}
    return lambda value: sort_key(None if value is MISSING else value) in keys


def size(operand: Any) -> Condition:
    length = whole_number("$size", operand, 0, 2**31 - 1)
    return any_array(lambda array: len(array) == length)


def exists(operand: Any) -> Condition:
    present = any_value(lambda value: value is not MISSING)
    return negated(present) if sort_key(operand) in map(sort_key, (None, False, 0)) else present


def regex(pattern: Any, options: Any, max_size: int) -> Regex:
    if not isinstance(options, str) or not set(options) <= set("imsxu"):
        raise Invalid(f"$options: expected letters from 'imsx', not {quoted(options)}")
    if isinstance(pattern, bson.Regex):
        options += "".join(letter for letter, flag in _REGEX_FLAGS.items() if pattern.flags & flag)
        pattern = pattern.pattern
    if type(pattern) is not str:
        raise Invalid(f"$regex: expected a string, not {quoted(pattern)}")
    source = _for_re2(pattern, options)
    try:
        return Regex(source, max_size, least_size(source))
    except TooComplex:
        raise past_limit("max_regex_size", "$regex: the expressions are too complex") from None
    except Invalid as error:
        raise error.reworded(f"$regex: {error}") from None


def _for_re2(pattern: str, options: str) -> str:
    """RE2 has no `x` option, and unlike PCRE its `$` does not match before a final newline."""
    multiline = "m" in options or re.search(r"\(\?[a-z]{0,4}m", pattern)

    def translate(token: re.Match[str]) -> str:
        if token[0] == "$":
            return "$" if multiline else r"(?:\n?\z)"
        return token[0] if token[0][0] in "\\[" else ""

    tokens = _REGEX_TOKEN + (r"|\s|#[^\n]*" if "x" in options else "")
    flags = "".join(f"(?{letter})" for letter in "ims" if letter in options)
    return flags + re.sub(tokens, translate, pattern, flags=re.DOTALL | re.ASCII)
