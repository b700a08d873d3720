"""`/pub`: the body is the message's `data`."""

import re
from typing import Any

from busserver.core.errors import Invalid
from busserver.core.messages.jsonio import load_json
from busserver.core.messages.jsonstream import JsonValues
from busserver.core.messages.message import Draft
from busserver.core.messages.text import decode_text, to_utf8
from busserver.core.names import check_names, check_queue
from busserver.core.times import parse_time
from busserver.web.handler import Need
from busserver.web.upload import Upload, is_json

_NDJSON = ("application/x-ndjson", "application/ndjson", "application/jsonl", "application/x-jsonlines")
_CURL_DEFAULT = "application/x-www-form-urlencoded"
_MEANT_AS_JSON = re.compile(rb"\s*(\{|\[\s*\{)")


class Pub(Upload):
    """It puts an envelope around the body, or around each of its lines, and publishes that."""

    needs = Need.BUS_GRANT

    def admitted(self) -> None:
        self.bus.check_write(check_queue(self.path_kwargs["queue"]))

    async def post(self, queue: str, topic: str | None) -> None:
        envelope: dict[str, Any] = {"type": "MSG", "queue": queue, "topic": topic}
        for name, value in self.parameters("type", "starttime", "endtime").items():
            envelope[name] = value if name == "type" else parse_time(name, value)
        check_names(envelope["type"], queue, topic)
        body = await self.body()
        drafts = self._drafts(body, envelope)
        seq = await self.bus.publish(drafts, self.idempotency_key(self.request.uri or "", body)) if drafts else None
        self.send_json({"queue": queue, "seq": seq, "count": len(drafts)})

    put = post

    def _drafts(self, body: bytes, envelope: dict[str, Any]) -> list[Draft]:
        intake = self.intake("pub")
        media, charset = self.content_type()
        if media not in _NDJSON:
            return [intake.message(envelope | {"data": _data(body, media, charset)})]
        text, values = decode_text(body, charset), JsonValues(spread=False)
        try:
            return [intake.message(envelope | {"data": data}) for data in values.feed(text, final=True)]
        except Invalid as error:
            raise type(error)(f"line {values.line}: {error}") from None


def _data(body: bytes, media: str, charset: str | None) -> Any:
    if is_json(media):
        return load_json(to_utf8(body, charset))
    if media not in ("", _CURL_DEFAULT) and not media.startswith("text/"):
        return body
    try:
        text = to_utf8(body, charset)
    except Invalid as error:
        raise Invalid(f"{error}; for binary, use application/octet-stream") from None
    try:
        return load_json(text)
    except Invalid as error:
        if media == _CURL_DEFAULT and _MEANT_AS_JSON.match(text):
            raise Invalid(
                f"{error}; use text/plain for a string, or application/x-ndjson for a message a line"
            ) from None
        return text.decode()
