"""MongoDB-style filters.

mongoquery evaluates the logical operators. Its conditions on fields differ from MongoDB's, and it
calls methods by names that the user gives. So a filter is compiled first: each operator is checked
against a fixed list, and each field's condition becomes a function from `conditions`.
"""

import re
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import bson
import mongoquery
import msgspec

from busserver.core.errors import Invalid, Refusal, quoted
from busserver.core.limits import KB, Limits, past_limit
from busserver.core.messages.jsonio import check_value, has_more_values
from busserver.core.messages.message import Message
from busserver.core.steps import spend
from busserver.core.times import parse_time

from . import conditions
from .conditions import Condition, Test, all_of, any_array, any_element, any_value, negated
from .projection import json_projection

_LOGICAL = ("$and", "$or", "$nor")
_TIME_FIELDS = ("starttime", "endtime")
_TAKE_VALUES = (*conditions.COMPARISONS, "$ne", "$in", "$nin", "$all", "$not")
_MOST_PROJECTED = 16  # paths
_DECODED_IN_A_STEP = 32  # bytes
# msgspec matches a key by its bytes, and can miss one that is not ASCII, or that JSON has to escape.
_is_simple_path = re.compile(r"[\w .:/#@-]*", re.ASCII).fullmatch


class _Query(mongoquery.Query):  # type: ignore[misc]
    """mongoquery's logical operators, over conditions that are already compiled."""

    def _match(self, condition: dict[str, Any], entry: Any) -> bool:
        for name, operand in condition.items():
            if not (operand(entry) if callable(operand) else self._process_condition(name, operand, entry)):
                return False
        return True


