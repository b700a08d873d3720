"""What the core can refuse. Each interface maps these to its wire form in one place."""


class Refusal(Exception):
    """The text is one line, written for the caller, that names the cause."""


class Invalid(Refusal):
    """The caller made a mistake."""


class TooLarge(Invalid):
    """The request is past a size limit."""


class TooCostly(Invalid):
    """A reader's selection takes too much work on one message."""


class TooSlow(Invalid):
    """The request took too long to arrive."""


class NotFound(Refusal):
    """What was asked for does not exist."""


class Conflict(Refusal):
    """The request disagrees with what is stored."""


class HeadDiffers(Conflict):
    """A conditional append found another head than it expected, and stored nothing."""

    def __init__(self, expected: int, head: int) -> None:
        super().__init__(expected, head)
        self.head = head

    def __str__(self) -> str:
        return "expect: the head is {1}, not {0}".format(*self.args)


class Unauthenticated(Refusal):
    """The credentials are missing or wrong."""


class Forbidden(Refusal):
    """The caller is known, and has no grant for this."""


class Throttled(Refusal):
    """The caller has failed too often, and must wait."""


class Unsupported(Refusal):
    """The request is valid, and asks for something that is not implemented."""


class Unavailable(Refusal):
    """The server cannot do it now. A retry may work."""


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
