"""A subscription that outlives its sessions. After any failure it opens a new one at its own positions."""

import logging
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypedDict

from busserver.core.messages.message import Gap

from .messages import Message, Received, Time, decode, wire_time
from .protocol import BusError, Request, Retries, Steps, exchange, open_session, segment

log = logging.getLogger("busserver")

# Counted back from the head, this is the oldest message of any queue.
OLDEST = -(2**62)
_HEARTBEAT = 15
_ASK_AGAIN = 0.5


class SubscribeOptions(TypedDict, total=False):
    """The keyword arguments of `subscribe`. docs/python.md explains them."""

    topics: Sequence[str] | None
    seq: int | None
    endseq: int | None
    starttime: Time | None
    endtime: Time | None
    filter: Mapping[str, Any] | None
    qlen: int | None
    oowait: int | None
    keep: bool
    seedlink: bool
    wait: bool
    since: Time | None
    last: bool
    heartbeat: int
    recv_limit: int


def warn_of_gap(gap: Gap) -> None:
    log.warning("queue %r: messages %d to %d are gone", *gap)


def messages(items: Iterable[Received | Gap], on_gap: Callable[[Gap], object] | None) -> Iterator[Message]:
    for item in items:
        if isinstance(item, Gap):
            (on_gap or warn_of_gap)(item)
        else:
            yield item.message()


class Following:
    """One subscription's positions, from which it opens a new session after any failure.

    `subscribe` makes it, and it lives as long as the iterator that is returned.
    """

    def __init__(self, queues: str | Iterable[str], options: Mapping[str, Any], patience: float) -> None:
        if unknown := options.keys() - SubscribeOptions.__annotations__.keys():
            raise TypeError(f"subscribe() got an unexpected keyword argument {min(unknown)!r}")
        given = {"wait": True, "keep": True} | {name: value for name, value in options.items() if value is not None}
        self._session = {"gaps": True, "heartbeat": given.pop("heartbeat", 0) or _HEARTBEAT}
        self._session["recv_limit"] = given.pop("recv_limit", 1024)
        given |= {name: wire_time(name, given[name]) for name in ("starttime", "endtime") if name in given}
        if isinstance(given.get("topics"), str):
            given["topics"] = [given["topics"]]
        if ("starttime" in given or "endtime" in given) and not given.get("last"):
            given.setdefault("seq", OLDEST)
        # Each queue's options, as they must be to go on from what has been received.
        self.queues: dict[str, dict[str, Any]] = {
            name: dict(given) for name in ([queues] if isinstance(queues, str) else queues)
        }
        self.ended = False
        self._endless = given["keep"]
        self._patience = patience
        self._sid: str | None = None
        self._cursor = ""
        self._missing = False  # httpmsgbus cannot wait for a queue, so it is asked again

    def open(self, retries: Retries | None = None) -> Steps[None]:
        session = self._session | {"heartbeat": 1} if self._missing else self._session
        answer = yield from open_session(session | {"queue": self.queues}, retries or Retries(self._patience))
        was_missing, self._missing = self._missing, False
        for name, options in self.queues.items():
            self._opened(name, options, answer["queue"].get(name) or {"error": "the server left it out"})
        self._sid, self._cursor = answer["sid"], ""
        if self._missing and not was_missing:
            yield from self.open(retries)
        if self._endless:
            self._patience = math.inf

    def _opened(self, name: str, options: dict[str, Any], answer: dict[str, Any]) -> None:
        error, asked = answer.get("error"), options.get("seq", -1)
        if error == "queue not found" and options["wait"]:
            self._missing = self._missing or options["keep"]
            options["seq"] = max(asked, 0)
            return
        if error:
            raise BusError(error if error.startswith("queue '") else f"queue {name!r}: {error}", 400)
        if (options.pop("last", False) and "state_until" not in answer) or (
            "since" in options and "since" not in answer
        ):
            raise BusError("this server does not have the options `last` and `since`", 400)
        if options.pop("seedlink", False) or asked < 0:
            options["seq"] = answer["seq"]
        elif answer["seq"] < asked:
            raise BusError(f"queue {name!r}: position {asked} is beyond the head, which is {answer['seq']}", 409)
        options |= {key: answer[key] for key in ("state_until", "since") if key in answer}

    def receive(self) -> Steps[list[Received | Gap]]:
        """One reply's worth, which may be nothing."""
        retries = Retries(self._patience)
        while True:
            if self._sid is None:
                yield from self.open(retries)
            response = yield from exchange(
                Request("GET", f"recv/{self._sid}{self._cursor}", wait=self._session["heartbeat"])
            )
            if response.ok:
                items = self._take(decode(response.body))
                if self._missing and not items:
                    yield _ASK_AGAIN
                return items
            self._sid = None
            # Whatever a 400 says of this session or its cursor, a new session cures it.
            yield from retries.after(response._replace(status=503) if response.status == 400 else response)

    def _take(self, reply: list[Received]) -> list[Received | Gap]:
        items: list[Received | Gap] = []
        for received in reply:
            fields = received.fields
            if fields.get("seq") is not None:
                self.queues[fields["queue"]]["seq"] = fields["seq"] + 1
                items.append(received)
            elif fields["type"] == "GAP":
                items.append(gap := Gap(**fields["gap"]))
                self.queues[gap.queue]["seq"] = gap.endseq + 1
            elif fields["type"] == "EOF":
                self.ended = not self._missing
        if latest := next((item for item in reversed(items) if isinstance(item, Received)), None):
            self._cursor = f"/{segment(latest.fields['queue'])}/{latest.fields['seq']}"
        if self._missing:
            self._sid = None
        return items
