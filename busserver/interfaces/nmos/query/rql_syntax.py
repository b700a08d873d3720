"""From the text of an RQL query, such as `and(eq(label,a),in(tags.x,(1,2)))`, to a tree. `rql.py` gives it meaning."""

import re
from typing import NamedTuple
from urllib.parse import unquote, unquote_plus

from busserver.core.errors import Invalid, quoted

MAX_DEPTH = 32
_TOKEN = re.compile(r"[(),]|[^(),]+")


class Call(NamedTuple):
    """An operator with its arguments. Without a name, it is a list of values."""

    name: str
    arguments: list["Call | str"]  # a word is still percent-encoded, so that its type's colon can be told from its own


def decoded(word: str) -> str:
    try:
        return unquote(word, errors="strict")
    except UnicodeDecodeError:
        raise Invalid(f"{quoted(word)} is not valid UTF-8") from None


def parse(text: str) -> Call:
    if "," not in text:  # every query has one, so an HTTP library has encoded the whole of this
        text = unquote_plus(text)
    open_calls: list[Call] = []
    pending: Call | str = ""  # what has been read since the last comma or opening bracket
    for token in _TOKEN.finditer(text.strip()):
        if (symbol := token[0]).isspace():
            continue
        is_misplaced = not open_calls if symbol in (",", ")") else isinstance(pending, Call)
        if is_misplaced:
            raise Invalid(
                f"unexpected {quoted(symbol)} at character {token.start() + 1}; write one call, as eq(label,a)"
            )
        if symbol == "(":
            if len(open_calls) == MAX_DEPTH:
                raise Invalid(f"nested more than {MAX_DEPTH} deep")
            open_calls.append(Call(str(pending).strip(), []))
            pending = ""
        elif symbol == ",":
            open_calls[-1].arguments.append(pending)
            pending = ""
        elif symbol == ")":
            if pending or open_calls[-1].arguments:
                open_calls[-1].arguments.append(pending)
            pending = open_calls.pop()
        else:
            pending = symbol.strip()
    if open_calls:
        raise Invalid("a bracket is not closed; in a value, write ( as %28")
    if not isinstance(pending, Call):
        raise Invalid(f"expected a call such as eq(label,a), not {quoted(pending)}")
    return pending
