"""Counting the work of matching, so that it can be stopped. A step takes up to about a microsecond.

Whatever takes time in proportion to a message calls `spend` first. Outside `allowing`, that does nothing.
"""

import math
import threading
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")


class OutOfSteps(Exception):
    """The work would take more steps than are allowed."""


class _Allowance(threading.local):
    """Each thread has its own."""

    left = math.inf


_allowance = _Allowance()


def spend(steps: int) -> None:
    _allowance.left -= steps
    if _allowance.left < 0:
        raise OutOfSteps


def allowing(steps: int, work: Callable[[], T]) -> T:
    """The work's result. Raises `OutOfSteps`."""
    _allowance.left = steps
    try:
        return work()
    finally:
        _allowance.left = math.inf
