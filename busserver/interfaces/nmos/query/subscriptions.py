"""The Query API's subscriptions, found by what they ask for, and counted by who made them."""

from typing import Any

from busserver.core.messages.jsonio import dump_json
from busserver.core.shares import SERVER, Quota
from busserver.interfaces.nmos.model.versions import VERSION_FIELD
from busserver.interfaces.nmos.state.entries import MirrorEntry
from busserver.interfaces.nmos.state.mirror import OWN_QUEUE, Mirror
from busserver.site.access import account_of
from busserver.site.settings import Settings

SUBSCRIPTION = "SUBSCRIPTION"  # the type of its message
# What is stored beside the request. Only a caller without credentials has its address stored.
PRIVATE_FIELDS = ("user", "address", "related", VERSION_FIELD)


def _key(stored: dict[str, Any]) -> bytes:
    return dump_json({name: value for name, value in stored.items() if name != "address"})


def _account(stored: dict[str, Any]) -> str:
    return account_of(stored["user"], stored.get("address", SERVER))


class SubscriptionIndex:
    """The service owns it. The mirror keeps it up to date, whichever server a subscription was made on."""

    def __init__(self, mirror: Mirror, settings: Settings) -> None:
        self.quota = Quota(
            settings.max_nmos_subscriptions, settings.max_share, "NMOS subscriptions", "max_nmos_subscriptions"
        )
        self._ids: dict[bytes, list[str]] = {}  # requests that came at once may have made the same one twice
        mirror.listeners[OWN_QUEUE].add(self._on_change)

    def same_as(self, wanted: dict[str, Any]) -> str | None:
        """The id of the same user's subscription to the same thing."""
        return next(iter(self._ids.get(_key(wanted), ())), None)

    def _on_change(self, id: str, before: MirrorEntry | None, after: MirrorEntry | None) -> None:
        if before and before.type == SUBSCRIPTION:
            self.quota.add(_account(before.data), -1)
            self._ids[key := _key(before.data)].remove(id)
            if not self._ids[key]:
                del self._ids[key]
        if after and after.type == SUBSCRIPTION:
            self.quota.add(_account(after.data), 1)
            self._ids.setdefault(_key(after.data), []).append(id)