class Filter:
    """A checked and compiled filter. `match` takes a decoded message. A selector owns it."""

    def __init__(self, source: object, limits: Limits) -> None:
        self._max_terms = limits.max_filter_terms
        self._max_regex_size = limits.max_regex_size
        self._depth = 0  # how many `$elemMatch` are around the part that is being compiled
        self.terms = self.regex_size = 0
        self.parts = 0  # its terms, and the logical operators above them
        try:
            if not isinstance(source, dict):
                raise Invalid(f"expected an object, not {quoted(source)}")
            if has_more_values(source, limits.max_filter_size * KB):  # before any work in proportion to them
                raise _too_large(limits)
            check_value(source, limits.max_nesting)
            self.source = source
            self.key = bson.encode({"filter": source})
            if len(self.key) > limits.max_filter_size * KB:
                raise _too_large(limits)
            self.match = self._test(source)
        except Invalid as error:
            raise error.reworded(f"filter: {error}") from None
        except UnicodeEncodeError as error:
            raise Invalid(f"filter: {error}") from None

    def select(self, messages: list[Message]) -> list[Message]:
        spend(len(messages) * self.parts + sum([len(each.body) for each in messages]) // _DECODED_IN_A_STEP)
        matches, decode = self.match, self._decode_json
        return [each for each in messages if matches(each.document() if each.is_bson else decode(each.body))]

    @cached_property
    def _decode_json(self) -> Callable[[bytes], dict[str, Any]]:
        names = list(_field_names(self.source))
        if len(names) > _MOST_PROJECTED or not all(map(_is_simple_path, names)):
            return msgspec.json.decode
        return json_projection([name.split(".") for name in names])

    def _test(self, source: Any) -> Test:
        clauses = self._clauses(source)
        operands = list(clauses.values())
        test: Test = operands[0] if len(operands) == 1 and callable(operands[0]) else _Query(clauses).match
        return test

    def _count_term(self) -> None:
        self.terms += 1
        self.parts += 1
        if self.terms > self._max_terms:
            raise past_limit("max_filter_terms", f"more than {self._max_terms} terms")

    def _clauses(self, source: Any) -> dict[str, Any]:
        if not isinstance(source, dict):
            raise Invalid(f"a logical operator takes objects, not {quoted(source)}")
        if not source:
            self._count_term()
        return {name: self._clause(name, operand) for name, operand in source.items()}

    def _clause(self, name: str, operand: Any) -> Any:
        self.parts += name.startswith("$")
        if name in _LOGICAL:
            if not isinstance(operand, list) or not operand:
                raise Invalid(f"{name} takes an array that is not empty")
            return [self._clauses(each) for each in operand]
        if name == "$not":
            return self._clauses(operand)
        if name.startswith("$"):
            raise Invalid(f"the operator {quoted(name)} is not supported here")
        if name in _TIME_FIELDS and not self._depth:
            operand = _with_canonical_times(operand)
        return conditions.at_path(name.split("."), self._condition(operand))

    def _condition(self, operand: Any) -> Condition:
        if _has_operators(operand):
            return self._operators(operand)
        return self._operator("$regex" if isinstance(operand, bson.Regex) else "$eq", operand)

    def _operators(self, source: dict[str, Any]) -> Condition:
        if "$options" in source and "$regex" not in source:
            raise Invalid("$options needs a $regex")
        options = source.get("$options", "")
        return all_of(
            [self._operator(name, operand, options) for name, operand in source.items() if name != "$options"]
        )

    def _operator(self, name: str, operand: Any, options: Any = "") -> Condition:
        self._count_term()
        if name in ("$in", "$nin", "$all") and not isinstance(operand, list):
            raise Invalid(f"{name} takes an array, not {quoted(operand)}")
        match name:
            case _ if name in conditions.COMPARISONS:
                return any_value(conditions.comparison(name, operand))
            case "$ne":
                return negated(any_value(conditions.comparison("$eq", operand)))
            case "$in":
                return self._in(operand)
            case "$nin":
                return negated(self._in(operand))
            case "$exists":
                return conditions.exists(operand)
            case "$regex":
                return self._regex(operand, options)
            case "$size":
                return conditions.size(operand)
            case "$all":
                return self._all(operand)
            case "$elemMatch":
                return self._element_match(operand)
            case "$not" if _has_operators(operand) or isinstance(operand, bson.Regex):
                return negated(self._condition(operand))
            case "$not":
                raise Invalid("$not on a field takes operators or a regular expression")
        raise Invalid(f"the operator {quoted(name)} is not supported here")

    def _regex(self, pattern: Any, options: Any) -> Condition:
        regex = conditions.regex(pattern, options, self._max_regex_size - self.regex_size)
        self.regex_size += regex.size
        return any_value(lambda value: type(value) is str and regex.found_in(value))

    def _element_match(self, source: Any) -> Condition:
        parts_before = self.parts
        self._depth += 1
        test = self._element_test(source)
        self._depth -= 1
        steps_each = self.parts - parts_before
        return any_array(lambda array: any_element(test, array, steps_each))

    def _in(self, operands: list[Any]) -> Condition:
        if any(map(_has_operators, operands)):
            raise Invalid("$in and $nin take values, not operators")
        choices = [self._condition(each) for each in operands if isinstance(each, bson.Regex)]
        choices.append(any_value(conditions.membership(operands)))
        return lambda found: any(choice(found) for choice in choices)

    def _all(self, operands: list[Any]) -> Condition:
        if any(map(_has_operators, operands)) and not all(
            isinstance(each, dict) and list(each) == ["$elemMatch"] for each in operands
        ):
            raise Invalid("$all takes either values or $elemMatch objects")
        return all_of([self._condition(each) for each in operands]) if operands else lambda found: False

    def _element_test(self, source: Any) -> Test:
        if not isinstance(source, dict):
            raise Invalid(f"$elemMatch takes an object, not {quoted(source)}")
        if _has_operators(source) and next(iter(source)) not in _LOGICAL:
            condition = self._operators(source)
            return lambda element: condition([(element, False)])
        query = _Query(self._clauses(source))

        def test(element: Any) -> bool:
            if isinstance(element, list):  # MongoDB reads it as an object whose keys are its indexes
                spend(len(element))
                element = {str(index): value for index, value in enumerate(element)}
            return isinstance(element, dict) and query.match(element)

        return test


def _field_names(source: dict[str, Any]) -> Iterator[str]:
    """The dotted paths that a checked filter looks at."""
    for name, operand in source.items():
        if name in _LOGICAL or name == "$not":
            for each in operand if isinstance(operand, list) else [operand]:
                yield from _field_names(each)
        else:
            yield name


def _with_canonical_times(operand: Any) -> Any:
    """A message's times are strings of one form, so an operand in that form compares with them as a time."""
    if isinstance(operand, dict):
        return {name: _with_canonical_times(each) if name in _TAKE_VALUES else each for name, each in operand.items()}
    if isinstance(operand, list):
        return list(map(_with_canonical_times, operand))
    try:
        return parse_time("operand", operand)
    except Invalid:
        return operand


def _too_large(limits: Limits) -> Refusal:
    return past_limit("max_filter_size", f"larger than {limits.max_filter_size} KB")


def _has_operators(operand: Any) -> bool:
    return isinstance(operand, dict) and next(iter(operand), "").startswith("$")
