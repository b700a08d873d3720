"""The four forms of an answer on availability. Each is made a piece at a time."""

import re
from collections.abc import Callable, Collection, Iterator
from functools import lru_cache
from itertools import groupby, repeat
from typing import Any, NamedTuple
from urllib.parse import quote

from busserver.core.messages.jsonio import dump_json
from busserver.core.tasks import slices
from busserver.core.times import format_ms, now_ms, time_at
from busserver.web.schemas import JSON

from .availability import Row

MEDIA_TYPES = {
    "text": "text/plain; charset=utf-8",
    "request": "text/plain; charset=utf-8",
    "geocsv": "text/csv; charset=utf-8",
    "json": JSON,
}
_ROWS_AT_ONCE = 200
_is_plain = re.compile(r"[\w%-]*", re.ASCII).fullmatch


class Column(NamedTuple):
    """How each form names and shows it."""

    title: str
    key: str  # in JSON
    type: str  # in GeoCSV, as is the unit
    unit: str
    width: int  # in text
    values: Callable[[list[Row]], list[Any]]


@lru_cache(4096)
def _to_the_second(seconds: int) -> str:
    return format_ms(1000 * seconds)[:19] + "Z"


def _code(title: str, index: int, width: int) -> Column:
    return Column(title, title.lower(), "string", "unitless", width, lambda rows: [row.codes[index] for row in rows])


def _time(title: str, values: Callable[[list[Row]], list[str]], width: int = 27) -> Column:
    return Column(title, title.lower(), "datetime", "ISO_8601", width, values)


_CODES = [_code("Network", 0, 8), _code("Station", 1, 7), _code("Location", 2, 8), _code("Channel", 3, 7)]
_QUALITY = Column("Quality", "quality", "string", "unitless", 7, lambda rows: [row.quality for row in rows])
_RATE = Column("SampleRate", "samplerate", "float", "hertz", 10, lambda rows: [row.rate for row in rows])
_TIMES = [
    _time("Earliest", lambda rows: [time_at(row.earliest) for row in rows]),
    _time("Latest", lambda rows: [time_at(row.latest) for row in rows]),
]
_UPDATED = _time("Updated", lambda rows: [_to_the_second(row.updated // 1000) for row in rows], 20)
_SPANS = Column("TimeSpans", "timespanCount", "integer", "unitless", 9, lambda rows: [row.spans for row in rows])


class Table:
    """One answer's columns. `restricted` has the network and the code of each station that needs credentials."""

    def __init__(
        self, merge: frozenset[str], is_extent: bool, shows_updates: bool, restricted: Collection[tuple[str, ...]]
    ) -> None:
        def restrictions(rows: list[Row]) -> list[str]:
            return ["RESTRICTED" if row.codes[:2] in restricted else "OPEN" for row in rows]

        self._is_extent, self._shows_updates = is_extent, shows_updates
        self._source = [*_CODES, *[_QUALITY] * ("quality" not in merge), *[_RATE] * ("samplerate" not in merge)]
        self._columns = [*self._source, *_TIMES, *[_UPDATED] * (is_extent or shows_updates)]
        if is_extent:
            self._columns += [_SPANS, Column("Restriction", "restriction", "string", "unitless", 0, restrictions)]

    def pieces(self, rows: list[Row], form: str) -> Iterator[bytes]:
        columns = self._columns
        if form == "json":
            yield b'{"created":"%b","version":1.0,"datasources":[' % _to_the_second(now_ms() // 1000).encode()
            yield from self._extents_in_json(rows) if self._is_extent else self._spans_in_json(rows)
            yield b"]}\n"
        elif form == "geocsv":
            units, types, titles = (
                "|".join(words) for words in zip(*[(c.unit, c.type, c.title) for c in columns], strict=True)
            )
            yield b"#dataset: GeoCSV 2.0\n#delimiter: |\n"
            yield f"#field_unit: {units}\n#field_type: {types}\n{titles}\n".encode()
            yield from _lines(rows, columns, "|".join(["%s"] * len(columns)), blank="")
        elif form == "request":
            yield from _lines(rows, [*_CODES, *_TIMES], " ".join(["%s"] * 6), blank="--")
        else:
            layout = " ".join([*[f"%-{each.width}s" for each in columns[:-1]], "%s"])
            yield (layout % ("#Network", *[each.title for each in columns[1:]]) + "\n").encode()
            yield from _lines(rows, columns, layout, blank="--")

    def _extents_in_json(self, rows: list[Row]) -> Iterator[bytes]:
        keys = [each.key for each in self._columns]
        for index, some in enumerate(slices(rows, _ROWS_AT_ONCE)):
            sources = [dict(zip(keys, cells, strict=True)) for cells in _cells(some, self._columns)]
            yield b"," * bool(index) + dump_json(sources)[1:-1]

    def _spans_in_json(self, rows: list[Row]) -> Iterator[bytes]:
        """Rows that follow each other and differ only in their times are one source."""

        def source_of(row: Row) -> object:
            return row.codes, row.quality, row.rate, self._shows_updates and row.updated // 1000

        columns = [*self._source, *[_UPDATED] * self._shows_updates]
        for index, (_, group) in enumerate(groupby(rows, source_of)):
            for part, some in enumerate(slices(group, _ROWS_AT_ONCE)):
                if not part:
                    source = {each.key: each.values(some[:1])[0] for each in columns}
                    yield b'%b%b,"timespans":[' % (b"," * bool(index), dump_json(source)[:-1])
                yield b"," * bool(part) + dump_json(list(_cells(some, _TIMES)))[1:-1]
            yield b"]}"


def _cells(rows: list[Row], columns: list[Column]) -> Iterator[tuple[Any, ...]]:
    return zip(*[each.values(rows) for each in columns], strict=True)


@lru_cache(2**15)
def _as_word(code: str, blank: str) -> str:
    """A feeder may have put anything into a name, such as a space or a `|`."""
    return (code if _is_plain(code) else quote(code, safe="%")) or blank


def _lines(rows: list[Row], columns: list[Column], layout: str, blank: str) -> Iterator[bytes]:
    """The first columns are the codes."""
    layout += "\n"
    for some in slices(rows, _ROWS_AT_ONCE):
        codes = [map(_as_word, each.values(some), repeat(blank)) for each in _CODES]
        others = [each.values(some) for each in columns[len(_CODES) :]]
        yield "".join([layout % cells for cells in zip(*codes, *others, strict=True)]).encode()
