"""Wildcard patterns, for topics and for `bus/queue` names."""

import re
from collections.abc import Iterable

from .regexes import Regex

END_OF_NAME = "\0"  # no name holds one
_REMEMBERED = 1024
_WILDCARD = re.compile(r"[*?]")
_WILDCARD_SIZE = 7  # the instructions for any one character of UTF-8
# In an expression, these stand for themselves only after a backslash.
_AS_REGEX = {ord(mark): "\\" + mark for mark in r"\.+()|[]{}^$"} | {ord("*"): ".*", ord("?"): ".", 0: r"\x00"}
_STARS = re.compile(r"\*\*+")


class _AnyOf:
    """Matches a name that any of the patterns covers."""

    def __init__(self, patterns: list[str], max_size: int | None) -> None:
        self._literals = {pattern for pattern in patterns if "*" not in pattern and "?" not in pattern}
        self._everything = "*" in patterns
        wild = [_STARS.sub("*", each).translate(_AS_REGEX) for each in patterns if each not in self._literals]
        self._regex = None
        if wild and not self._everything:
            least_size = _WILDCARD_SIZE * sum(each.count("?") for each in patterns)
            self._regex = Regex(rf"(?s)\A(?:{'|'.join(wild)})\z", max_size, least_size)
        self.size = self._regex.size if self._regex else 0

    def match(self, name: str) -> bool:
        return self._everything or name in self._literals or (self._regex is not None and self._regex.found_in(name))


class Patterns:
    """A name matches if a positive pattern covers all of it, and no negative (`!`) one does.

    `*` is any text, `/` included, and `?` is one character. With only negative patterns,
    everything else matches. With no patterns, nothing does. `max_size` and `size` are as for a `Regex`.
    """

    def __init__(self, patterns: Iterable[str], max_size: int | None = None) -> None:
        self.source = tuple(patterns)
        self.is_literal = False
        negative = [pattern[1:] for pattern in self.source if pattern.startswith("!")]
        positive = [pattern for pattern in self.source if not pattern.startswith("!")]
        self._wanted = _AnyOf(positive or (["*"] if negative else []), max_size)
        self._unwanted = _AnyOf(negative, max_size and max_size - self._wanted.size + 1)
        self.size = self._wanted.size + self._unwanted.size
        self._answers: dict[str, bool] = {}
        # Every name that matches begins with one of these, once it has END_OF_NAME added. None if any name may.
        prefixes = {_WILDCARD.split(each + END_OF_NAME, 1)[0] for each in positive}
        self.prefixes = tuple(prefixes) if prefixes and "" not in prefixes else None

    @classmethod
    def literal(cls, name: str) -> "Patterns":
        """Matches only this name, whatever characters it has."""
        patterns = cls(())
        patterns.source, patterns.is_literal, patterns._wanted._literals = (name,), True, {name}
        patterns.prefixes = (name + END_OF_NAME,)
        return patterns

    @property
    def only_names(self) -> list[str] | None:
        """All the names that can match, if no wildcard makes them endless."""
        if self.prefixes is None or not all(each.endswith(END_OF_NAME) for each in self.prefixes):
            return None
        return [each.removesuffix(END_OF_NAME) for each in self.prefixes]

    def match(self, name: str) -> bool:
        answer = self._answers.get(name)
        if answer is None:
            if len(self._answers) >= _REMEMBERED:
                self._answers.clear()
            answer = self._answers[name] = self._wanted.match(name) and not self._unwanted.match(name)
        return answer
