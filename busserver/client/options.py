"""The arguments of `subscribe`, as `/open` takes them."""

import logging
import math
from collections.abc import Iterable, Mapping, Sequence
from datetime import timedelta
from typing import Any, TypedDict

from busserver.core.patterns import Patterns

from .messages import Time, wire_time
from .values import Seconds, as_seconds, name_of

log = logging.getLogger("busserver")

# Counted back from the head, this is the oldest message of any queue.
OLDEST = -(2**62)
_HEARTBEAT = 15


class QueueOptions(TypedDict, total=False):
    """Those that each queue may have of its own. docs/python.md explains them."""

    topics: Sequence[str] | None
    seq: int | None
    endseq: int | None
    starttime: Time | None
    endtime: Time | None
    filter: Mapping[str, Any] | None
    qlen: int | None
    oowait: Seconds | None
    keep: bool
    seedlink: bool
    wait: bool
    since: Time | timedelta | None
    until: Time | timedelta | None
    last: bool


class SubscribeOptions(QueueOptions, total=False):
    """The keyword arguments of `subscribe`."""

    heartbeat: Seconds
    recv_limit: int
    limit: int | None
    pattern: str | Sequence[str] | None
    position: Mapping[str, Mapping[str, Any]] | None
    stop_at_restore: bool


Queues = str | Iterable[str] | Mapping[str, QueueOptions | None]


class Wanted:
    """What one `subscribe` asks for. A `Following` owns it."""

    def __init__(self, queues: Queues, options: Mapping[str, Any]) -> None:
        _check_names(options, SubscribeOptions)
        given = {name: value for name, value in options.items() if value is not None}
        self.session: dict[str, Any] = {
            "gaps": True,
            "arrival": True,
            "heartbeat": as_seconds(given.get("heartbeat") or _HEARTBEAT),
            "recv_limit": given.get("recv_limit", 1024),
        }
        self.stops_at_restore = bool(given.get("stop_at_restore"))
        self.limit = given.get("limit", math.inf)
        if self.limit != math.inf and not (isinstance(self.limit, int) and self.limit > 0):
            raise ValueError(f"limit: expected a whole number from 1 on, not {self.limit!r}")
        pattern = given.get("pattern", ())
        self.patterns = [pattern] if isinstance(pattern, str) else list(pattern)
        self.matches = Patterns(self.patterns).match
        shared = {name: value for name, value in given.items() if name in QueueOptions.__annotations__}
        self.common = _on_the_wire(shared)  # for the queues that a pattern finds
        self.queues = {name_of(name): self._own(shared, own) for name, own in _with_options(queues)}
        everyone = [*self.queues.values(), *([self.common] if self.patterns or not self.queues else [])]
        self.is_endless = any(each["keep"] for each in everyone)
        # A server without these would pass over them.
        self.extensions = {"until" for each in everyone if "until" in each} | ({"pattern"} if self.patterns else set())
        for topic in {topic for each in everyone for topic in each.get("topics", ()) if isinstance(topic, str)}:
            _warn_of_other_syntax(topic)

    def _own(self, shared: dict[str, Any], own: object) -> dict[str, Any]:
        if own and not isinstance(own, Mapping):
            log.warning("a queue's options must be a dictionary, like {'topics': …}, so %.60r is passed over", own)
        if not isinstance(own, Mapping) or not own:
            return dict(self.common)
        _check_names(own, QueueOptions)
        return _on_the_wire(shared | dict(own))


def _with_options(queues: Queues) -> Iterable[tuple[str, object]]:
    if isinstance(queues, Mapping):
        return queues.items()
    return [
        (name, None) for name in ([queues] if isinstance(queues, str) or not isinstance(queues, Iterable) else queues)
    ]


def _check_names(options: Mapping[str, Any], known: type) -> None:
    if unknown := options.keys() - known.__annotations__.keys():
        raise TypeError(f"subscribe() got an unexpected keyword argument {min(unknown)!r}")


def _on_the_wire(given: dict[str, Any]) -> dict[str, Any]:
    options: dict[str, Any] = {"wait": True, "keep": True}
    options |= {name: value for name, value in given.items() if value is not None}
    for name in options.keys() & {"starttime", "endtime", "since", "until"}:
        if name in ("since", "until") and isinstance(options[name], timedelta | str):
            options[name] = _as_duration(name, options[name])
        else:
            options[name] = wire_time(name, options[name])
    if "topics" in options:
        topics = options["topics"]
        options["topics"] = list(map(name_of, topics)) if isinstance(topics, list | tuple | set) else [name_of(topics)]
    if ("starttime" in options or "endtime" in options) and not options.get("last"):
        options.setdefault("seq", OLDEST)
    return options


def _as_duration(name: str, value: timedelta | str) -> str:
    if isinstance(value, timedelta) and value < timedelta(0):
        raise ValueError(f"{name}: a timedelta says how long ago, and cannot be negative")
    return value if isinstance(value, str) else f"{value.total_seconds():.3f}s"


def _warn_of_other_syntax(topic: str) -> None:
    """These are legal in a topic, so they keep their meaning."""
    if "," in topic:
        log.warning("topics: %r is one pattern, with a comma in it; give a list for several", topic)
    if {"+", "#"} & set(topic.split("/")):
        log.warning("topics: in %r, + and # stand for themselves; the wildcards are * and ?", topic)
