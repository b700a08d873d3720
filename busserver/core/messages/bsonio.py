"""BSON in and out.

pymongo does the decoding. Decoding and encoding again would change some types, so a BSON message
keeps its bytes, and fields are added to it or taken from it as raw elements.
"""

import codecs
import struct
from collections.abc import Iterator
from typing import Any

import bson
from bson.codec_options import CodecOptions, DatetimeConversion
from bson.raw_bson import RawBSONDocument

from busserver.core.errors import Invalid, quoted
from busserver.core.limits import past_limit

# Python's datetime cannot hold every BSON date.
OPTIONS: CodecOptions[dict[str, Any]] = CodecOptions(datetime_conversion=DatetimeConversion.DATETIME_MS)


def _as_latin_1(error: Any) -> tuple[str, int]:
    return error.object[error.start : error.end].decode("latin-1"), error.end


# SeisComP sends Latin-1 in BSON, and httpmsgbus takes it.
codecs.register_error("busserver.latin-1", _as_latin_1)
LENIENT = OPTIONS.with_options(unicode_decode_error_handler="busserver.latin-1")

int32_at = struct.Struct("<i").unpack_from
int32 = struct.Struct("<i").pack

REF = b"$ref\0"

_DOCUMENT, _ARRAY, _REGEX, _CODE_WITH_SCOPE = 3, 4, 11, 15
_TEXTS = (2, 13, 14)  # a string, code and a symbol
_FIXED_SIZE = {1: 8, 6: 0, 7: 12, 8: 1, 9: 8, 10: 0, 16: 4, 17: 8, 18: 8, 19: 16, 127: 0, 255: 0}
_BEYOND_LENGTH = {2: 4, 3: 0, 4: 0, 5: 5, 12: 16, 13: 4, 14: 4, 15: 0}
_TYPES = {*_FIXED_SIZE, *_BEYOND_LENGTH, _REGEX}
_DECODED_AT_ONCE = 2**20
_EMPTY = bson.encode({})


def looks_like_bson(body: bytes) -> bool:
    """A BSON body can begin with `{` or `[`, so its length prefix and its first element decide.

    Wide text has zeros where a length has them too, but no element's type after them, or no name after that.
    """
    if len(body) < 6:
        return body == _EMPTY
    return body.startswith(_EMPTY) or (body[3] == 0 and body[4] in _TYPES and body[5] != 0)


def load_bson(body: bytes, options: CodecOptions[Any] = OPTIONS) -> list[dict[str, Any]]:
    """The documents that are concatenated in `body`."""
    try:
        if len(body) > _DECODED_AT_ONCE and int32_at(body)[0] == len(body):
            return [load_document(body, options)]
        return bson.decode_all(body, options)
    except bson.InvalidBSON as error:
        if "recursion" in str(error):
            raise past_limit("max_nesting", "the BSON is nested too deeply") from None
        raise Invalid(f"invalid BSON: {quoted(str(error), 120)}") from None


def load_document(raw: bytes, options: CodecOptions[Any] = OPTIONS) -> dict[str, Any]:
    """From valid BSON. An object with `$ref` and `$id` stays as it is, where pymongo would make a DBRef of it."""
    if len(raw) <= _DECODED_AT_ONCE:
        return _load_at_once(raw, options)
    try:
        return dict(_load_in_pieces(raw, 0, _DOCUMENT, options))
    except (KeyError, ValueError, IndexError, struct.error, RecursionError) as error:
        raise bson.InvalidBSON("recursion" if isinstance(error, RecursionError) else "an element is broken") from None


def _load_at_once(raw: bytes, options: CodecOptions[Any]) -> dict[str, Any]:
    if REF not in raw:
        return dict(bson.decode(raw, options))
    return dict(_inflated(RawBSONDocument(raw, options.with_options(document_class=RawBSONDocument))))


def _load_in_pieces(raw: bytes, document: int, kind: int, options: CodecOptions[Any]) -> Any:
    """A large document or array, in calls that are each short, so that a thread lets the event loop in between."""
    loaded: Any = {} if kind == _DOCUMENT else []
    add = loaded.update if kind == _DOCUMENT else loaded.extend
    start, last = document + 4, document + int32_at(raw, document)[0] - 1

    def add_up_to(stop: int) -> None:
        add(_load_at_once(as_document(bytes((kind,)) + b"\0" + as_document(raw[start:stop])), options)[""])

    for at, value, end in elements(raw, document):
        if not value <= end <= last or raw[last]:
            raise ValueError
        if end - value > _DECODED_AT_ONCE and raw[at] in (_DOCUMENT, _ARRAY):
            add_up_to(at)
            name = raw[at + 1 : value - 1].decode(errors=options.unicode_decode_error_handler or "strict")
            inner, start = _load_in_pieces(raw, value, raw[at], options), end
            add({name: inner} if kind == _DOCUMENT else [inner])
        elif at - start > _DECODED_AT_ONCE:
            add_up_to(at)
            start = at
    add_up_to(last)
    return loaded


