"""Decoding and converting large JSON a piece at a time.

One call into C holds the event loop even from a thread, and takes 0.4 s for an object of a million keys. So a large
array or object is cut between its members, and one that is large itself is cut in turn. The text must be well formed.
"""

import re
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import bson
import msgspec

from busserver.core.limits import KB, MB, Limits

from .bsonio import as_document

_PIECE, _SMALLEST_PIECE = 32 * KB, 256

_STRING = rb'"(?:[^"\\]++|\\.)*+"'


def _member_pattern(levels: int) -> bytes:
    """Up to the comma or the bracket after a member that is nested no deeper than this.

    The groups are atomic and not possessive, which before Python 3.11.5 keep a repetition that fails half way.
    """
    inside = rb'(?>(?:[^"\[\]{}]++|%b)*)' % _STRING
    for _ in range(levels - 1):
        inside = rb'(?>(?:[^"\[\]{}]++|%b|[\[{]%b[\]}])*)' % (_STRING, inside)
    return rb'(?>(?:[^"\[\]{},]++|%b|[\[{]%b[\]}])*)(?=[,\]}])' % (_STRING, inside)


@cache
def _whole_members() -> re.Pattern[bytes]:
    return re.compile(rb'(?:[^"\[\]{}]*,|%b,)*%b' % ((_member_pattern(Limits.max_nesting),) * 2))


_up_to_a_container = re.compile(rb'(?:[^"\[\]{},]++|%b)*+' % _STRING).match


class _Piece(NamedTuple):
    """Some members of an array or object, as one of their own."""

    text: bytes
    inner: "list[_Piece] | None" = None  # if given, it has one member, and these make its value


def has_many_members(text: bytes) -> bool:
    """Other text, however long, is quick to decode or convert whole."""
    return len(text) > MB and text.count(b",") > 50_000


def _cut(text: bytes, at: int, size: int = _PIECE) -> tuple[list[_Piece], int]:
    """The pieces of the array or object that opens here, and where it ends.

    A member that does not fit into `size` bytes has been read that far in vain. So each level down begins with less.
    """
    wrapper, pieces = b"{%b}" if text[at] == ord("{") else b"[%b]", []
    while text[at] not in b"]}":
        start, inner = at + 1, None
        found = _whole_members().match(text, start, start + size) or _up_to_a_container(text, start)
        assert found
        at, members = found.end(), found[0]
        if text[at] in b"[{":
            inner, end = _cut(text, at, max(_SMALLEST_PIECE, size // 8))
            at, members = _up_to_a_container(text, end).end(), members + b"0"  # type: ignore[union-attr]
        pieces.append(_Piece(wrapper % members, inner))
        size = min(_PIECE, size + at - start)
    return pieces, at + 1


def load_in_pieces(text: bytes, decode: Callable[[bytes], Any] = msgspec.json.decode) -> Any:
    """What `decode` would make of it."""
    opening = re.match(rb"\s*[\[{]", text)
    return _loaded(_cut(text, opening.end() - 1)[0], decode) if opening else decode(text)


def _loaded(pieces: list[_Piece], decode: Callable[[bytes], Any]) -> Any:
    is_object = pieces[0].text.startswith(b"{")
    whole: Any = {} if is_object else []
    for text, inner in pieces:
        try:
            members = decode(text)
        except msgspec.ValidationError as error:  # the place that it names is within the piece
            raise msgspec.ValidationError(str(error).partition(" - at `")[0]) from None
        if inner:
            members[next(iter(members)) if is_object else 0] = _loaded(inner, msgspec.json.decode)
        (whole.update if is_object else whole.extend)(members)
    return whole


def bson_in_pieces(text: bytes) -> bytes:
    """Of a compact object that BSON can hold, with no key twice."""
    return _as_bson(_cut(text, 0)[0])


def _as_bson(pieces: list[_Piece]) -> bytes:
    elements, count = list[bytes](), 0
    for text, inner in pieces:
        members = msgspec.json.decode(text)
        if isinstance(members, list):  # in BSON, it is a document whose keys are the indexes
            members = {str(index): value for index, value in enumerate(members, count)}
        count += len(members)
        if inner:
            kind = b"\x03" if inner[0].text.startswith(b"{") else b"\x04"
            elements += (kind, next(iter(members)).encode(), b"\0", _as_bson(inner))
        else:  # one level down, because pymongo would move a top-level `_id` to the front
            elements.append(bson.encode({"": members})[4 + 2 + 4 : -2])
    return as_document(b"".join(elements))
