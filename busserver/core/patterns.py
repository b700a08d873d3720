"""Wildcard patterns, for topics and for `bus/queue` names."""

from collections.abc import Iterable

import re2

from .errors import Invalid, quoted

_REMEMBERED = 1024


class Regex:
    """RE2 matches in linear time, so a user's expression cannot stall the server."""

    def __init__(self, source: str) -> None:
        options = re2.Options()
        options.log_errors = False
        options.never_capture = True
        try:
            self._compiled = re2.compile(source.encode(), options)
        except re2.error as error:
            reason = error.args[0].decode(errors="replace") if isinstance(error.args[0], bytes) else str(error)
            raise Invalid(f"not a regular expression that RE2 supports: {quoted(reason, 100)}") from None

    def found_in(self, text: str) -> bool:
        return self._compiled.search(text.encode()) is not None


class _AnyOf:
    """Matches a name that any of the patterns covers."""

    def __init__(self, patterns: list[str]) -> None:
        self._literals = {pattern for pattern in patterns if "*" not in pattern and "?" not in pattern}
        self._everything = "*" in patterns
        wild = [
            "".join({"*": ".*", "?": "."}.get(char) or re2.escape(char) for char in pattern)
            for pattern in patterns
            if pattern not in self._literals and not self._everything
        ]
        self._regex = Regex(rf"(?s)\A(?:{'|'.join(wild)})\z") if wild else None

    def match(self, name: str) -> bool:
        return self._everything or name in self._literals or (self._regex is not None and self._regex.found_in(name))


class Patterns:
    """A name matches if a positive pattern covers all of it, and no negative (`!`) one does.

    `*` is any text, `/` included, and `?` is one character. With only negative patterns,
    everything else matches. With no patterns, nothing does.
    """

    def __init__(self, patterns: Iterable[str]) -> None:
        self.source = tuple(patterns)
        negative = [pattern[1:] for pattern in self.source if pattern.startswith("!")]
        positive = [pattern for pattern in self.source if not pattern.startswith("!")]
        self._wanted = _AnyOf(positive or (["*"] if negative else []))
        self._unwanted = _AnyOf(negative)
        self._answers: dict[str, bool] = {}

    def match(self, name: str) -> bool:
        answer = self._answers.get(name)
        if answer is None:
            if len(self._answers) >= _REMEMBERED:
                self._answers.clear()
            answer = self._answers[name] = self._wanted.match(name) and not self._unwanted.match(name)
        return answer
