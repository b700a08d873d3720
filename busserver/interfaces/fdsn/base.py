"""What the routes of both services share: their bus, signing in, reading the request, and FDSN's form of an error."""

from contextlib import closing
from http.client import responses
from typing import Any, ClassVar
from urllib.parse import unquote_plus

from busserver.core.errors import NotFound, Refusal, TooLarge, Unauthenticated
from busserver.core.limits import KB, MB
from busserver.core.reading.reader import Reader
from busserver.core.threads import FairQueue
from busserver.core.times import format_ms, now_ms
from busserver.site.access import Identity
from busserver.web.following import Following
from busserver.web.handler import Handler
from busserver.web.upload import Upload

from . import digest, requests
from .index import Index
from .requests import Request
from .selecting import Source

VERSIONS = {"dataselect": "1.1.0", "availability": "1.0.0"}
_LARGEST_BODY = 2 * MB  # room for the most lines, in UTF-16


class FdsnHandler(Handler):
    """Any route under `/fdsnws/SERVICE/1/`."""

    service: str

    @property
    def service_url(self) -> str:
        settings, request = self.site.settings, self.request
        root = settings.public_url or f"{request.protocol}://{request.host}{settings.prefix}"
        return f"{root}/fdsnws/{self.service}/1/"

    def recognise(self, authorization: str) -> Identity | None:
        scheme, _, credentials = authorization.partition(" ")
        if scheme.lower() == "digest":
            return digest.caller_of(self.site.access, credentials, self.request.method or "", self.request.uri or "")
        return super().recognise(authorization)

    def write_error(self, status_code: int, **kwargs: Any) -> None:
        if isinstance(kwargs["refusal"], Unauthenticated):  # Python's clients look only at the first challenge
            self.add_header("WWW-Authenticate", digest.challenge(kwargs["refusal"]))
        super().write_error(status_code, **kwargs)

    def write_cause(self, status: int, cause: str) -> None:
        """The URL is given without a token that it may hold."""
        query = "&".join(each for each in self.request.query.split("&") if not self._is_token(each))
        paragraphs = [
            f"Error {status}: {responses[status]}",
            cause,
            f"Usage details are available from {self.service_url}application.wadl",
            f"Request:\n{self.request.path}{'?' * bool(query)}{query}",
            f"Request Submitted:\n{format_ms(now_ms())}",
            f"Service version:\n{VERSIONS[self.service]}",
        ]
        super().write_cause(status, "\n\n".join(paragraphs))

    @staticmethod
    def _is_token(parameter: str) -> bool:
        return unquote_plus(parameter).startswith("access_token=")


class Selecting(FdsnHandler, Upload, Following):
    """A route that takes a selection, by GET or by POST. Its path with `auth` added insists on credentials."""

    interface = "fdsn"
    method_name: ClassVar[str]
    index: Index
    working: FairQueue

    def bus_name(self) -> str | None:
        return self.site.settings.seedlink

    def admitted(self) -> None:
        if self.request.path.rstrip("/").endswith("auth") and not (self.caller.name or self.site.access.is_open):
            raise Unauthenticated(f"credentials are needed for {self.method_name}auth")

    async def answer(self, request: Request, source: Source) -> bool:
        """Send what there is. Returns whether there was anything."""
        raise NotImplementedError

    def media_type(self, request: Request) -> str:
        raise NotImplementedError

    async def serve(self) -> None:
        request = await self._read_request()
        self.begin_following(Reader(self.site.clock), self.media_type(request))
        self.set_header("X-Content-Type-Options", "nosniff")
        with closing(self.reader):
            if await self.answer(request, Source(self.bus, self.reader, self.turns)):
                return
        if request.options["nodata"] == "404":
            raise NotFound("no data matches the request")
        self.set_status(204)

    async def _read_request(self) -> Request:
        if self.request.method == "GET":
            return requests.from_url(self.query)
        body = await self.body(min(_LARGEST_BODY, self.site.settings.max_body * KB))
        try:
            return await requests.from_body(
                body, self.content_type()[1], self.request.query_arguments, self.operations["POST"]
            )
        finally:
            self.reservation.release()

    def _too_large(self) -> Refusal:
        if self.site.settings.max_body * KB <= _LARGEST_BODY:
            return super()._too_large()
        return TooLarge(f"the body is larger than {_LARGEST_BODY // MB} MB; split the request")

    def on_finish(self) -> None:
        Upload.on_finish(self)
        Following.on_finish(self)
