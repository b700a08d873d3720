"""A SeedLink client's commands, up to the start of the transfer. Nothing here reads, writes or waits.

The connection hands `Handshake.take` one line at a time. It gets back the bytes to answer with, or a step that it
must take itself, such as looking up INFO.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import NamedTuple

from busserver.core.errors import Conflict, Invalid, Refusal, TooLarge, Unsupported, quoted
from busserver.core.times import format_time, parse_time

from .packets import OK, error_line
from .streams import Selector, parse_selector_3, parse_selector_4

LONGEST_LINE = 255  # with its ending
MOST_WILDCARDS = 100  # STATION commands with one
MOST_SELECTORS, MOST_FILTERS = 100, 10  # for a station
SEQ_RANGE_3 = 2**24

_HTTP_VERBS = {"OPTIONS", "GET", "HEAD", "POST", "PUT", "DELETE", "TRACE", "CONNECT"}
_line_end = re.compile(rb"[\r\n]").search
_station_pattern = re.compile(r"[\w?*-]+", re.ASCII).fullmatch
_lone_digit = re.compile(r"(?<=[-T:])[0-9](?![0-9])")
_time_3 = re.compile(r"(\d{4})" + r",(\d{1,2})" * 4 + r",(\d{1,2}(?:\.\d{1,9})?)(?:,(\d{1,9}))?", re.ASCII).fullmatch


def next_line(input: bytes, start: int) -> tuple[str, int] | None:
    """The line that begins there, and where the next does; None if it is not whole. CR, LF or both end a line."""
    found = _line_end(input, start, start + LONGEST_LINE)
    if found is None and len(input) - start >= LONGEST_LINE:
        raise TooLarge(f"a command has at most {LONGEST_LINE} characters")
    return found and (input[start : found.start()].decode(errors="replace"), found.end())


@dataclass(slots=True)
class StationRequest:
    """What a client wants of the stations that match one pattern."""

    stations: str
    selectors: list[Selector] = field(default_factory=list)
    seq: int | None = None  # in version 3, only its low 24 bits
    from_oldest: bool = False
    start_time: str | None = None
    end_time: str | None = None
    is_dial_up: bool = False  # it ends with what is stored

    @property
    def is_wildcard(self) -> bool:
        return "*" in self.stations or "?" in self.stations

    def begin_at(self, seq: int | None, from_oldest: bool, start_time: str | None, end_time: str | None) -> None:
        self.seq, self.from_oldest, self.start_time, self.end_time = seq, from_oldest, start_time, end_time


class SignIn(NamedTuple):
    """AUTH USERPASS."""

    user: str
    password: str


class Describe(NamedTuple):
    """HELLO, CAT, or INFO with its arguments."""

    command: str
    arguments: list[str]


class Begin(NamedTuple):
    """The handshake is over."""


class Leave(NamedTuple):
    """Close the connection, after these bytes."""

    last_words: bytes = b""


Step = bytes | SignIn | Describe | Begin | Leave


class Handshake:
    """One connection's. `reserve` is told of each further station or selector, and may refuse it."""

    def __init__(self, reserve: Callable[[], None]) -> None:
        self.version = 3
        self.requests: dict[str, StationRequest] = {}  # by pattern; the first that matches a station is its request
        self.agent = ""
        self.has_begun = False
        self.refusal: Refusal | None = None  # of the latest command
        self._reserve = reserve
        self._current: StationRequest | None = None
        self._wildcards = 0
        self._may_choose_version = True
        self._is_multi_station = False
        self._is_batch = False  # modifying commands get no reply
        self._explains_errors = False

    def take(self, line: str) -> Step:
        self.refusal = None
        if not (words := re.findall(r"[^ \t]+", line)):
            return b""
        command, arguments = words[0].upper(), words[1:]
        if command == "BYE":
            return Leave()
        describing = (
            ["INFO"] if self.has_begun else ["INFO", "HELLO"] if self.version == 4 else ["INFO", "HELLO", "CAT"]
        )
        if command in describing:
            self._may_choose_version &= command == "HELLO"
            return Describe(command, arguments)
        if self.has_begun:
            self.refusal = Conflict("only INFO and BYE may follow END")
            return b""
        try:
            return self._run(command, arguments)
        except Refusal as refusal:
            self.refusal = refusal
            is_reply_awaited = not self._is_batch or command == "END" or not self._is_multi_station
            if command in _HTTP_VERBS:
                return Leave(error_line(Unsupported("this port speaks SeedLink, not HTTP"), 4, True))
            return self.error(refusal) if is_reply_awaited else b""
        finally:
            self._may_choose_version = False

    def error(self, refusal: Refusal) -> bytes:
        return error_line(refusal, self.version, self._explains_errors)

    def _run(self, command: str, arguments: list[str]) -> Step:
        match self.version, command, arguments:
            case _, "SLPROTO", [version]:
                return self._choose_version(version)
            case _, "USERAGENT", [_, *_]:
                self.agent = " ".join(arguments)
            case 3, "BATCH", []:
                self._is_batch = True
                return OK
            case 3, "CAPABILITIES", _:
                self._explains_errors = "EXTREPLY" in map(str.upper, arguments)
                return OK
            case 3, "STATION", [station]:
                self._station(f"*_{station}")
            case 3, "STATION", [station, network]:
                self._station(f"{network}_{station}")
            case 4, "STATION", [station]:
                self._station(station)
            case _, "STATION", _:
                self._station("")
            case 3, "SELECT", []:
                self._request().selectors.clear()
            case 3, "SELECT", _:
                self._select(list(map(parse_selector_3, arguments)))
            case 3, "DATA" | "FETCH" | "TIME", _:
                (self._time_3 if command == "TIME" else self._data_3)(arguments)
                self._request().is_dial_up = command == "FETCH"
                if not self._is_multi_station:
                    return self._begin()
            case 4, "AUTH", _:
                return _sign_in(arguments)
            case 4, "SELECT", [_, *_]:
                self._select(list(map(parse_selector_4, arguments)))
            case 4, "DATA", _:
                self._data_4(arguments)
            case (4, "ENDFETCH", []) | (_, "END", []):
                if not self.requests:
                    raise Conflict("no STATION has been accepted")
                for request in self.requests.values():
                    request.is_dial_up |= command == "ENDFETCH"
                return self._begin()
            case (_, "SLPROTO" | "USERAGENT" | "SELECT" | "END", _) | (3, "BATCH", _) | (4, "ENDFETCH", _):
                raise Invalid(f"{command} has the wrong number of arguments")
            case _:
                raise Unsupported(f"{quoted(command)} is not a command of SeedLink {self.version}")
        return b"" if self._is_batch else OK

    def _begin(self) -> Begin:
        self.has_begun = True
        return Begin()

    def _choose_version(self, version: str) -> bytes:
        if not self._may_choose_version:
            raise Conflict("SLPROTO must come once, before any command but HELLO")
        if version not in ("3.0", "3.1", "4.0"):
            self._explains_errors = True
            raise Unsupported("the versions are 3.0, 3.1 and 4.0")
        self.version = int(version[0])
        return OK

    def _station(self, pattern: str) -> None:
        if not self._is_multi_station:
            self.requests.clear()
        self._current, self._is_multi_station = None, True
        if not _station_pattern(pattern):
            example = "STATION GE_WLF" if self.version == 4 else "STATION WLF GE"
            raise Invalid(f"name one station, as in {example}; * and ? are wildcards")
        if pattern in self.requests:
            # In version 3 selectors add up. In version 4 a station that has been matched is left as it is.
            self._current = self.requests[pattern] if self.version == 3 else StationRequest(pattern)
            return
        request = StationRequest(pattern)
        if request.is_wildcard and self._wildcards >= MOST_WILDCARDS:
            raise TooLarge(f"at most {MOST_WILDCARDS} STATION commands may have a wildcard")
        self._reserve()
        self._wildcards += request.is_wildcard
        self._current = self.requests[pattern] = request

    def _request(self) -> StationRequest:
        """Version 3 without STATION is in uni-station mode, which here means every station."""
        if self._current is None and self.version == 3 and not self._is_multi_station:
            self._current = self.requests["*"] = StationRequest("*")
        if self._current is None:
            raise Conflict("a STATION must be accepted first")
        return self._current

    def _select(self, selectors: list[Selector]) -> None:
        request = self._request()
        together = list(dict.fromkeys(request.selectors + selectors))
        if len(together) > MOST_SELECTORS or sum(1 for each in together if each.filter) > MOST_FILTERS:
            raise TooLarge(f"a station has at most {MOST_SELECTORS} selectors, and {MOST_FILTERS} with a filter")
        for _ in together[len(request.selectors) :]:
            self._reserve()
        request.selectors = together

    def _data_3(self, arguments: list[str]) -> None:
        request = self._request()
        if len(arguments) > 2 or (arguments and not re.fullmatch(r"(0[xX])?[0-9A-Fa-f]{1,16}|-1", arguments[0])):
            raise Invalid("expected a hexadecimal number, and perhaps a time")
        start_time = _parse_time_3(arguments[1]) if arguments[1:] else None
        seq = int(arguments[0], 16) % SEQ_RANGE_3 if arguments and arguments[0] != "-1" else None
        request.begin_at(seq, seq is None and start_time is not None, start_time, None)

    def _time_3(self, arguments: list[str]) -> None:
        request = self._request()
        if not 1 <= len(arguments) <= 2:
            raise Invalid("expected a start, and perhaps an end")
        start_time, end_time = _parse_time_3(arguments[0]), _parse_time_3(arguments[1]) if arguments[1:] else None
        if end_time and end_time < start_time:
            raise Invalid("the end is before the start")
        if request.from_oldest and request.start_time:  # SeisComP gives each stream a window; one must cover them all
            start_time = min(start_time, request.start_time)
            end_time = max(end_time, request.end_time) if end_time and request.end_time else None
        request.begin_at(None, True, start_time, end_time)

    def _data_4(self, arguments: list[str]) -> None:
        request, first = self._request(), arguments[0].upper() if arguments else None
        if len(arguments) > 3 or not re.fullmatch(r"ALL|[0-9]{1,20}", first or "ALL"):
            raise Invalid("expected a decimal number or ALL, and perhaps a start and an end")
        start_time, end_time = [*map(_parse_time_4, arguments[1:]), None, None][:2]
        if start_time and end_time:
            if end_time <= start_time:
                raise Invalid("the end is not after the start")
            # A packet that starts at the end is not in the window. Times are whole microseconds.
            end_time = format_time(datetime.fromisoformat(end_time) - timedelta(microseconds=1))
        request.begin_at(int(first) if first and first != "ALL" else None, first == "ALL", start_time, end_time)


def _sign_in(arguments: list[str]) -> SignIn:
    if arguments and arguments[0].upper() != "USERPASS":
        raise Unsupported("the only type of AUTH is USERPASS")
    if len(arguments) != 3:
        raise Invalid("expected AUTH USERPASS, a user and a password")
    return SignIn(*arguments[1:])


def _parse_time_4(text: str) -> str:
    """libslink does not pad what its user has typed: `2026-1-31T4:0:0Z`."""
    return parse_time("time", _lone_digit.sub(r"0\g<0>", text))


def _parse_time_3(text: str) -> str:
    """A seventh number, which some clients add, is nanoseconds."""
    try:
        if not (found := _time_3(text)) or float(found[6]) >= 61:
            raise ValueError
        year, month, day, hour, minute = map(int, found.groups()[:5])
        rest = timedelta(seconds=float(found[6]), microseconds=int(found[7] or 0) // 1000)
        return format_time(datetime(year, month, day, hour, minute) + rest)
    except (ValueError, OverflowError):
        raise Invalid(f"{quoted(text)} is not a time, such as 2026,1,31,4,0,0") from None
