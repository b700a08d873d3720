"""Dotted paths into a resource. Unlike in a filter, a key may have dots of its own, as the names of tags do."""

from typing import Any

from busserver.core.selection.conditions import MISSING, Found
from busserver.core.steps import spend


def reach(value: Any, path: str) -> Found:
    """All that the path leads to, through arrays too, in the form that the core's conditions take."""
    if type(value) is dict and "." not in path:
        return [(value.get(path, MISSING), True)]
    return _below(value, path) or [(MISSING, False)]


def _below(value: Any, path: str) -> Found:
    if not isinstance(value, dict | list):
        return []
    spend(len(value))
    if isinstance(value, list):
        return [found for element in value for found in _below(element, path)]
    found: Found = [(value[path], True)] if path in value else []
    for key, each in value.items():
        if path.startswith(key) and path.startswith(".", len(key)):
            found += _below(each, path[len(key) + 1 :])
    return found
