"""Which resources a list or a subscription has, and how they look at its version of the API."""

import re
from collections.abc import Mapping
from functools import partial
from typing import Any

from busserver.core.errors import Invalid, Unsupported, quoted
from busserver.core.limits import Limits
from busserver.core.messages.jsonio import dump_json
from busserver.core.selection.conditions import MISSING, Test, any_element
from busserver.core.steps import OutOfSteps, allowing
from busserver.interfaces.nmos.model.rules import ADVERTISED
from busserver.interfaces.nmos.model.versions import OLD
from busserver.interfaces.nmos.state.entries import MirrorEntry
from busserver.interfaces.nmos.state.mirror import Mirror

from . import ancestry
from .paths import reach
from .rql import Rql

RQL, _DOWNGRADE = "query.rql", "query.downgrade"
_MOST_PARAMETERS = 100
_MOST_STEPS = 20_000  # on one resource, since that is not cut into slices


def _text(value: object) -> str:
    return value if isinstance(value, str) else dump_json(value).decode()


def _is_or_has(wanted: str, value: Any) -> bool:
    if isinstance(value, list):
        return any_element(partial(_is_or_has, wanted), value)
    return value is not MISSING and not isinstance(value, dict) and _text(value) == wanted


def _basic_test(path: str, wanted: str) -> Test:
    """A basic query compares text, since a URL has no types."""
    return lambda resource: any(_is_or_has(wanted, value) for value, _ in reach(resource, path))


def _as_texts(parameters: Mapping[str, Any]) -> dict[str, str]:
    if len(parameters) > _MOST_PARAMETERS:
        raise Invalid(f"params: a query has at most {_MOST_PARAMETERS} parameters")
    for name, value in parameters.items():
        if isinstance(value, dict | list):
            raise Invalid(
                f"params: {quoted(name)} must be a string, a number, true, false or null; use dots in the name"
            )
        if name.startswith("paging."):
            raise Invalid(f"{quoted(name)}: only a list is paged, by paging.limit, since, until and order")
        if name.startswith("query.") and name not in (RQL, _DOWNGRADE, *ancestry.PARAMETERS):
            raise Unsupported(f"{quoted(name)} is not implemented")
    return {name: _text(value) for name, value in parameters.items()}


class Query:
    """A request's or a subscription's conditions on one queue, all of which a resource must meet."""

    def __init__(self, parameters: Mapping[str, Any], queue: str, version: str, mirror: Mirror, limits: Limits) -> None:
        texts = _as_texts(parameters)
        self.related: set[str] = set()  # queues whose other resources bear on whether one matches
        self.generations: int | None = None  # of an ancestry query
        self._mirror = mirror
        self._version = version
        self._oldest = texts.get(_DOWNGRADE, version)
        if not re.fullmatch(r"v1\.[0-3]", self._oldest):
            raise Invalid(f"{_DOWNGRADE}: {quoted(self._oldest)} is not a version from v1.0 to v1.3")
        self._oldest = min(self._oldest, version)
        self._tests = [_basic_test(name, text) for name, text in texts.items() if not name.startswith("query.")]
        if RQL in texts:
            rql = Rql(texts[RQL], queue, self._lookup, limits)
            self._tests.append(rql.test)
            self.related |= rql.related
        if texts.keys() & ancestry.PARAMETERS:
            lineage = ancestry.Ancestry(texts, queue, partial(self._lookup, queue))
            self._tests.append(lineage.test)
            self.related.add(queue)
            self.generations = lineage.generations

    def at_version(self, entry: MirrorEntry | None) -> MirrorEntry | None:
        """None if it is of an older version than was asked for. The bus's own senders have no form in v1.2."""
        if entry is None or entry.version < self._oldest:
            return None
        if (self._version, entry.queue, entry.type) == (OLD, "senders", ADVERTISED):
            return None
        return entry.for_version(self._version)

    def _lookup(self, queue: str, id: str) -> Any:
        entry = self.at_version(self._mirror.entries[queue].get(id))
        return entry and entry.data

    def shown(self, entry: MirrorEntry | None) -> MirrorEntry | None:
        """As the client is to see it, if it matches."""
        entry = self.at_version(entry)
        return entry if entry and self.matches(entry.data) else None

    def matches(self, resource: Any) -> bool:
        try:
            return not self._tests or allowing(_MOST_STEPS, lambda: all(test(resource) for test in self._tests))
        except OutOfSteps:
            raise Invalid(f"the query takes more than {_MOST_STEPS} steps on {resource['id']}") from None
