"""Every limit, declared once. Its flag, its variable, its key, its error's code and its row in the manual come from
here. `site/settings.py` adds the settings that are no limits.

Whoever checks a limit raises `past_limit`.
"""

from dataclasses import dataclass, field, fields
from typing import Any, NewType

from .errors import Invalid, Refusal, TooCostly, TooLarge, TooSlow, Unavailable

KB = 1024
MB = 1024 * KB

# MongoDB's documents end at 16 MB, and we add fields of our own. Every store has this limit,
# so that a queue can move between them.
MAX_MESSAGE = 15 * MB
# The largest integer that every JSON parser reads exactly.
MAX_SEQ = 2**53 - 1
MAX_PATTERNS = 1000

Duration = NewType("Duration", float)  # seconds; written like 90s or 7d


def setting(
    default: Any,
    help: str,
    short: str | None = None,
    *,
    least: float = 1,
    most: float = 2**40,
    past: type[Refusal] | None = None,
    note: str = "",
) -> Any:
    """A limit has `past`, the kind of refusal that lies past it. The manual gives `note` after `help`."""
    metadata = {"help": help, "short": short, "least": least, "most": most, "past": past, "note": note}
    return field(default=default, metadata=metadata)


@dataclass(frozen=True)
class Limits:
    """The bounds that a server keeps, in the units in which the operator gives them."""

    buffer: int = setting(100, "Recent messages kept in memory per queue.", "-b", least=0)
    delta: int = setting(0, "How far beyond the head a subscription may start.", "-d", least=0)
    max_share: int = setting(50, "Percent of max_pending and the like for one caller.", most=100)
    max_unsent: int = setting(256, "MB held for clients that are not reading; past it, they are cut off.")

    # Of one request.
    max_body: int = setting(
        10240, "KB in a request's body, after decompression.", "-p", past=TooLarge, note="A socket closes with 1009."
    )
    max_expanded: int | None = setting(
        None,
        "MB that one request may grow to in memory; 80, growing with -p.",
        past=TooLarge,
        note="A message counts as it is stored, and 200 bytes more. One `/open`'s filters and patterns may take half.",
    )
    max_containers: int | None = setting(
        None, "Objects and arrays in a JSON body or frame; a million, growing with -p.", past=TooLarge
    )
    max_nesting: int = setting(
        64, "Levels of nesting in a message or filter.", least=4, most=100, past=Invalid, note="The message is one."
    )
    max_filter_terms: int = setting(256, "Conditions in a filter.", past=Invalid)
    max_filter_size: int = setting(64, "KB in a filter.", past=Invalid)
    max_regex_size: int = setting(
        250_000,
        "RE2 instructions in a filter, or in a list of topic patterns.",
        past=Invalid,
        note=r"A letter takes one, `.` or a pattern's `?` eight, and `\pL` 1,200.",
    )
    max_filter_steps: int = setting(
        10_000_000,
        "Steps that a filter may take on one message.",
        past=TooCostly,
        note="A step is one term on one element of an array, or 1,000 instructions on one byte. "
        "A stream gets [an `ERROR` notice](messages.md#a-filter-that-asks-too-much).",
    )
    max_dataselect: int = setting(
        1024, "MB of records that one FDSN request may ask for.", past=TooLarge, note="It goes by an estimate."
    )
    request_timeout: Duration = setting(
        60,
        "Seconds to send a request's head, and again its body.",
        past=TooSlow,
        note="An idle connection, or a slow TLS handshake, is just closed.",
    )

    # Of the whole server.
    max_buses: int = setting(1000, "Buses.", past=Invalid, note="As many again may hold only socket sessions.")
    max_queues: int = setting(20_000, "Queues in a bus.", past=Invalid)
    max_topics: int = setting(
        100_000,
        "Topics with state in a queue.",
        past=Invalid,
        note="Requests at the same moment can pass it by a little. A `TOMBSTONE` frees one.",
    )
    max_groups: int = setting(1000, "Work groups.", past=Invalid)
    max_leases: int = setting(
        10_000,
        "Unfinished jobs in a work group; and again, topics that wait.",
        most=20_000,
        past=Unavailable,
        note="No new job is given out.",
    )
    max_connections: int = setting(
        50_000, "Open connections.", past=Unavailable, note="Fewer, if the limit on descriptors is lower."
    )
    max_sessions: int = setting(100_000, "HMB sessions.", past=Unavailable)
    sessions_per_address: int = setting(
        1000,
        "HMB sessions per address and bus; 0 for no limit.",
        "-c",
        least=0,
        past=Unavailable,
        note="An idle one gives way to a new one.",
    )
    max_subscriptions: int = setting(
        1_000_000,
        "Queues that are followed, over all readers.",
        past=Unavailable,
        note="Filters and patterns count as one more for each KB.",
    )
    max_nmos_subscriptions: int = setting(10_000, "Subscriptions of the NMOS Query API.", past=Unavailable)
    max_pending: int = setting(
        64,
        "MB being uploaded, or waiting for a commit.",
        past=Unavailable,
        note="Requests wait for room first. A socket closes with 1013.",
    )
    commit_timeout: Duration = setting(10, "Seconds that a request waits for room, or for the store.", past=Unavailable)

    @property
    def most_containers(self) -> int:
        return self.max_containers or self._growing_with_max_body(1_000_000)

    @property
    def most_expanded_bytes(self) -> int:
        return self.max_expanded * MB if self.max_expanded else self._growing_with_max_body(80 * MB)

    def _growing_with_max_body(self, default: int) -> int:
        return max(default, default * self.max_body // Limits.max_body)


LIMITS = {each.name: each for each in fields(Limits) if each.metadata["past"]}


def past_limit(name: str, cause: str, part: str = "", advice: str = "") -> Refusal:
    """Its code is the limit's name, and its text names the setting. `part` is like "half of"."""
    declared = LIMITS[name].metadata
    named = ", ".join(filter(None, [f"{part} {name}".lstrip(), declared["short"]]))
    refusal: Refusal = declared["past"](f"{cause} ({named}){advice and '; '}{advice}")
    refusal.code = name
    return refusal
