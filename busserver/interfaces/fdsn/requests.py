"""What a request asks for: from the parameters in its URL, and from the lines of its body."""

import re
from collections.abc import AsyncIterator, Mapping
from typing import Any, NamedTuple

from busserver.core.errors import Invalid, TooLarge, quoted
from busserver.core.limits import KB
from busserver.core.messages.lines import UNDECODABLE, Decoder, Lines
from busserver.core.patterns import Patterns
from busserver.core.tasks import paced
from busserver.core.times import microseconds, parse_time
from busserver.web.declaring import Operation
from busserver.web.schemas import Schema, flag, number, text, whole

MOST_LINES, MOST_PATTERNS, _LONGEST_LIST = 10_000, 1000, 1000
_DECODED_AT_ONCE = 8 * KB
BEGINNING, END = microseconds("0001-01-01T00:00:00.000000Z"), microseconds("9999-12-31T23:59:59.999999Z")

CODES = ("network", "station", "location", "channel")
ABBREVIATIONS = {name[:3]: name for name in CODES} | {"start": "starttime", "end": "endtime"}
_LINE = "NET STA LOC CHA START END"
_is_code = re.compile(r"[\w?*%-]{0,16}", re.ASCII).fullmatch

_SELECTION = {
    "starttime": text("Only what ends after this time", format="date-time"),
    "endtime": text("Only what starts by this time", format="date-time"),
    **{name: text(f"Codes of {name}s, with * and ?, and commas between them; -- is blank") for name in CODES},
}
_COMMON = {
    **_SELECTION,
    **{short: _SELECTION[name] for short, name in ABBREVIATIONS.items()},
    "quality": text("D, R, Q or M, with commas between them; B and * are any"),
    "nodata": text("The status of an empty answer", enum=["204", "404"], default="204"),
}
DATASELECT = _COMMON | {
    "minimumlength": number("Only stretches without a gap that last this many seconds", default=0.0),
    "longestonly": flag("Only each channel's longest stretch without a gap", default=False),
    "format": text("The version of miniSEED: 2 or 3", enum=["miniseed", "miniseed3"], default="miniseed"),
}
_ORDERS = ["nslc_time_quality_samplerate", "latestupdate", "latestupdate_desc"]
_AVAILABILITY = _COMMON | {
    "merge": text("Any of samplerate, quality and overlap, with commas between them"),
    "limit": whole("At most this many rows", minimum=1),
    "includerestricted": flag("Also the stations that need credentials; true for a caller who has given some"),
    "format": text("The answer's form", enum=["text", "json", "geocsv", "request"], default="text"),
}
EXTENT = _AVAILABILITY | {
    "orderby": text("The rows' order", enum=[*_ORDERS, "timespancount", "timespancount_desc"], default=_ORDERS[0])
}
SPANS: dict[str, Schema] = _AVAILABILITY | {
    "orderby": text("The rows' order", enum=_ORDERS, default=_ORDERS[0]),
    "mergegaps": number("Join spans that are no more than this many seconds apart", default=0.0),
    "show": text("Add when each span's last record arrived", enum=["latestupdate"]),
}


class Selection(NamedTuple):
    """One line of a request: some channels, and a window in Unix microseconds that includes its ends."""

    network: Patterns
    station: Patterns
    location: Patterns
    channel: Patterns
    start: int
    end: int


class Request(NamedTuple):
    """All that is asked for."""

    selections: list[Selection]
    qualities: frozenset[str]
    options: dict[str, Any]  # the other parameters, by name


class _Lists:
    """One request's lists of codes. Each is compiled once, however many lines have it."""

    def __init__(self) -> None:
        self._known: dict[tuple[str, str], Patterns] = {}
        self._wild = 0

    def patterns(self, name: str, given: str) -> Patterns:
        if (name, given) not in self._known:
            self._known[name, given] = self._compiled(name, [code.strip() for code in given.split(",", _LONGEST_LIST)])
        return self._known[name, given]

    def _compiled(self, name: str, codes: list[str]) -> Patterns:
        """Codes are nearly always in capitals, so one in small letters finds those too."""
        if len(codes) > _LONGEST_LIST:
            raise TooLarge(f"{name}: a list has at most {_LONGEST_LIST} codes")
        for code in codes:
            if not _is_code(code) or not (code or name == "location"):
                raise Invalid(f"{name}: {quoted(code)} is not a code; use up to 16 letters, digits, * and ?")
            self._wild += "*" in code or "?" in code
        if self._wild > MOST_PATTERNS:
            raise TooLarge(f"a request has at most {MOST_PATTERNS} different codes with wildcards; split it")
        return Patterns({"" if code == "--" else spelling for code in codes for spelling in (code, code.upper())})


