"""A CSV file as a spreadsheet saves it. Its start shows its separator, its header and how it writes numbers."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import chain, islice
from typing import Any, NamedTuple

from busserver.core.errors import Invalid, quoted
from busserver.core.limits import KB, MAX_MESSAGE
from busserver.core.messages.lines import UNDECODABLE, Decoder

from .cells import Column, has_value, learn_columns
from .sources import Read, Warn

# Of separators that fit equally well, the earlier wins: a comma may be in a number or in text.
_SEPARATORS = "\t;|,"
_SAMPLE_SIZE = 1024 * KB
_ROWS_FOR_SEPARATOR, _MOST_TITLE_ROWS, _MOST_WIDE_TITLES = 200, 20, 12
_NAMED_SEPARATOR = re.compile(r'"?sep=(.)"?\n', re.IGNORECASE)
_LEGACY = "cp1252"


class Row(dict[str, Any]):
    """From each column's name to its value. `texts` has the cells as they were written."""

    texts: dict[str, str]


def _extent(cells: list[str]) -> int:
    """Up to the last cell that is not empty."""
    return max((index + 1 for index, cell in enumerate(cells) if cell.strip()), default=0)


def _rows(lines: list[str], separator: str, count: int | None = None) -> list[list[str]]:
    return list(islice(csv.reader(lines, delimiter=separator, skipinitialspace=True), count))


def _separator_of(lines: list[str]) -> str | None:
    """The one that gives the most rows the same number of cells, under a header that has as many."""

    def fit(separator: str) -> int:
        rows = [row for row in _rows(lines, separator, _ROWS_FOR_SEPARATOR) if _extent(row)]
        trimmed = [
            row[: _extent(row)] for row in rows
        ]  # a logger may end its rows with a separator, and not its header
        return max(_rows_alike(rows), _rows_alike(trimmed))

    best = max(_SEPARATORS, key=fit)
    return best if fit(best) else None  # one column, which may well have decimal commas


def _rows_alike(rows: list[list[str]]) -> int:
    counts = Counter(len(row) for row in rows if len(row) > 1)
    return max((count for width, count in counts.items() if _has_header(rows, width)), default=0)


def _has_header(rows: list[list[str]], width: int) -> bool:
    first = next(row for row in rows if len(row) == width)
    return first is rows[0] or not all(has_value(cell) for cell in first if cell.strip())


def _header_index(rows: list[list[str]]) -> int:
    """A title above the header has fewer cells than the rows, or holds a date, or has a blank row below it."""
    extents = Counter(extent for extent in map(_extent, rows) if extent > 1) or Counter([1])
    usual = max(extents, key=lambda extent: (extents[extent], extent))
    filled = [index for index, row in enumerate(rows) if _extent(row)][:_MOST_TITLE_ROWS]
    wide = [index for index in filled if _is_wide(rows[index], usual)] or filled
    columns = [column for column, cell in enumerate(rows[wide[-1]]) if has_value(cell)]
    header = wide[0]
    for index in wide[1:_MOST_WIDE_TITLES]:
        names_the_values = columns and all(any(map(str.isalpha, "".join(rows[index][at : at + 1]))) for at in columns)
        if names_the_values and not any(map(has_value, rows[index])) and _are_titles(rows[header:index]):
            header = index
            break
    return header


def _is_wide(row: list[str], usual: int) -> bool:
    """pandas gives the first column no name."""
    filled = sum(bool(cell.strip()) for cell in row) + (not row[0].strip())
    return _extent(row) >= usual and filled > usual // 2


def _are_titles(rows: list[list[str]]) -> bool:
    """A header may be followed by a row of units, and may have years for names, but hardly just one."""
    return not _extent(rows[-1]) or sum(map(has_value, rows[0])) == 1


