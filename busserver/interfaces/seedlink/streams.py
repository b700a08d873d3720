"""Which of a station's streams a client has selected.

Version 4 names a stream `00_B_H_Z`, with a format and a kind such as `2D`. Version 3 names it `00BHZ`, with a kind.
Each selector becomes a pattern over one such name, written `00_B_H_Z.2D` or `00BHZ.D`.
"""

import re
from functools import lru_cache
from typing import NamedTuple

from busserver.core.errors import Invalid, Unsupported, quoted
from busserver.core.patterns import Patterns

KINDS = {"D": "data", "E": "event detection", "C": "calibration", "T": "timing exception", "L": "log", "O": "opaque"}
FILTERS = {"native": "Records as they are stored", "3": "Records as miniSEED 3"}

_selector_3 = re.compile(r"(!?)([A-Za-z0-9?*-]{0,5})(?:\.([DECTLO?*]))?").fullmatch
_in_form_of_3 = re.compile(r"(!?)([A-Za-z0-9?-]{0,5})(\.[DECTLO?])?").fullmatch  # too short for a name in version 4
_selector_4 = re.compile(r"(!?)([\w?*-]+)(?:\.([A-Z0-9?*]{1,2}))?(?::(\w+))?", re.ASCII).fullmatch


class Stream(NamedTuple):
    """What a topic such as `00_BHZ_D` says."""

    location: str
    channel: str
    kind: str

    @classmethod
    def of(cls, topic: str) -> "Stream":
        """A topic of another shape is taken for a channel."""
        codes, _, kind = topic.rpartition("_")
        location, separator, channel = codes.partition("_")
        return cls(location, channel, kind) if separator and kind in KINDS else cls("", topic, "D")

    @property
    def id(self) -> str:
        """In version 4. miniSEED 3 may have codes of several letters, and then its channel has the `_` already."""
        parts = [self.channel] if "_" in self.channel else [self.channel[:1], self.channel[1:2], self.channel[2:]]
        return "_".join([self.location, *parts])


class Selector(NamedTuple):
    """One argument of SELECT."""

    pattern: str  # it excludes if it begins with "!"
    filter: str | None = None


def parse_selector_3(text: str) -> Selector:
    """`LLCCC.T`, of which the location, the kind, or all but the kind may be left out. `--` is a blank location."""
    if not (found := _selector_3(text)) or not (found[2] or found[3]):
        raise Invalid(f"{quoted(text)} is not a selector, such as BHZ, 00BH?.D or !LOG")
    negation, codes, kind = found.groups("")
    if codes in KINDS and not kind:
        codes, kind = "", codes
    if "*" in codes:
        codes = "??" + codes if len(codes) <= 3 else codes
    elif len(codes) > 3:
        codes = codes[:-3].ljust(2, "-") + codes[-3:]
    else:
        codes = "??" + (codes.ljust(3, "-") if codes else "*")
    return Selector(f"{negation}{codes.replace('-', ' ')}.{kind or '?'}")


def _in_form_of_4(text: str) -> str:
    """libslink translates version 3's selectors, but sends one that excludes as it was typed."""
    if not (found := _in_form_of_3(text)) or not (found[2] or found[3]):
        return text
    negation, codes, kind = found.groups("")
    if codes in KINDS and not kind:
        return f"{negation}*.{codes}"
    if not codes:
        return f"{negation}*{kind}"
    location = codes[:-3] if len(codes) > 3 and codes[:-3] != "??" else "*"
    return negation + "_".join([location, *codes[-3:].ljust(3, "-")]).replace("-", "") + kind


def parse_selector_4(text: str) -> Selector:
    if not (found := _selector_4(_in_form_of_4(text))):
        raise Invalid(f"{quoted(text)} is not a selector, such as *_B_H_Z, 00_B_H_?.2D or !*.*L")
    negation, stream, codes, filter = found.groups("")
    if filter and negation:
        raise Invalid("a selector that excludes cannot have a filter")
    if filter and filter not in FILTERS:
        raise Unsupported(f"the filter {quoted(filter)} is not one of {', '.join(FILTERS)}")
    if codes in KINDS:  # clients translate version 3's BHZ.D to *_B_H_Z.D, and no format has such a letter
        codes = "?" + codes
    return Selector(f"{negation}{stream}.{codes}*", filter or None)


class Selection:
    """A station's selectors, ready for use. `selection` gives the same one to all who ask for the same."""

    def __init__(self, version: int, selectors: tuple[Selector, ...]) -> None:
        self.version = version  # of the protocol
        self._wanted = Patterns([each.pattern for each in selectors] or ["*"])
        self._filters = [(Patterns([each.pattern]), each.filter) for each in selectors if each.filter]

    def format_for(self, stream: Stream, stored_format: int) -> int | None:
        """The version of miniSEED in which the client gets such a record, or None if it does not."""
        if self.version == 3:
            return 2 if self._wanted.match(f"{stream.location:2}{stream.channel:3}.{stream.kind}") else None
        name = f"{stream.id}.{stored_format}{stream.kind}"
        if not self._wanted.match(name):
            return None
        filter = next((filter for patterns, filter in self._filters if patterns.match(name)), None)
        return 3 if filter == "3" else stored_format

    def has_topic(self, topic: str) -> bool:
        """In either version of miniSEED."""
        stream = Stream.of(topic)
        return bool(self.format_for(stream, 2) or self.format_for(stream, 3))


selection = lru_cache(1024)(Selection)
