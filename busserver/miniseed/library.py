"""Loading pymseed, which not every installation has."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from types import ModuleType

from busserver.core.errors import Invalid, how_to_install

HOW_TO_INSTALL = how_to_install("numpy pymseed seedlink-client")


@cache
def pymseed() -> ModuleType:
    try:
        import pymseed
    except ImportError:
        raise Invalid(f"miniSEED needs the extra `mseed`: {HOW_TO_INSTALL}") from None
    return pymseed


def faults() -> tuple[type[Exception], ...]:
    """What a damaged record can raise."""
    return pymseed().PymseedError, ValueError, OverflowError


def first_line(error: Exception) -> str:
    return str(error).partition("\n")[0]


@contextmanager
def refusing(cause: str) -> Iterator[None]:
    """Turns those into `Invalid`."""
    try:
        yield
    except faults() as error:
        raise Invalid(f"{cause}: {first_line(error)}") from None
