"""Who may do what. `bus.py` asks this for every call."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from .errors import Forbidden, Refusal, Unauthenticated, quoted
from .names import ANNOUNCEMENT, QueueId
from .patterns import Patterns


class _Grant:
    """One list of `bus/queue` patterns."""

    def __init__(self, patterns: Sequence[str]) -> None:
        self.covers = Patterns(patterns).match
        self.is_empty = all(each.startswith("!") for each in patterns)
        self._buses = Patterns(each.partition("/")[0] for each in patterns if not each.startswith("!"))
        # An exclusion that ends in * and covers "bus/" covers every queue of that bus.
        exclusions = [each[1:].replace("/?*", "/*") for each in patterns if each.startswith("!")]  # no name is empty
        self._excluded = Patterns(each for each in exclusions if each.endswith("*"))

    def reaches(self, bus: str) -> bool:
        return self._buses.match(bus) and not self._excluded.match(f"{bus}/")


class Grants:
    """What one user may do, as `bus/queue` patterns. What is granted `beside` them counts too."""

    def __init__(
        self,
        read: Sequence[str] = (),
        write: Sequence[str] = (),
        admin: bool = False,
        beside: "Grants | None" = None,
        work: Sequence[str] = (),
    ) -> None:
        self.admin = admin
        self._read: list[_Grant] = [_Grant(read), *(beside._read if beside else ())]
        self._write: list[_Grant] = [_Grant(write), *(beside._write if beside else ())]
        self._work: list[_Grant] = [_Grant(work), *(beside._work if beside else ())]

    def __bool__(self) -> bool:
        return self.admin or not all(grant.is_empty for grant in self._read + self._write + self._work)

    def may_read(self, queue: QueueId) -> bool:
        if queue.name == ANNOUNCEMENT:  # existing clients always open it; it names only what they may read
            return self.reads_in(queue.bus)
        return self.admin or any(grant.covers(str(queue)) for grant in self._read)

    def may_write(self, queue: QueueId) -> bool:
        return self.admin or any(grant.covers(str(queue)) for grant in self._write)

    def may_work(self, queue: QueueId) -> bool:
        return self.admin or any(grant.covers(str(queue)) for grant in self._work)

    def reads_in(self, bus: str) -> bool:
        return self.admin or any(grant.reaches(bus) for grant in self._read)

    def writes_in(self, bus: str) -> bool:
        return self.admin or any(grant.reaches(bus) for grant in self._write)

    def any_in(self, bus: str) -> bool:
        return self.reads_in(bus) or self.writes_in(bus) or any(grant.reaches(bus) for grant in self._work)


class Caller(Protocol):
    """Who is asking. `site/access.py` makes one from a request's credentials."""

    @property
    def name(self) -> str | None:
        """None without credentials."""

    @property
    def grants(self) -> Grants:
        """As they are now: a reload changes them."""


class _TheServer(NamedTuple):
    """The server itself as a caller, who may do anything."""

    name: str | None = None
    grants: Grants = Grants(admin=True)


THE_SERVER: Caller = _TheServer()  # for what an interface reads in the server's own name


def refusal(caller: Caller, action: str) -> Refusal:
    if caller.name is None:
        return Unauthenticated(f"credentials are needed to {action}")
    return Forbidden(f"the user {quoted(caller.name)} may not {action}")
