"""Counting what JSON text holds without decoding it, so that too much is refused before it takes time and memory."""

from collections.abc import Iterator

from busserver.core.limits import KB, past_limit

_SLICE = 256 * KB
_COMMA, _OPENING, _CLOSING, _LINE_END, _OTHER = b",()\nx"
_KINDS = {
    **dict.fromkeys(b",:", _COMMA),
    **dict.fromkeys(b"[{", _OPENING),
    **dict.fromkeys(b"]}", _CLOSING),
    _LINE_END: _LINE_END,
}
_AS_KINDS = bytes(_KINDS.get(byte, _OTHER) for byte in range(256))
_SPACE = b" \t\r\xef\xbb\xbf"  # with the bytes of a byte-order mark


def _outside_strings(text: bytes) -> Iterator[bytes]:
    """A slice at a time, because each takes memory for every string in it."""
    text, is_inside = text.replace(b"\\\\", b"").replace(b'\\"', b""), 0
    for at in range(0, len(text), _SLICE):
        parts = text[at : at + _SLICE].split(b'"')
        yield b"".join(parts[is_inside::2])
        is_inside = (is_inside + len(parts) - 1) % 2


def _brackets(text: bytes) -> int:
    return text.count(b"[") + text.count(b"{")


def check_containers(text: bytes, most: int) -> None:
    """Each object or array takes up to 200 bytes once it is decoded, and as few as two here."""
    if len(text) > most and _brackets(text) > most and sum(map(_brackets, _outside_strings(text))) > most:
        if b"[" * 1000 in text:
            raise past_limit("max_nesting", "the JSON is nested too deeply")
        raise past_limit("max_containers", f"the JSON has more than {most} objects and arrays")


def fewest_elements(text: bytes) -> int:
    """Of objects and arrays, at any depth. One stands after each comma."""
    return sum(part.count(b",") for part in _outside_strings(text))


def fewest_lines(text: bytes) -> int:
    """How many values at least there are one after another, in text that may also be pretty-printed.

    A line that begins with a value begins a new one at the top, unless a comma or a bracket came before it.
    """
    kinds = text.translate(_AS_KINDS, _SPACE)
    return kinds.count(b"\nx") + kinds.count(b"\n(") - kinds.count(b",\n") - kinds.count(b"(\n")
