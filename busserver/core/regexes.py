"""Users' regular expressions, on RE2.

RE2 matches in linear time, but with a factor that grows with the expression, and it holds the interpreter while
it compiles. So an expression has a *size*, which is bounded: its instructions, or more if it is slow to compile.
"""

import re

import re2

from .errors import Invalid, quoted
from .steps import spend

# RE2's memory is for the program, and for the states that it caches while matching. Most programs fit the first.
_LITTLE_MEMORY, _DEFAULT_MEMORY = 2**17, 2**23
_BYTES_PER_INSTRUCTION = 16
_UNICODE_CLASS = 1000  # about what \pL takes
_TOKEN = re.compile(r"\\Q.*?(?:\\E|\Z)|\\.|\[\^?\]?(?:\[:\w+:\]|\\.|[^\]])*+\]?|\(\??|\{(\d{1,4})(,\d{0,4})?\}|.", re.S)


class TooComplex(Invalid):
    """An expression is larger than its caller allows."""


class Regex:
    """A compiled expression. Without `max_size` it is the operator's, and has only RE2's own limit."""

    def __init__(self, source: str, max_size: int | None = None, least_size: int = 0) -> None:
        if max_size is None:
            self._compiled = _compile(source, _DEFAULT_MEMORY)
        elif least_size > max_size:
            raise TooComplex
        else:
            self._compiled = _compile_within(source, max_size, least_size)
        self.size: int = max(self._compiled.programsize, least_size)
        if max_size is not None and self.size > max_size:
            raise TooComplex

    def found_in(self, text: str) -> bool:
        encoded = text.encode()
        spend(1 + len(encoded) * self.size // 1000)  # at worst, each instruction is tried at each byte
        return self._compiled.search(encoded) is not None


def _compile_within(source: str, max_size: int, least_size: int) -> "re2._Regexp":
    if least_size * _BYTES_PER_INSTRUCTION < _LITTLE_MEMORY:
        try:
            return _compile(source, _LITTLE_MEMORY)
        except TooComplex:
            pass
    try:
        return _compile(source, _LITTLE_MEMORY + max_size * _BYTES_PER_INSTRUCTION)
    finally:
        re2.purge()  # or its cache would keep a hundred large programs that nobody uses


def _compile(source: str, memory: int) -> "re2._Regexp":
    options = re2.Options()
    options.log_errors, options.never_capture, options.max_mem = False, True, memory
    try:
        return re2.compile(source.encode(), options)
    except re2.error as error:
        reason = error.args[0].decode(errors="replace") if isinstance(error.args[0], bytes) else str(error)
        if "pattern too large" in reason:
            raise TooComplex("the pattern is too large") from None
        raise Invalid(f"not a regular expression that RE2 supports: {quoted(reason, 100)}") from None


def least_size(source: str) -> int:
    """For what RE2 is slow to find too large, or does not. It need not be a valid expression.

    RE2 writes out each repetition and each Unicode class before it counts, and the time to flatten the program
    grows with the square of its choices: 50 times `a{0,1000}` takes seconds.
    """
    groups = [[0, 0]]  # for each that is open, its length and its choices, with repetitions written out
    last = (0, 0)  # the same, of the piece that a repetition would apply to
    for token in _TOKEN.finditer(source):
        if token[0][0] == "(":
            groups.append([0, 0])
            continue
        if token[0] == ")" and len(groups) > 1:
            length, choices = groups.pop()
            added = last = (length, choices)
        elif token[1]:
            fewest = int(token[1])
            most = max(1, fewest, int((token[2] or ",")[1:] or 0))
            added = (last[0] * (most - 1), last[1] * (most - 1) + most - fewest)
        elif token[0] in "?*+|":
            added = (1, 1)
        else:
            added = last = (1, 0)
        groups[-1][0] += added[0]
        groups[-1][1] += added[1]
    length, choices = map(sum, zip(*groups, strict=True))
    return int(length // 4 + choices**2 // 250) + (source.count(r"\p") + source.count(r"\P")) * _UNICODE_CLASS
