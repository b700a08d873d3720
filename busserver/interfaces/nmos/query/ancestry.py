"""Ancestry queries: the sources or flows that one was made from, or that were made from it."""

from collections.abc import Callable, Mapping
from typing import Any

from busserver.core.errors import Invalid, quoted
from busserver.core.steps import spend
from busserver.interfaces.nmos.model.checking import shaped
from busserver.interfaces.nmos.model.shapes import Id, count_in

PARAMETERS = _ID, _TYPE, _GENERATIONS = ("query.ancestry_id", "query.ancestry_type", "query.ancestry_generations")
_DEFAULT_GENERATIONS, _MOST_GENERATIONS = 20, 100


class Ancestry:
    """One query's. `lookup` gives the resource with an id, or None."""

    def __init__(self, parameters: Mapping[str, str], queue: str, lookup: Callable[[str], Any]) -> None:
        if queue not in ("sources", "flows"):
            raise Invalid(f"{_ID}: only sources and flows have parents")
        self._id = shaped(_ID, parameters.get(_ID, ""), Id)
        self._type = parameters.get(_TYPE, "")
        if self._type not in ("parents", "children"):
            raise Invalid(f"{_TYPE}: expected parents or children, not {quoted(self._type)}")
        self.generations = count_in(_GENERATIONS, parameters.get(_GENERATIONS, str(_DEFAULT_GENERATIONS)))
        if not 1 <= self.generations <= _MOST_GENERATIONS:
            raise Invalid(f"{_GENERATIONS}: expected a number from 1 to {_MOST_GENERATIONS}")
        self._lookup = lookup

    def test(self, resource: Any) -> bool:
        if resource["id"] == self._id:
            return False
        if self._type == "children":
            return self._descends(resource, self._id)
        return self._descends(self._lookup(self._id), resource["id"])

    def _descends(self, resource: Any, ancestor: str) -> bool:
        generation = [resource]
        seen: set[str] = set()
        for _ in range(self.generations):
            parents = [id for each in generation if each is not None for id in each["parents"]]
            spend(len(parents))
            if ancestor in parents or not parents:
                return bool(parents)
            generation = [self._lookup(id) for id in set(parents) - seen]
            seen.update(parents)
        return False
