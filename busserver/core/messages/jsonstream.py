"""JSON values one after another, from text that arrives in pieces: a value a line, or pretty-printed."""

import json
import re
from collections.abc import Iterator
from typing import Any

from busserver.core.errors import Invalid
from busserver.core.limits import KB, MAX_MESSAGE, MB

from .census import check_containers
from .jsonio import load_json

# This only finds where a value ends. The value is then read by the same strict parser as any other JSON.
_find_end = json.JSONDecoder(parse_int=len, parse_float=len).raw_decode
_skip_space = re.compile(r"[ \t\r\n\ufeff]*").match  # files that were joined have a byte-order mark in the middle
_NUMBER_GOES_ON = re.compile(r"[-+.eE0-9]*\Z")


class JsonValues:
    """With `spread`, a top-level array gives its elements, and is never held whole."""

    def __init__(self, spread: bool, max_containers: int | None = None) -> None:
        self.line = 1  # where the value that was last given, or refused, begins
        self.arrays = 0  # that have been spread
        self._spread = spread
        self._max_containers = max_containers  # in one value, where the caller has not checked the whole text
        self._pieces: list[str] = []
        self._size = self._retry_at = 0
        self._expected = ""  # in an array: "first" (a value or ]), "value", or "comma" (a comma or ])

    @property
    def unfinished_size(self) -> int:
        return self._size

    @property
    def is_in_array(self) -> bool:
        return bool(self._expected)

    def feed(self, piece: str, final: bool = False) -> Iterator[Any]:
        self._pieces.append(piece)
        self._size += len(piece)
        # Trying again after every piece of a large value would take quadratic time.
        if self._size < self._retry_at and not final and not piece.endswith(("}\n", "]\n", '"\n')):
            return
        text, at = "".join(self._pieces), 0
        if self._max_containers is not None and len(text) > self._max_containers:
            check_containers(text.encode(), self._max_containers)
        counted = 0
        while True:
            at = _skip_space(text, at).end()  # type: ignore[union-attr]
            self.line += text.count("\n", counted, at)
            counted = at
            if at == len(text):
                break
            if self._punctuation(text[at]):
                at += 1
            elif (end := self._end_of_value(text, at, final)) is not None:
                yield load_json(text[at:end].encode())
                at = end
            else:
                break
        self._pieces, self._size = [text[at:]], len(text) - at
        self._retry_at = self._size * 3 // 2 if self._size > 256 * KB else 0
        if self._size > MAX_MESSAGE:
            raise Invalid(f"a value is larger than {MAX_MESSAGE // MB} MB, the limit for one message")
        if final and self._expected:
            raise Invalid("invalid JSON: the array has no closing ]")

    def _punctuation(self, char: str) -> bool:
        """Whether this belongs to the top-level array, and not to a value."""
        match self._expected, char:
            case "", "[" if self._spread:
                self._expected, self.arrays = "first", self.arrays + 1
            case "first" | "comma", "]":
                self._expected = ""
            case "comma", ",":
                self._expected = "value"
            case "comma", _:
                raise Invalid("invalid JSON: expected , or ] after an element")
            case _:
                return False
        return True

    def _end_of_value(self, text: str, at: int, final: bool) -> int | None:
        try:
            end: int = _find_end(text, at)[1]
        except RecursionError:
            raise Invalid("the JSON is nested too deeply") from None
        except json.JSONDecodeError as error:
            # No token spans lines, so until the line is whole the fault may only be that it is not.
            if not final and text.find("\n", error.pos) < 0:
                return None
            below = text.count("\n", at, min(error.pos, len(text.rstrip())))
            where = f" on line {self.line + below}" if below else ""
            raise Invalid(f"invalid JSON{where}: {error.msg.removesuffix(' at').lower()}") from None
        if text[end - 1] not in '}]"':
            if not final and _NUMBER_GOES_ON.match(text, end):
                return None
            if text[end : end + 1] not in " \t\r\n,]":
                raise Invalid("invalid JSON: text that is not in quotes")
        self._expected = self._expected and "comma"
        return end
