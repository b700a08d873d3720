"""Sessions, their limits and their expiry. They live in one server's memory, and nowhere else."""

import secrets
import time
from collections import Counter
from dataclasses import dataclass, field
from itertools import takewhile
from typing import Protocol

from busserver.core.bus import Bus
from busserver.core.clock import Clock
from busserver.core.errors import UnknownSession
from busserver.core.grants import refusal
from busserver.core.limits import KB, past_limit
from busserver.core.reading.reader import Reader
from busserver.core.shares import Quota
from busserver.core.times import now_ms
from busserver.site.settings import Settings

from .history import History

# A larger `recv_limit` is allowed, and gets this.
_LARGEST_REPLY = 4 * 1024 * KB
_LONGEST_EXPIRY = 0.03  # seconds; the sessions that are left go at the next tick


class Receiver(Protocol):
    """The `/recv` or `/stream` that is reading a session."""

    def stop(self) -> None: ...

    def leave_session(self) -> None:
        """Stop being its receiver, and tell it whether the latest reply was written."""


@dataclass(slots=True, eq=False)
class Session:
    """One HMB client's cursors and options, under its `sid`.

    `/open` makes it, and `Sessions` keeps it until it has been idle for `session_timeout`.
    """

    bus: Bus  # as the caller who opened it may use it
    cid: str
    host: str
    port: int
    is_bson: bool
    heartbeat: float
    recv_limit: int
    gaps: bool
    arrival: bool
    resends_notices: bool
    keep_sender: bool
    sid: str = field(default_factory=lambda: secrets.token_hex(16))
    created: int = field(default_factory=now_ms)
    sent: int = 0  # bytes, by the client
    received: int = 0
    requests: int = 0
    receiver: Receiver | None = None
    unwritten: bool = False  # the latest reply did not reach the socket
    reader: Reader = field(init=False)
    history: History = field(init=False)

    def __post_init__(self) -> None:
        self.reader = Reader(self.bus.clock, own_sender=self.cid, as_bson=self.is_bson)
        self.history = History(2 * self.reply_size)

    @property
    def reply_size(self) -> int:
        return min(self.recv_limit * KB, _LARGEST_REPLY)

    @property
    def origin(self) -> tuple[str, str]:
        return self.bus.name, self.host


class Sessions:
    """All the sessions of the server. The interface owns it."""

    def __init__(self, settings: Settings, clock: Clock) -> None:
        self._clock = clock
        self.all: dict[str, Session] = {}
        self._settings = settings
        self._quota = Quota(settings.max_sessions, settings.max_share, "sessions", "max_sessions")
        self._counts: Counter[tuple[str, str]] = Counter()
        # Both are in order of becoming idle.
        self._idle: dict[Session, float] = {}
        self._idle_by_origin: dict[tuple[str, str], dict[Session, None]] = {}

    def add(self, session: Session) -> None:
        limit = self._settings.sessions_per_address
        if limit and self._counts[session.origin] >= limit:
            if session.origin not in self._idle_by_origin:
                raise past_limit("sessions_per_address", f"this address has {limit} sessions in use on this bus")
            self.remove(next(iter(self._idle_by_origin[session.origin])))
        self._quota.check(session.bus.account)
        self._quota.add(session.bus.account, 1)
        self.all[session.sid] = session
        self._counts[session.origin] += 1
        self._mark_idle(session)

    def enter(self, sid: str, bus: Bus) -> Session:
        """The session, kept from expiring until `leave`."""
        session = self.all.get(sid)
        if session is None or session.bus.name != bus.name:
            raise UnknownSession("unknown session: it has expired, or belongs to another server; open a new one")
        if session.bus.caller.name != bus.caller.name:
            raise refusal(bus.caller, "use another user's session")
        session.requests += 1
        self._mark_busy(session)
        return session

    def close(self, sid: str, bus: Bus) -> None:
        """If it is there, and is this caller's."""
        session = self.all.get(sid)
        if session is not None and (session.bus.name, session.bus.caller.name) == (bus.name, bus.caller.name):
            self.remove(session)

    def leave(self, session: Session) -> None:
        session.requests -= 1
        if not session.requests and session.sid in self.all:
            self._mark_idle(session)

    def _mark_idle(self, session: Session) -> None:
        self._idle[session] = self._clock.now()
        self._idle_by_origin.setdefault(session.origin, {})[session] = None

    def _mark_busy(self, session: Session) -> None:
        if self._idle.pop(session, None) is not None:
            idle = self._idle_by_origin[session.origin]
            del idle[session]
            if not idle:
                del self._idle_by_origin[session.origin]

    def remove(self, session: Session) -> None:
        del self.all[session.sid]
        self._quota.add(session.bus.account, -1)
        self._mark_busy(session)
        self._counts[session.origin] -= 1
        if not self._counts[session.origin]:
            del self._counts[session.origin]
        if session.receiver:
            session.receiver.stop()
            session.receiver = None
        session.reader.close()

    def expire(self) -> None:
        cutoff = self._clock.now() - self._settings.session_timeout
        until = time.monotonic() + _LONGEST_EXPIRY
        for session, _ in list(takewhile(lambda item: item[1] <= cutoff, self._idle.items())):
            if time.monotonic() < until:
                self.remove(session)

    def check_access(self, only: list[Session] | None = None) -> None:
        """Remove the sessions that could not be opened now."""
        for session in only or list(self.all.values()):
            bus, grants = session.bus, session.bus.caller.grants
            allowed = grants.any_in(bus.name) and all(map(bus.may_read, session.reader.subscriptions))
            if not allowed or (session.keep_sender and not grants.admin):
                self.remove(session)