def from_url(query: Mapping[str, Any]) -> Request:
    options = _spelt_out(query)
    network, station, location, channel = map(_Lists().patterns, CODES, [options.get(name, "*") for name in CODES])
    window = _window(options.get("starttime", "*"), options.get("endtime", "*"))
    return Request([Selection(network, station, location, channel, *window)], _qualities(options), options)


async def from_body(
    body: bytes, charset: str | None, arguments: Mapping[str, list[bytes]], route: Operation
) -> Request:
    """It has lines of `name=value`, which count as parameters do, and then a line for each selection."""
    given = {name: list(values) for name, values in arguments.items()}
    rows: list[tuple[int, str]] = []
    async for line_number, line in _lines_of(body, charset):
        name, is_parameter, value = line.partition("=")
        if is_parameter:
            given.setdefault(name.strip().lower(), []).append(value.strip().encode())
        else:
            rows.append((line_number, line))
        if len(rows) > MOST_LINES:
            raise TooLarge(f"a request has at most {MOST_LINES} lines; split it")
    options = _spelt_out(route.parse_query(given))
    if misplaced := [name for name in CODES if name in options]:
        raise Invalid(f"{misplaced[0]}: in a POST, codes go in the lines, each like {_LINE}")
    if not rows:
        raise Invalid(f"the body selects nothing; give it lines like {_LINE}, and with curl use --data-binary")
    usual = (options.get("starttime", "*"), options.get("endtime", "*"))
    selections, lists = [], _Lists()
    async for line_number, line in paced(rows):
        try:
            selections.append(_selection(line, usual, lists))
        except Invalid as error:
            raise error.reworded(f"line {line_number}: {error}") from None
    return Request(selections, _qualities(options), options)


async def _lines_of(body: bytes, charset: str | None) -> AsyncIterator[tuple[int, str]]:
    """Each with its number, and without its comment. None is blank."""
    decoder, lines = Decoder(charset), Lines()
    async for at in paced([*range(0, len(body), _DECODED_AT_ONCE), len(body)]):
        piece = body[at : at + _DECODED_AT_ONCE]
        for line in lines.feed(decoder.decode(piece), final=not piece):
            if UNDECODABLE in (line := line.partition("#")[0].strip()):
                raise Invalid(f"line {lines.line}: it is not valid {decoder.name}; save the file as UTF-8")
            if line:
                yield lines.line, line


def _selection(line: str, usual_times: tuple[str, str], lists: _Lists) -> Selection:
    """A time may have spaces in it, as long as both are written alike."""
    words = line.split()
    codes, times = words[:4], words[4:]
    if len(codes) < 4 or len(times) % 2:
        raise Invalid(f"expected {_LINE}, with spaces between them and -- for a blank location, not {quoted(line)}")
    half = len(times) // 2
    window = _window(*((" ".join(times[:half]), " ".join(times[half:])) if times else usual_times))
    network, station, location, channel = map(lists.patterns, CODES, codes)
    return Selection(network, station, location, channel, *window)


def _spelt_out(query: Mapping[str, Any]) -> dict[str, Any]:
    for short, name in ABBREVIATIONS.items():
        if short in query and name in query:
            raise Invalid(f"{name}: it is also given as {short}")
    return {ABBREVIATIONS.get(name, name): value for name, value in query.items()}


def _window(start_time: str, end_time: str) -> tuple[int, int]:
    start = BEGINNING if start_time == "*" else microseconds(parse_time("starttime", start_time))
    end = END if end_time == "*" else microseconds(parse_time("endtime", end_time))
    if end < start:
        raise Invalid(f"endtime: {quoted(end_time)} is before starttime {quoted(start_time)}")
    return start, end


def listed(options: Mapping[str, Any], name: str, allowed: tuple[str, ...]) -> frozenset[str]:
    """The words of a parameter that takes several."""
    words = frozenset(word.strip() for word in options[name].split(",")) if name in options else frozenset()
    if unknown := words.difference(allowed):
        raise Invalid(f"{name}: expected any of {', '.join(allowed)}, not {quoted(min(unknown))}")
    return words


def _qualities(options: Mapping[str, Any]) -> frozenset[str]:
    asked = listed({"quality": options.get("quality", "*").upper()}, "quality", tuple("DRQMB*?"))
    return frozenset("DRQM") if asked & set("B*?") else asked
