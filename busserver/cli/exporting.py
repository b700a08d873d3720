"""What JSON lines leave out, for whoever takes `recv`'s output for a copy."""

from busserver.client.messages import Received
from busserver.core.messages.message import Gap

from .remote import warn

_REMEDY = "for a faithful copy, use `busserver backup`"


class Export:
    """A run of `recv` that writes what is stored to a file or a pipe. It gives each warning once."""

    def __init__(self) -> None:
        self._has_seen_binary = self._has_seen_gap = False

    def notice(self, item: Received | Gap) -> None:
        if isinstance(item, Gap):
            if not (self._has_seen_gap or item.restored):
                self._has_seen_gap = True
                warn(f"a topic's state that is older than retention is left out too; {_REMEDY}")
        # `send --messages` knows that a record is binary.
        elif not self._has_seen_binary and item.fields["type"] != "MSEED" and _has_binary(item.fields):
            self._has_seen_binary = True
            where = f"queue {item.fields['queue']!r}, message {item.fields['seq']}"
            warn(f"{where}: binary data is written as base64, and would be read back as text; {_REMEDY}")


def _has_binary(document: object) -> bool:
    values = [document]
    while values:
        value = values.pop()
        if isinstance(value, bytes):
            return True
        if isinstance(value, dict | list):
            values.extend(value.values() if isinstance(value, dict) else value)
    return False