def _inflated(value: Any) -> Any:
    if isinstance(value, RawBSONDocument):
        return {name: _inflated(inner) for name, inner in value.items()}
    return list(map(_inflated, value)) if isinstance(value, list) else value


def split_documents(body: bytes) -> list[bytes]:
    """Each document's bytes, from a body that is known to be valid."""
    documents, at, size = [], 0, len(body)
    while at < size:
        end = at + int32_at(body, at)[0]
        documents.append(body[at:end])
        at = end
    return documents


def pieces_of_batch(body: bytes, size: int) -> Iterator[tuple[int, bytes]]:
    """Up to `size` bytes of whole documents, or one larger document, with the index of the first.

    The body need not be valid. From a length that cannot be right, all the rest is in the last piece.
    """
    start = at = first_index = index = 0
    while at + 4 < len(body) and (length := int32_at(body, at)[0]) >= len(_EMPTY):
        if at + length - start > size and at > start:
            yield first_index, body[start:at]
            start, first_index = at, index
        at, index = at + length, index + 1
    yield first_index, body[start:]


def elements(raw: bytes, document: int = 0) -> Iterator[tuple[int, int, int]]:
    """Where each element of a valid document starts, where its value starts, and where it ends."""
    at, last = document + 4, document + int32_at(raw, document)[0] - 1
    while at < last:
        kind, value = raw[at], raw.index(0, at + 1) + 1
        if kind in _FIXED_SIZE:
            end = value + _FIXED_SIZE[kind]
        elif kind == _REGEX:
            end = raw.index(0, raw.index(0, value) + 1) + 1
        else:
            end = value + int32_at(raw, value)[0] + _BEYOND_LENGTH[kind]
        yield at, value, end
        at = end


def rewrite(raw: bytes, front: dict[str, Any], without: set[str]) -> bytes:
    """The document with the fields `front` first, and with none of `without`."""
    dropped = {name.encode() for name in (*front, *without)}
    kept = [raw[at:end] for at, value, end in elements(raw) if raw[at + 1 : value - 1] not in dropped]
    return as_document(b"".join([bson.encode(front)[4:-1], *kept]))


def as_document(elements: bytes) -> bytes:
    """A document is its size, its elements and a zero."""
    return b"".join((int32(4 + len(elements) + 1), elements, b"\0"))


def with_utf8_text(raw: bytes, document: int = 0) -> bytes:
    """A document that is valid under `LENIENT`, with its names and strings as that reads them. Other bytes stay."""
    parts = []
    for at, value, end in elements(raw, document):
        parts.append(raw[at : at + 1] + _as_utf8(raw[at + 1 : value]))
        if raw[at] in (_DOCUMENT, _ARRAY):
            parts.append(with_utf8_text(raw, value))
        elif raw[at] in _TEXTS:
            text = _as_utf8(raw[value + 4 : end])
            parts.append(int32(len(text)) + text)
        else:
            parts.append(_as_utf8(raw[value:end]) if raw[at] == _REGEX else raw[value:end])
    return as_document(b"".join(parts))


def _as_utf8(text: bytes) -> bytes:
    return text.decode(errors="busserver.latin-1").encode()


def too_deep(raw: bytes, max_nesting: int) -> bool:
    """Of a valid document. Each level has an element whose type's byte is among these, so few need be walked."""
    if raw.count(_DOCUMENT) + raw.count(_ARRAY) + raw.count(_CODE_WITH_SCOPE) < max_nesting:
        return False
    level = [0]
    for _ in range(max_nesting):
        level = [
            value if raw[at] != _CODE_WITH_SCOPE else value + 8 + int32_at(raw, value + 4)[0]
            for document in level
            for at, value, _ in elements(raw, document)
            if raw[at] in (_DOCUMENT, _ARRAY, _CODE_WITH_SCOPE)
        ]
        if not level:
            return False
    return True
