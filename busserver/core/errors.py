"""What the core can refuse. Each interface maps these to its wire form in one place.

Every refusal has a *code*, which programs may rely on, and a text, which they may not. The manual's list of codes is
made from the classes here, each with the first line of its docstring, and from the limits in `limits.py`.
"""

from copy import copy
from typing import Self


class Refusal(Exception):
    """The text is one line, written for the caller, that names the cause."""

    code: str

    def reworded(self, text: str) -> Self:
        """The same refusal, for a caller that can say more of where it was met."""
        same = copy(self)
        same.args = (text,)
        return same


class Invalid(Refusal):
    """The request is wrong."""

    code = "invalid"


class UnknownSession(Invalid):
    """The HMB session has expired, or is another server's. Open a new one."""

    code = "unknown_session"


class TooLarge(Invalid):
    """The request, or a message in it, is too large."""

    code = "too_large"


class TooCostly(Invalid):
    """A reader's selection takes too much work on one message. Its code is the limit's."""


class TooSlow(Invalid):
    """The request took too long to arrive. Its code is the limit's."""


class NotFound(Refusal):
    """What was asked for does not exist."""

    code = "not_found"


class NoSuchRoute(NotFound):
    """The server has no route with this path."""

    code = "no_such_route"


class NoSuchQueue(NotFound):
    """The queue does not exist."""

    code = "no_such_queue"


class NoSuchGroup(NotFound):
    """The work group does not exist."""

    code = "no_such_group"


class NoState(NotFound):
    """The topic has no message, or has been cleared."""

    code = "no_state"


class Conflict(Refusal):
    """The request disagrees with what is stored."""

    code = "conflict"


class BeyondHead(Conflict):
    """The position is beyond the queue's head."""

    code = "beyond_head"


class StaleAttempt(Conflict):
    """The job has been finished, or given out again, since this attempt."""

    code = "stale_attempt"


class HeadDiffers(Conflict):
    """The head is not the one that was expected, and nothing is stored."""

    code = "head_differs"

    def __init__(self, expected: int, head: int) -> None:
        super().__init__(expected, head)
        self.head = head

    def __str__(self) -> str:
        return "expect: the head is {1}, not {0}".format(*self.args)


class Unauthenticated(Refusal):
    """The credentials are missing or wrong."""

    code = "unauthenticated"


class Forbidden(Refusal):
    """The caller, or the page's origin, has no grant for this."""

    code = "forbidden"


class Throttled(Refusal):
    """Too many wrong passwords have come from this address. Wait."""

    code = "throttled"


class Unsupported(Refusal):
    """The request is valid, and asks for something that this server does not have."""

    code = "unsupported"


class Unavailable(Refusal):
    """The server cannot do it now. A retry may work."""

    code = "unavailable"


class ShuttingDown(Unavailable):
    """The server is stopping. Try again, here or on another."""

    code = "shutting_down"

    def __init__(self, text: str = "the server is shutting down") -> None:
        super().__init__(text)


class CannotStart(Exception):
    """The server cannot run as it is set up. The text is for the operator."""


def how_to_install(packages: str) -> str:
    """For an error about optional libraries. pipx keeps the package where a plain `pip` does not reach."""
    return f"pip install {packages} (with pipx: pipx inject busserver {packages})"


def quoted(value: object, limit: int = 60) -> str:
    """A caller's value, made short and printable for an error or a log."""
    if isinstance(value, dict | list):
        return "an object" if isinstance(value, dict) else "an array"
    text = repr(value[: limit + 1] if isinstance(value, str | bytes) else value)
    return text if len(text) <= limit + 2 else text[:limit] + "…"


def printable(text: object) -> str:
    """A name or an error from elsewhere cannot move the cursor or start a new line."""
    return "".join(char if char.isprintable() else char.encode("unicode_escape").decode() for char in str(text))
