"""What a body of `/pub` becomes, by its type or by `as`."""

import re
from typing import Any
from urllib.parse import parse_qsl

from busserver.core.errors import Invalid, TooLarge
from busserver.core.limits import Limits
from busserver.core.messages.jsonio import is_well_formed, load_body
from busserver.core.messages.text import to_utf8
from busserver.web.upload import is_json

_NDJSON = ("application/x-ndjson", "application/ndjson", "application/jsonl", "application/x-jsonlines")
_CURL_DEFAULT = "application/x-www-form-urlencoded"
_MOST_FORM_FIELDS = 10_000
_MEANT_AS_JSON = re.compile(rb"\s*(\{|\[\s*\{)")
_LIKE_A_HASH = re.compile(rb"\s*[0-9]+[eE][0-9]+\s*")
_LIKE_A_FORM = re.compile(rb"[\w.%\[\]-]{1,100}=\S{0,1000}?%[0-9A-Fa-f]{2}")
_IN_SINGLE_QUOTES = re.compile(rb"\s*'[{\[]")


class BodyReader:
    """For one request. After `data`, `warning` says if that is probably not what the sender meant."""

    def __init__(self, media: str, charset: str | None, form: str | None, limits: Limits) -> None:
        if form == "form" and media.startswith("multipart/"):
            raise Invalid("as: a form must be URL-encoded, as curl's -d sends it, and not multipart")
        self.charset = charset
        self.has_json_lines = form is None and media in _NDJSON
        self.is_binary = form is None and not (
            self.has_json_lines or is_json(media) or media in ("", _CURL_DEFAULT) or media.startswith("text/")
        )
        self.warning: str | None = None
        self._media = media
        self._form = form
        self._limits = limits

    def data(self, body: bytes) -> Any:
        if self.is_binary:
            return body
        try:
            text = to_utf8(body, self.charset)
        except Invalid as error:
            if is_json(self._media):
                raise
            raise error.reworded(f"{error}; for binary, use application/octet-stream") from None
        return self.data_of_text(text)

    def data_of_text(self, text: bytes) -> Any:
        """From UTF-8."""
        if self._form == "text":
            return text.decode()
        if self._form == "form":
            return self._fields(text.decode())
        return load_body(text, self._limits) if is_json(self._media) else self._json_or_string(text)

    def _json_or_string(self, text: bytes) -> Any:
        try:
            value = load_body(text, self._limits)
        except Invalid as error:
            if isinstance(error, TooLarge) and is_well_formed(text):  # it must not become a string instead
                raise
            if self._media == _CURL_DEFAULT and _MEANT_AS_JSON.match(text):
                raise error.reworded(
                    f"{error}; use ?as=text for a string, or application/x-ndjson for a message a line"
                ) from None
            self._check_string(text)
            return text.decode()
        if type(value) is int and not -(2**63) <= value < 2**63:
            return text.decode()
        if type(value) is float and _LIKE_A_HASH.fullmatch(text):
            self.warning = f"it is stored as the number {value!r}; add ?as=text to store a string"
        return value

    def _check_string(self, text: bytes) -> None:
        if self._media == _CURL_DEFAULT and _LIKE_A_FORM.match(text):
            self.warning = "it looks like a form, and is stored as a string, still encoded; add ?as=form to decode it"
        elif _IN_SINGLE_QUOTES.match(text):
            self.warning = (
                "it begins with a single quote, so it is stored as a string; "
                'in cmd.exe, write JSON like "{\\"mag\\": 5.1}", or send it from a file'
            )

    def _fields(self, text: str) -> Any:
        """A name that is repeated has an array. A webhook's JSON is in `payload`."""
        try:
            pairs = parse_qsl(text.strip(), True, False, self.charset or "utf-8", "strict", _MOST_FORM_FIELDS)
        except UnicodeError:
            raise Invalid("the form is not valid UTF-8; name its charset in Content-Type") from None
        except ValueError:
            raise Invalid(f"the form has more than {_MOST_FORM_FIELDS} fields") from None
        values: dict[str, list[Any]] = {}
        for name, value in pairs:
            is_json_payload = name == "payload" and is_well_formed(value.encode())
            values.setdefault(name, []).append(load_body(value.encode(), self._limits) if is_json_payload else value)
        fields = {name: each[0] if len(each) == 1 else each for name, each in values.items()}
        return fields["payload"] if list(fields) == ["payload"] else fields
