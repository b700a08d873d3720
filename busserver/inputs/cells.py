"""A CSV cell's value. A number is read by the habits of its column, and is never guessed at."""

import math
import re
from dataclasses import dataclass
from typing import Any

from busserver.core.errors import Invalid, quoted

_OTHER = {".": ",", ",": "."}
_GROUPING = "\u00a0\u202f\u2009'\u2019"  # between thousands, beside the mark that is not the decimal one
_WITHOUT_GROUPING = str.maketrans("\u2212", "-", _GROUPING + " ")


def _numbers_with(mark: str) -> re.Pattern[str]:
    """A leading zero, or a + before a whole number, shows a code. So does an exponent without a sign or a fraction."""
    grouped = rf"[1-9]\d{{0,2}}(?:[{_OTHER[mark]}{_GROUPING}]\d{{3}})+|[1-9]\d{{0,2}}(?: \d{{3}})+(?=[{mark}])"
    whole = rf"(?:0|[1-9]\d*|{grouped})"
    fraction = rf"{whole}?[{mark}]\d+(?:[eE][-+]?\d+)?"
    return re.compile(rf"[-\u2212]?{whole}(?:[eE][-+]\d+)?|[-\u2212+]?{fraction}|[-\u2212+]0\d+[{mark}]\d+", re.ASCII)


_NUMBERS = {mark: _numbers_with(mark) for mark in _OTHER}
_CODE = re.compile(r"0\d+|\d{19,}|\d{1,3}(?:\.\d{1,3}){3}", re.ASCII)  # the last is an IP address
_DATE = re.compile(r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}|\d\d?:\d\d", re.ASCII)
_BOOLEANS = {"true": True, "false": False}


def _marks_that_fit(text: str) -> list[str]:
    return [mark for mark, numbers in _NUMBERS.items() if numbers.fullmatch(text)]


def has_value(cell: str) -> bool:
    """Whether it is a number or a date, and so hardly a column's name."""
    text = cell.strip()
    return bool(_marks_that_fit(text) or _CODE.fullmatch(text) or _DATE.match(text))


@dataclass
class Column:
    """`mark` is its decimal mark, once that is known. `usual_mark` is the one that goes with the separator."""

    name: str
    has_codes: bool
    mark: str | None
    usual_mark: str
    is_numeric: bool  # most of its cells are numbers
    guess: str = ""  # what the user should be told of it

    def value(self, text: str) -> Any:
        if not text:
            return None
        marks = [] if self.has_codes or _CODE.fullmatch(text) else _marks_that_fit(text)
        if not marks:
            return text if self.has_codes else _BOOLEANS.get(text.lower(), text)
        mark = marks[0] if len(marks) == 1 else self._mark_for(text)
        plain = text.translate(_WITHOUT_GROUPING).replace(_OTHER[mark], "").replace(mark, ".")
        number = int(plain) if plain.lstrip("-").isdigit() else float(plain)
        return number if math.isfinite(number) and (isinstance(number, float) or abs(number) < 2**63) else text

    def _mark_for(self, text: str) -> str:
        """It is a whole number, or like 1,234."""
        if self.mark is None and _OTHER[self.usual_mark] in text:
            raise Invalid(
                f"column {quoted(self.name)}: {quoted(text)} could have a decimal mark or a thousands separator; "
                "say which with --decimal"
            )
        return self.mark or self.usual_mark


def learn_columns(names: list[str], sample: list[list[str]], separator: str, decimal: str | None) -> list[Column]:
    """A column with a code like 08001 is all text. One whose numbers show no decimal mark takes the file's."""
    columns, unsure = [], []  # for each, a number that can be read two ways
    for index, name in enumerate(names):
        texts = {row[index].strip() for row in sample if index < len(row)}
        has_codes = any(map(_CODE.fullmatch, texts))
        shown = {marks[0] for marks in map(_marks_that_fit, texts) if len(marks) == 1 and not has_codes}
        is_numeric = not has_codes and 2 * sum(bool(_marks_that_fit(text)) for text in texts) > len(texts - {""})
        mark = decimal or (shown.pop() if len(shown) == 1 else None)
        columns.append(Column(name, has_codes, mark, "," if separator == ";" else ".", is_numeric))
        unsure.append(
            min(
                (text for text in texts if not text.lstrip("-").isdigit() and len(_marks_that_fit(text)) > 1),
                default="",
            )
        )
    if len(in_file := {column.mark for column in columns} - {None}) == 1:
        for column, example in zip(columns, unsure, strict=True):
            is_borrowed = column.mark is None and column.usual_mark not in in_file
            (column.mark,) = in_file
            if is_borrowed and example and not column.has_codes:
                column.guess = (
                    f"column {quoted(column.name)}: {example} is read as {column.value(example)}, by the other columns"
                )
    return columns
