"""What an RQL query means. A comparison becomes one of the core's conditions, as in a filter."""

from collections.abc import Callable
from typing import Any

from busserver.core.errors import Invalid, Unsupported, quoted
from busserver.core.limits import KB, Limits, past_limit
from busserver.core.selection import conditions
from busserver.core.selection.conditions import Condition, Found, Test, any_value, negated
from busserver.core.steps import spend
from busserver.interfaces.nmos.model.shapes import RESOURCES

from .paths import reach
from .rql_syntax import Call, decoded, parse
from .rql_values import Special, parse_value

Lookup = Callable[[str, str], Any]  # from a queue and an id to that resource, or None

_COMPARISONS = {"eq": "$eq", "gt": "$gt", "ge": "$gte", "lt": "$lt", "le": "$lte"}
_OURS = ("and", "or", "not", *_COMPARISONS, "ne", "in", "out", "matches", "rel", "sub")
_TERMS_FACTOR = 8  # nmos-js makes a dozen terms of each of a receiver's constraint sets
_OTHERS = "select values sort limit contains excludes distinct aggregate first one count sum mean max min recurse"


class Rql:
    """A checked and compiled query on the resources in `queue`. A `Query` owns it."""

    def __init__(self, text: str, queue: str, lookup: Lookup, limits: Limits) -> None:
        self.related: set[str] = set()  # the queues that `rel` looks into
        self._lookup = lookup
        self._limits = limits
        self._terms = self._regex_size = 0
        try:
            if len(text) > limits.max_filter_size * KB:
                raise past_limit("max_filter_size", f"larger than {limits.max_filter_size} KB")
            self.test = self._test(parse(text), queue)
        except Invalid as error:
            raise error.reworded(f"query.rql: {error}") from None

    def _test(self, call: Call | str, queue: str) -> Test:
        match call:
            case Call("and" | "or" as name, [_, *_] as arguments):
                tests, combine = [self._test(each, queue) for each in arguments], all if name == "and" else any
                return _counted(lambda resource: combine(test(resource) for test in tests))
            case "null":  # nmos-js's word for no constraint
                return _counted(lambda resource: True)
            case Call("not", [argument]):
                test = self._test(argument, queue)
                return _counted(lambda resource: not test(resource))
            case Call(name, [field, *operands]) if name in _OURS and name not in ("and", "or", "not"):
                self._terms += 1
                if self._terms > (most := _TERMS_FACTOR * self._limits.max_filter_terms):
                    raise past_limit("max_filter_terms", f"more than {most} terms", f"{_TERMS_FACTOR} times")
                find, condition = _finder(field), self._condition(name, field, operands, queue)
                return _counted(lambda resource: condition(find(resource)))
            case Call(name, _) if name in _OURS:
                raise _wrong_arguments(name)
            case Call(name, _) if name in _OTHERS.split():
                raise Unsupported(f"query.rql: {name}() is not implemented; there are {', '.join(_OURS)}")
        shown = call.name + "(…)" if isinstance(call, Call) else call
        raise Invalid(f"{quoted(shown)} is not a call of {', '.join(_OURS)}")

    def _condition(self, name: str, field: Call | str, operands: list[Call | str], queue: str) -> Condition:
        match name, operands:
            case _, [str(word)] if name in _COMPARISONS:
                return any_value(_comparison(_COMPARISONS[name], parse_value(word)))
            case "ne", [str(word)]:
                return negated(any_value(_comparison("$eq", parse_value(word))))
            case "in", [Call("", words)]:
                return any_value(_membership(words))
            case "out", [Call("", words)]:
                return negated(any_value(_membership(words)))
            case "matches", [str(pattern)] | [str(pattern), "i"]:
                return self._matches(decoded(pattern.removeprefix("string:")), "i" if len(operands) > 1 else "")
            case "sub", [query]:
                test = self._test(query, queue)
                return any_value(lambda value: type(value) is dict and test(value))
            case "rel", [query] if isinstance(field, str):
                return self._relation(_queue_named_by(decoded(field), queue), query)
        raise _wrong_arguments(name)

    def _matches(self, pattern: str, options: str) -> Condition:
        try:
            regex = conditions.regex(pattern, options, self._limits.max_regex_size - self._regex_size)
        except Invalid as error:
            raise Invalid(str(error).replace("$regex", "matches", 1)) from None
        self._regex_size += regex.size
        return any_value(lambda value: type(value) is str and regex.found_in(value))

    def _relation(self, queue: str, query: Call | str) -> Condition:
        self.related.add(queue)
        test, lookup = self._test(query, queue), self._lookup
        return any_value(lambda id: type(id) is str and (other := lookup(queue, id)) is not None and test(other))


def _counted(test: Test) -> Test:
    def counted(resource: Any) -> bool:
        spend(1)
        return test(resource)

    return counted


def _wrong_arguments(name: str) -> Invalid:
    examples = {
        **dict.fromkeys(("and", "or", "not"), "eq(label,a)"),
        **dict.fromkeys(("in", "out"), "label,(a,b)"),
        "matches": "label,^a,i",
        "rel": "device_id,eq(label,a)",
        "sub": "components,eq(name,Y)",
    }
    example = f"{name}({examples.get(name, 'label,a')})"
    return Invalid(f"{name} has the wrong arguments; write it like {example}, and a comma in a value as %2C")


def _finder(field: Call | str) -> Callable[[Any], Found]:
    match field:
        case str() if field:
            path = decoded(field)
            return lambda resource: reach(resource, path)
        case Call("count", [str(word)]):
            path = decoded(word)
            return lambda resource: [(len(each), False) for each, _ in reach(resource, path) if type(each) is list]
    raise Invalid("the first argument names a field, such as label or count(channels)")


def _queue_named_by(path: str, own_queue: str) -> str:
    """`flow_id` names a flow, and a device's `senders` name senders."""
    key = path.rpartition(".")[2]
    queue = own_queue if key == "parents" else key.removesuffix("_id") + "s" if key.endswith("_id") else key
    if queue not in RESOURCES:
        raise Invalid(f"rel: {quoted(path)} is not a field that names a resource, such as device_id")
    return queue


def _comparison(name: str, operand: Any) -> Test:
    if not isinstance(operand, Special):
        return conditions.comparison(name, operand)
    compare = conditions.COMPARISONS[name]
    return lambda field: (value := operand.read(field)) is not None and bool(compare(value, operand.value))


def _membership(words: list[Call | str]) -> Test:
    values = [parse_value(word) for word in words if isinstance(word, str)]
    if len(values) < len(words):
        raise Invalid("in and out take a list of values, such as (a,b)")
    specials: dict[Callable[[Any], Any], set[Any]] = {}
    for each in values:
        if isinstance(each, Special):
            specials.setdefault(each.read, set()).add(each.value)
    is_plain_one = conditions.membership([each for each in values if not isinstance(each, Special)])
    return lambda field: is_plain_one(field) or any(read(field) in wanted for read, wanted in specials.items())
