"""`/pub`: the body is the message's `data`."""

import re
from functools import partial
from typing import Any

from busserver.core.errors import Invalid, TooLarge
from busserver.core.limits import Limits
from busserver.core.messages.census import check_containers, fewest_lines
from busserver.core.messages.intake import check_batch_size
from busserver.core.messages.jsonio import is_well_formed, load_body
from busserver.core.messages.jsonstream import JsonValues
from busserver.core.messages.message import Draft, size_in_flight
from busserver.core.messages.text import to_utf8
from busserver.core.names import check_names, check_queue
from busserver.core.times import parse_time
from busserver.web.handler import Need
from busserver.web.upload import Upload, is_json

_NDJSON = ("application/x-ndjson", "application/ndjson", "application/jsonl", "application/x-jsonlines")
_LINES_COST = 16  # a byte of short lines takes this many times as long to check as one of a batch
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
        body, (media, charset) = await self.body(), self.content_type()
        read, cost = (self._lines, _LINES_COST) if media in _NDJSON else (self._one, 1)
        check = partial(read, body, media, charset, envelope)
        drafts = await self.site.hub.checker.drafts(self.claim, len(body) * cost, check)
        key = self.idempotency_key(self.request.uri or "", body)
        del body, check
        seq = await self.bus.publish(drafts, key, self.claim) if drafts else None
        self.send_json({"queue": queue, "seq": seq, "count": len(drafts)})

    put = post

    def _one(self, body: bytes, media: str, charset: str | None, envelope: dict[str, Any]) -> list[Draft]:
        return [self.intake("pub").message(envelope | {"data": _data(body, media, charset, self.site.hub.limits)})]

    def _lines(self, body: bytes, media: str, charset: str | None, envelope: dict[str, Any]) -> list[Draft]:
        intake, limits, text = self.intake("pub"), self.site.hub.limits, to_utf8(body, charset)
        check_containers(text, limits.max_containers)
        check_batch_size(fewest_lines(text) * size_in_flight([intake.message(envelope | {"data": None})]), limits)
        drafts, size, values = [], 0, JsonValues(spread=False)
        try:
            for data in values.feed(text.decode(), final=True):
                drafts.append(intake.message(envelope | {"data": data}))
                size += size_in_flight(drafts[-1:])
                check_batch_size(size, limits)
        except Invalid as error:
            raise type(error)(f"line {values.line}: {error}") from None
        return drafts


def _data(body: bytes, media: str, charset: str | None, limits: Limits) -> Any:
    if is_json(media):
        return load_body(to_utf8(body, charset), limits)
    if media not in ("", _CURL_DEFAULT) and not media.startswith("text/"):
        return body
    try:
        text = to_utf8(body, charset)
    except Invalid as error:
        raise Invalid(f"{error}; for binary, use application/octet-stream") from None
    try:
        return load_body(text, limits)
    except Invalid as error:
        if isinstance(error, TooLarge) and is_well_formed(text):  # it must not become a string instead
            raise
        if media == _CURL_DEFAULT and _MEANT_AS_JSON.match(text):
            raise Invalid(
                f"{error}; use text/plain for a string, or application/x-ndjson for a message a line"
            ) from None
        return text.decode()
