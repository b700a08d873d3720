"""A route is declared once, on its handler: its `path`, and `@operation` on each method.

    class Pub(Upload):
        path = "/{bus}/pub/{queue}[/{topic}]"

        @operation("publish", "Publishes the body", Need.WRITE, answers, query={"stream": flag("…")})
        async def post(self, queue, topic): ...

The router's pattern, the check of the grant, the handler's `query`, `/openapi.json` and the manual's table of routes
all come from that.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import Enum
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

from busserver.core.errors import Invalid, quoted
from busserver.core.messages.jsonio import whole_number
from busserver.core.times import parse_duration
from busserver.site.options import INT64, parse_boolean

from .schemas import JSON, Schema, text, whole

Method = TypeVar("Method", bound=Callable[..., Any])

PATH_PARTS = {
    "bus": text("A set of queues", pattern="^[A-Za-z0-9_][A-Za-z0-9_-]{0,59}$", examples=["demo"]),
    "queue": text("A queue's name", minLength=1, maxLength=120, examples=["quakes"]),
    "queues": text("Up to 1,000 queues, with commas between them", minLength=1, examples=["quakes,picks"]),
    "topic": text("It may hold /", minLength=1, maxLength=256, examples=["chile"]),
    "group": text("A work group's name", minLength=1, maxLength=120, examples=["resizers"]),
    "sid": text("From /open", minLength=1),
    "seq": whole("Of the last message that was received, or -1", minimum=-1),
}
# Existing clients add "/open" to a bus's URL that may end in a slash.
_PATTERNS = {"{bus}": "(?P<bus>[^/]+)/*", "{topic}": "(?P<topic>.*)", "[": "(?:", "]": ")?", ".": r"\."}
_is_integer = re.compile(r"\s*-?[0-9]{1,19}\s*").fullmatch


class Need(Enum):
    """What a caller must have to use a route. The value is how the manual says it."""

    NOTHING = "nothing"  # or the route asks for credentials in its own way
    ANY_GRANT = "any grant"
    BUS_GRANT = "a grant in the bus"  # and `Bus` checks each queue that the request comes to
    READ = "`read`"  # these three are on the queue in the path
    WRITE = "`write`"
    WORK = "`work`"
    ADMIN = "an admin"


class Answer(NamedTuple):
    """What one status means. The schema of NDJSON is that of each line, and BSON has none."""

    description: str
    bodies: Mapping[str, Schema] = {}  # by media type


DONE = {204: Answer("Done")}


def json_answer(description: str, schema: Schema) -> dict[int, Answer]:
    return {200: Answer(description, {JSON: schema})}


@dataclass(frozen=True)
class Operation:
    """One method of one route. It is used as the decorator `operation`."""

    ids: str  # for OpenAPI. A path with an optional part has two: without it, and with it.
    summary: str
    needs: Need
    answers: Mapping[int, Answer]  # any request may also be refused
    query: Mapping[str, Schema] = field(default_factory=dict)
    headers: Mapping[str, Schema] = field(default_factory=dict)
    body: Mapping[str, Schema] = field(default_factory=dict)  # by media type
    # Otherwise an unknown parameter is refused, because one that is misspelt would silently do nothing.
    ignores_unknown: bool = False

    def __call__(self, method: Method) -> Method:
        method.__dict__["operation"] = self
        return method

    @cached_property
    def _defaults(self) -> dict[str, Any]:
        return {name: schema["default"] for name, schema in self.query.items() if "default" in schema}

    def parse_query(self, arguments: Mapping[str, list[bytes]]) -> dict[str, Any]:
        """Each parameter that is given or has a default, as the type of its schema. A number is a duration."""
        found = self._defaults.copy()
        for name, values in arguments.items():
            if name in self.query:
                given = only_value(name, values[-1:] if self.ignores_unknown else values)
                found[name] = _parsed(name, given, self.query[name])
            elif not self.ignores_unknown:
                raise Invalid(f"unknown parameter {quoted(name)}; this route takes {', '.join(self.query) or 'none'}")
        return found


operation = Operation


def only_value(name: str, values: list[bytes]) -> str:
    if len(values) > 1:
        raise Invalid(f"{name}: given more than once")
    try:
        return values[0].decode()
    except UnicodeDecodeError:
        raise Invalid(f"{name}: not valid UTF-8") from None


def _parsed(name: str, given: str, schema: Schema) -> Any:
    match schema["type"]:
        case "boolean":
            return parse_boolean(name, given)
        case "integer":
            value = int(given) if _is_integer(given) else given
            return whole_number(name, value, schema.get("minimum", -INT64), schema.get("maximum", INT64))
        case "number":
            return seconds_within(name, given, schema)
    if "enum" in schema and given not in schema["enum"]:
        raise Invalid(f"{name}: expected {' or '.join(schema['enum'])}, not {quoted(given)}")
    return given


def seconds_within(name: str, value: object, schema: Schema) -> float:
    """From a number of them, or from text like `5m`."""
    seconds = parse_duration(name, value)
    if seconds > schema.get("maximum", seconds):
        raise Invalid(f"{name}: at most {schema['maximum']} seconds")
    if "exclusiveMinimum" in schema and seconds < 0.001:
        raise Invalid(f"{name}: must be more than zero")
    return seconds


def pattern_of(path: str) -> str:
    """The regular expression for a declared path, in which `[…]` is optional. A final slash is allowed."""

    def replacement(found: re.Match[str]) -> str:
        return _PATTERNS.get(found[0]) or f"(?P<{found[1]}>[^/]+)"

    return re.sub(r"{(\w+)}|[][.]", replacement, path) + "/?"


def spellings_of(path: str) -> list[str]:
    """Without its optional part, and with it."""
    return list(dict.fromkeys([re.sub(r"\[.*\]", "", path), re.sub(r"[][]", "", path)]))