class Layout(NamedTuple):
    """What the user has said of a table. The rest is found out."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header_line: int | None = None


class Table:
    """A source of `Row`s. `is_ready` tells whether more input can be read without waiting."""

    def __init__(self, read: Read, is_ready: Callable[[], bool], layout: Layout, warn: Warn) -> None:
        self._read = read
        self._is_ready = is_ready
        self._layout = layout
        self._warn = warn
        self._line = 1
        self._has_legacy_text = False
        self._is_drained = False  # every line that has arrived has been given out
        codecs.register_error("busserver.legacy", self._as_legacy)
        self._decoder = Decoder(layout.encoding, "busserver.mark" if layout.encoding else "busserver.legacy")

    @property
    def place(self) -> str:
        return f"line {self._line}"

    def _as_legacy(self, error: Any) -> tuple[str, int]:
        """What is not UTF-8 is most likely what Excel saves in the West. That is a guess, so it is said."""
        if not self._decoder.encoding.startswith("utf-8"):
            return UNDECODABLE, error.end
        if not self._has_legacy_text:
            self._has_legacy_text = True
            self._warn(f"it is not UTF-8, so it is read as {_LEGACY}; name any other --encoding")
        return error.object[error.start : error.end].decode(_LEGACY, "busserver.mark"), error.end

    def _lines(self) -> Iterator[str]:
        rest, chunk = "", b"start"
        while chunk:
            chunk = self._read()
            lines = io.StringIO(rest + self._decoder.decode(chunk), "\n").readlines()
            rest = lines.pop() if chunk and lines and not lines[-1].endswith("\n") else ""
            if len(rest) > MAX_MESSAGE:
                raise Invalid("the line is longer than a message may be")
            for count, line in enumerate(lines, 1):
                self._is_drained = count == len(lines)
                yield line.removeprefix("\ufeff")

    def _sample(self, lines: Iterator[str]) -> list[str]:
        """From a pipe that pauses, what has come once there is a header and a row."""
        sample, size, filled = [], 0, 0
        for line in lines:
            sample.append(line)
            size, filled = size + len(line), filled + bool(line.strip())
            has_paused = filled > 1 and self._is_drained and not self._is_ready()
            if size > _SAMPLE_SIZE or (has_paused and (filled > _MOST_WIDE_TITLES or self._ends_in_a_table(sample))):
                break
        return sample

    def _ends_in_a_table(self, sample: list[str]) -> bool:
        """And not in a device's greeting."""
        last_two = [line for line in sample if line.strip()][-2:]
        separator = self._layout.separator or _separator_of(last_two)
        return all(separator in line for line in last_two) if separator else has_value(last_two[-1])

    def __iter__(self) -> Iterator[Row]:
        csv.field_size_limit(MAX_MESSAGE)
        try:
            yield from self._table()
        except csv.Error as error:
            raise Invalid(f"not valid CSV: {error}; a quote may be unpaired") from None

    def _table(self) -> Iterator[Row]:
        lines = self._lines()
        skipped = sum(1 for _ in islice(lines, (self._layout.header_line or 1) - 1))
        sample = self._sample(lines)
        if named := sample and _NAMED_SEPARATOR.fullmatch(sample[0]):
            sample[0] = "\n"
        separator = self._layout.separator or (named[1] if named else _separator_of(sample)) or "\t"
        rows = _rows(sample, separator)
        if not any(map(_extent, rows)):
            return
        start = 0 if self._layout.header_line else _header_index(rows)
        reader = csv.reader(chain(sample, lines), delimiter=separator, skipinitialspace=True, strict=True)
        for cells in islice(reader, start):
            if _extent(cells):
                self._warn(
                    f"line {reader.line_num} is taken for a title, and left out: {quoted(' '.join(cells).strip())}"
                )
        self._line = skipped + reader.line_num + 1
        header = next(reader)
        columns = learn_columns(self._names(header), rows[start + 1 :], separator, self._layout.decimal)
        for column in columns:
            if column.guess:
                self._warn(f"{column.guess}; if that is wrong, give --decimal")
        self._line = skipped + reader.line_num + 1
        for cells in reader:
            if _extent(cells) and cells != header:  # files that were joined have it again
                yield self._row(columns, cells)
            self._line = skipped + reader.line_num + 1

    def _check_text(self, cells: list[str]) -> None:
        if any(UNDECODABLE in cell for cell in cells):
            raise Invalid(f"the text is not valid {self._decoder.name}; name its --encoding")

    def _names(self, header: list[str]) -> list[str]:
        self._check_text(header)
        names = [
            " ".join(cell.split()) or f"column {number}" for number, cell in enumerate(header[: _extent(header)], 1)
        ]
        if all(has_value(cell) for cell in header if cell.strip()):
            raise Invalid("the first row holds values, and it must name the columns; see --header-line")
        if twice := next((name for name, count in Counter(names).items() if count > 1), None):
            raise Invalid(f"two columns have the name {quoted(twice)}")
        return names

    def _row(self, columns: list[Column], cells: list[str]) -> Row:
        self._check_text(cells)
        if _extent(cells) > len(columns):
            raise Invalid(
                f"it has {_extent(cells)} cells, and the header {len(columns)}; quote a cell that holds the separator"
            )
        texts = [*map(str.strip, cells), *[""] * len(columns)]
        row = Row({column.name: column.value(text) for column, text in zip(columns, texts, strict=False)})
        row.texts = dict(zip(row, texts, strict=False))
        for column in columns:
            if column.is_numeric and isinstance(text := row[column.name], str):  # such as a unit, or n/a
                column.is_numeric = False
                self._warn(
                    f"{self.place}: {quoted(text)} is stored as text, among the numbers of {quoted(column.name)}"
                )
        return row
