"""Text as people save it: with a byte-order mark, in UTF-16 or UTF-32, or in a declared charset."""

import codecs

from busserver.core.errors import Invalid, quoted

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Without a mark, ASCII at the start of wide text shows as a pattern of zero bytes.
_ZEROS = {"-000": "utf-32-le", "000-": "utf-32-be", "-0-0": "utf-16-le", "0-0-": "utf-16-be", "-0": "utf-16-le"}
# Python's registry also has codecs that are not character sets. Punycode takes quadratic time.
_NOT_CHARSETS = {"punycode", "idna", "unicode-escape", "raw-unicode-escape", "undefined", "charmap"}


def detect_encoding(start: bytes, declared: str | None = None) -> str:
    """The codec for text that begins with these bytes. What the bytes show beats what is declared."""
    for mark, name in _MARKS:
        if start.startswith(mark):
            return name
    if wide := _ZEROS.get("".join("-" if byte else "0" for byte in start[:4])):
        return wide
    if declared is None:
        return "utf-8"
    try:
        name = codecs.lookup(declared).name
        if name not in _NOT_CHARSETS:
            "".encode(name)
            return name
    except (LookupError, ValueError):
        pass
    raise Invalid(f"unknown charset {quoted(declared)}")


def decode_text(body: bytes, declared: str | None = None) -> str:
    encoding = detect_encoding(body, declared)
    try:
        text = body.decode(encoding)
        text.encode()
    except UnicodeError as error:
        raise Invalid(
            f"the text is not valid {encoding.removesuffix('-sig').upper()} at byte {getattr(error, 'start', 0)}; "
            "send UTF-8, or name the charset in Content-Type"
        ) from None
    return text


def to_utf8(body: bytes, declared: str | None = None) -> bytes:
    if body.isascii() and 0 not in body[:4] and declared in (None, "utf-8"):
        return body
    return decode_text(body, declared).encode()
