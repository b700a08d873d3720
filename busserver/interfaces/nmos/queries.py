"""Basic queries: each parameter is a dotted path into a resource, and a value that must be there."""

import re
from collections.abc import Mapping
from typing import Any

from busserver.core.errors import Invalid, Unsupported, quoted
from busserver.core.messages.jsonio import dump_json

_MOST_TERMS = 100


def _text(value: object) -> str:
    return value if isinstance(value, str) else dump_json(value).decode()


def _holds(value: Any, path: str | None, wanted: str) -> bool:
    if isinstance(value, list):
        return any(_holds(element, path, wanted) for element in value)
    if path is None:
        return not isinstance(value, dict) and _text(value) == wanted
    if not isinstance(value, dict):
        return False
    # A key may have dots of its own, as the names of tags do.
    return (path in value and _holds(value[path], None, wanted)) or (
        "." in path
        and any(
            path.startswith(key + ".") and _holds(each, path[len(key) + 1 :], wanted) for key, each in value.items()
        )
    )


class Query:
    """A request's or a subscription's conditions, all of which a resource must meet."""

    def __init__(self, parameters: Mapping[str, Any]) -> None:
        if len(parameters) > _MOST_TERMS:
            raise Invalid(f"params: a query has at most {_MOST_TERMS} parameters")
        self._terms: list[tuple[str, str]] = []
        for name, value in parameters.items():
            if name == "query.downgrade":  # every resource here is v1.3, so there are no older ones to add
                if not re.fullmatch(r"v1\.[0-3]", _text(value)):
                    raise Invalid(f"query.downgrade: {quoted(value)} is not a version from v1.0 to v1.3")
            elif name.startswith(("query.", "paging.")):
                raise Unsupported(f"{quoted(name)}: RQL, ancestry and paging are not implemented")
            elif isinstance(value, dict | list):
                raise Invalid(
                    f"params: {quoted(name)} must be a string, a number, true, false or null; use dots in the name"
                )
            else:
                self._terms.append((name, _text(value)))

    def matches(self, resource: Any) -> bool:
        return all(_holds(resource, path, wanted) for path, wanted in self._terms)
