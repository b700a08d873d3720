"""Limits that all callers draw on, and of which no one caller may take all.

An *account* tells callers apart: it is a user's name, or without credentials an address.
"""

from .limits import past_limit

# What the server does in its own name. It is counted, and has no share to keep to.
SERVER = ""


def share_of(limit: int, percent: int) -> int:
    """Rounded up, so that a limit of 1 has room for one."""
    return -(-limit * percent // 100)


class Quota:
    """How much of one thing each account holds. Its owner calls `check` before it takes more, and `add` after."""

    def __init__(self, limit: int, percent: int, things: str, setting: str) -> None:
        self.limit = limit
        self.share = share_of(limit, percent)
        self.total = 0
        self.held: dict[str, int] = {}  # by account; one that holds nothing is left out
        self._things = things
        self._setting = setting

    def check(self, account: str) -> None:
        """Raise `Unavailable` unless there is room for one more."""
        if self.total >= self.limit:
            raise past_limit(self._setting, f"the server has {self.limit} {self._things}")
        self.check_share(account)

    def check_share(self, account: str) -> None:
        if account != SERVER and self.held.get(account, 0) >= self.share:
            raise past_limit(self._setting, f"this caller has {self.share} {self._things}", "max_share of")

    def add(self, account: str, amount: int) -> None:
        """A negative amount gives back."""
        self.total += amount
        if held := self.held.pop(account, 0) + amount:
            self.held[account] = held
