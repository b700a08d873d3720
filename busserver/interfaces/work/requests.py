"""Reading what workers send: names, settings, numbers and leases."""

from contextlib import suppress
from functools import lru_cache
from typing import Any

from busserver.core.errors import Invalid, quoted
from busserver.core.limits import MAX_SEQ, Limits
from busserver.core.messages.jsonio import dump_json, load_json, whole_number
from busserver.core.messages.jsonstream import JsonValues
from busserver.core.messages.text import to_utf8
from busserver.core.names import ANNOUNCEMENT, check_queue, check_text
from busserver.site.options import boolean, integer, parse_selector
from busserver.web.declaring import seconds_within
from busserver.web.schemas import Schema, number

from .state import GroupSettings, Lease

LEASE = number("Seconds until a job comes again", exclusiveMinimum=0, maximum=12 * 3600, default=60)
DELAY = number("Seconds before the jobs come again", minimum=0, maximum=12 * 3600, default=0)
_ATTEMPTS, _MOST_ATTEMPTS = 5, 1_000_000


@lru_cache(1024)
def check_names(queue: str, group: str) -> None:
    if check_queue(queue) == ANNOUNCEMENT:
        raise Invalid(f"queue: {ANNOUNCEMENT} cannot have work groups")
    if "/" in check_text("group", group, 120):
        raise Invalid(f"group: {quoted(group)} may not hold /")


def values_in(body: bytes, charset: str | None) -> list[Any]:
    """A JSON value, an array of them, or one on each line."""
    with suppress(Invalid):  # it is usually one value, and this is quicker
        value = load_json(to_utf8(body, charset))
        return value if isinstance(value, list) else [value]
    try:
        return list(JsonValues(spread=True).feed(to_utf8(body, charset).decode(), final=True))
    except Invalid as error:
        raise error.reworded(f"body: {error}") from None


def default_settings(queue: str) -> GroupSettings:
    return GroupSettings(None, None, None, _ATTEMPTS, False, f"{queue}.dead")


def parse_settings(queue: str, values: list[Any], limits: Limits) -> GroupSettings:
    fields = values[0] if values else {}
    if len(values) > 1 or not isinstance(fields, dict):
        raise Invalid('body: expected one object, such as {"attempts": 3}')
    if unknown := fields.keys() - set(GroupSettings.__struct_fields__):
        raise Invalid(f"unknown field {quoted(min(unknown))}; a group has {', '.join(GroupSettings.__struct_fields__)}")
    parse_selector(fields, limits)
    dead = default_settings(queue).dead if fields.get("dead") is None else fields["dead"]
    try:
        if check_queue(dead) in (queue, ANNOUNCEMENT):
            raise Invalid(f"it cannot be {quoted(dead)} itself")
    except Invalid as error:
        raise error.reworded(f"dead: {str(error).removeprefix('queue: ')}") from None
    return GroupSettings(
        integer(fields, "seq", -MAX_SEQ, MAX_SEQ),
        fields.get("topics") or None,
        dump_json(fields["filter"]).decode() if fields.get("filter") else None,
        integer(fields, "attempts", 1, _MOST_ATTEMPTS) or _ATTEMPTS,
        boolean(fields, "ordered"),
        dead,
    )


def parse_numbers(values: list[Any]) -> list[int]:
    """A job as `take` gave it will do for its number."""
    return [whole_number("seq", each.get("seq") if isinstance(each, dict) else each, 0, MAX_SEQ) for each in values]


def parse_leases(values: list[Any], name: str, schema: Schema, common: float) -> list[Lease]:
    """`name` is "lease" or "delay", which may be in each object, and is otherwise `common`, from the URL."""
    leases = []
    for each in values:
        if not isinstance(each, dict):
            raise Invalid(f'attempt: name each job as in {{"seq": 3, "attempt": 1}}, not as {quoted(each)}')
        if "_attempt" in each:  # as `take` gave it
            each = {"seq": each.get("seq"), "attempt": each["_attempt"]}
        if unknown := each.keys() - {"seq", "attempt", name}:
            raise Invalid(f"unknown field {quoted(min(unknown))}; a job here has seq, attempt and {name}")
        seq = whole_number("seq", each.get("seq"), 0, MAX_SEQ)
        attempt = whole_number("attempt", each.get("attempt"), 1, _MOST_ATTEMPTS)
        seconds = seconds_within(name, each[name], schema) if name in each else common
        leases.append(Lease(seq, attempt, round(seconds * 1000)))
    return leases
