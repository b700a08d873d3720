"""A subscription that outlives its sessions. After any failure it opens a new one at its own positions."""

import logging
import math
from collections.abc import Mapping
from typing import Any

from busserver.core.messages.message import Gap
from busserver.core.names import ANNOUNCEMENT
from busserver.core.times import is_duration

from .messages import Received, decode, describe_gap, gap_in
from .options import Queues, Wanted
from .positions import SavedPosition, Witness, check_witness, read_position, write_position
from .protocol import BusError, HttpRequest, Retries, Steps, exchange, open_session, require_extensions, segment

log = logging.getLogger("busserver")

_ASK_AGAIN = 0.5
_NAMED_IN_A_WARNING = 3


class StoppedAtRestore(BusError):
    """The position lies before the restore, and is still good."""


class Following:
    """One subscription's positions, from which it opens a new session after any failure.

    `subscribe` or a command makes it. Its owner calls `fetch` for more, and `passed` for each item that it has dealt
    with, before it fetches again.
    """

    def __init__(self, queues: Queues, options: Mapping[str, Any], patience: float) -> None:
        self._wanted = wanted = Wanted(queues, options)
        # Each queue's options, as they must be to go on from what has been passed.
        self.queues = wanted.queues
        self.ended = False
        self._named = set(self.queues)
        self._unfollowed: SavedPosition = {}  # the witness's queue, if the position has it and this does not follow it
        self._left = wanted.limit
        self._patience = patience
        self._sid: str | None = None
        self._cursor = ""
        self._has_opened = False
        self._missing = False  # httpmsgbus cannot wait for a queue, so it is asked again
        self._witness: tuple[str, Witness] | None = None
        self._latest: Received | None = None  # the next witness
        self._latest_arrival = ""
        self._restore: Gap | None = None  # at which it is to stop
        self._resumed_queues: set[str] = set()
        self._is_resumed = options.get("position") is not None
        if self._is_resumed:
            self._go_to(options["position"])

    def _go_to(self, position: object) -> None:
        saved, witnesses = read_position(position)
        for name, options in saved.items():
            if name in self.queues or self._wanted.matches(name):
                own = self.queues.get(name) or dict(self._wanted.common)
                own.pop("since", None)  # a duration would now mean a later time
                self.queues[name] = own | {"last": False, "seedlink": False, **options}
                self._resumed_queues.add(name)
        self._forget_duration_since()
        for name, witness in witnesses[-1:]:
            self._witness, self._latest_arrival = (name, witness), witness.arrival
            self._unfollowed = {} if name in self.queues else {name: saved[name]}

    @property
    def position(self) -> SavedPosition:
        """After the latest item that was passed."""
        known = {name: options for name, options in self.queues.items() if options.get("seq", -1) >= 0}
        return write_position(self._unfollowed | known, self._current_witness())

    def _current_witness(self) -> tuple[str, Witness] | None:
        if self._latest is not None:
            self._witness, self._latest = (self._latest.fields["queue"], Witness.of(self._latest)), None
        return self._witness

    def open(self, retries: Retries | None = None) -> Steps[None]:
        retries = retries or Retries(self._patience)
        if self._wanted.extensions:
            yield from require_extensions(self._wanted.extensions, retries)
        answer = yield from open_session(self._request(), retries)
        was_missing, self._missing = self._missing, False
        for name in answer["queue"].keys() - self.queues.keys():
            self.queues[name] = self._wanted.common | {"seq": -1} | ({"last": False} if self._is_resumed else {})
        for name, options in self.queues.items():
            self._opened(name, options, answer["queue"].get(name) or {"error": "the server left it out"})
        self._settle_durations()
        if witness := self._current_witness():
            yield from check_witness(*witness, retries)
        named = [(name, Witness(**each["witness"])) for name, each in answer["queue"].items() if "witness" in each]
        latest = max(named, key=lambda each: each[1].arrival, default=None)
        if latest and (witness is None or (witness[1].checksum is None and latest[1] != witness[1])):
            self._witness = latest  # until a message has been received
        if not self._has_opened:
            self._warn(answer["queue"])
        self._sid, self._cursor = answer["sid"], ""
        self._has_opened = self._is_resumed = True
        if self._missing and not was_missing:
            yield from self.open(retries)
        if self._wanted.is_endless:
            self._patience = math.inf

    def _settle_durations(self) -> None:
        """For the queues that a pattern finds later. By then "how long ago" would mean a later time."""
        common = self._wanted.common
        self._forget_duration_since()
        if is_duration(common.get("until", "")) and (found := self.queues.keys() - self._named):
            common["until"] = self.queues[min(found)]["until"]

    def _forget_duration_since(self) -> None:
        if is_duration(self._wanted.common.get("since", "")):
            del self._wanted.common["since"]  # all of a queue that appears later has arrived since then

    def _request(self) -> dict[str, Any]:
        wanted = self._wanted
        fields = wanted.session | {"queue": self.queues, "warnings": not self._has_opened}
        if wanted.patterns:
            resumed = {"resumed": True, "last": False} if self._is_resumed else {}
            fields["pattern"] = wanted.common | resumed | {"queues": wanted.patterns}
        return fields | {"heartbeat": 1} if self._missing else fields

    def _opened(self, name: str, options: dict[str, Any], answer: dict[str, Any]) -> None:
        error, asked = answer.get("error"), options.get("seq", -1)
        if error == "queue not found" and options["wait"]:  # HMB fixes these words, and has no code here
            self._missing = self._missing or options["keep"]
            options["seq"] = max(asked, 0)
            answer["warning"] = "it does not exist yet"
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
        options |= {key: answer[key] for key in ("state_until", "since", "until") if key in answer}

    def _warn(self, answers: dict[str, Any]) -> None:
        """One line for all the queues that have the same warning."""
        by_warning: dict[str, list[str]] = {}
        for name, answer in answers.items():
            warning = answer.get("warning")
            if warning and not (name in self._resumed_queues and "does not exist" in warning):  # that was said before
                by_warning.setdefault(warning, []).append(name)
        for warning, names in by_warning.items():
            others = len(names) - _NAMED_IN_A_WARNING
            listed = ", ".join(map(repr, names[:_NAMED_IN_A_WARNING])) + (f" and {others} more" if others > 0 else "")
            log.warning("queue %s: %s", listed, warning)
        if self._wanted.patterns and not any(map(self._wanted.matches, answers.keys() - {ANNOUNCEMENT})):
            log.warning("no queue matches %s yet", ", ".join(map(repr, self._wanted.patterns)))

    def fetch(self) -> Steps[list[Received | Gap]]:
        """One reply's worth, which may be nothing."""
        if self._restore:
            raise StoppedAtRestore(describe_gap(self._restore), 409)
        retries = Retries(self._patience)
        while True:
            if self._sid is None:
                yield from self.open(retries)
            response = yield from exchange(
                HttpRequest("GET", f"recv/{self._sid}{self._cursor}", wait=self._wanted.session["heartbeat"])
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
                items.append(received)
                self._left -= 1
                if not self._left:
                    self.ended = True
                    break
            elif fields["type"] == "GAP":
                gap = gap_in(received)
                if gap.restored and self._wanted.stops_at_restore:
                    self._restore = gap
                    break
                items.append(gap)
            elif fields["type"] == "EOF":
                self.ended = not self._missing
        if latest := next((item for item in reversed(items) if isinstance(item, Received)), None):
            self._cursor = f"/{segment(latest.fields['queue'])}/{latest.fields['seq']}"
        if self._missing:
            self._sid = None
        return items

    def passed(self, item: Received | Gap) -> None:
        name, seq = (item.queue, item.endseq) if isinstance(item, Gap) else (item.fields["queue"], item.fields["seq"])
        if name not in self.queues:  # it has appeared under a pattern
            self.queues[name] = self._wanted.common | {"last": False, "seedlink": False}
        self.queues[name]["seq"] = seq + 1
        if isinstance(item, Received) and item.arrival and item.arrival >= self._latest_arrival:
            self._latest, self._latest_arrival = item, item.arrival

    def receive(self) -> Steps[list[Received | Gap]]:
        """`fetch`, and `passed` for all of it."""
        items = yield from self.fetch()
        for item in items:
            self.passed(item)
        return items
