"""The base of every route. It checks the origin and the caller, and turns refusals into answers.

A route declares what it needs, and one that does not say needs an admin. A route reaches its bus
only through `self.bus`, which checks the grant on each queue.
"""

import logging
from collections.abc import AsyncIterator, Awaitable
from contextlib import suppress
from http.client import responses
from types import TracebackType
from typing import Any, ClassVar, cast, final
from urllib.parse import urlsplit

from tornado.httputil import HTTPHeaders
from tornado.web import Finish, HTTPError, RequestHandler

from busserver.core.bus import Bus
from busserver.core.errors import Forbidden, Invalid, Refusal, TooLarge, quoted
from busserver.core.grants import refusal
from busserver.core.limits import KB
from busserver.core.messages.intake import Intake
from busserver.core.messages.jsonio import dump_json
from busserver.core.names import check_queue
from busserver.site.access import Identity
from busserver.site.site import Site

from .connections.exchange import Exchange
from .declaring import Need, Operation
from .refusals import CODE_HEADER, ServerFault, WrongMethod, headers_of, status_of
from .schemas import JSON

log = logging.getLogger(__name__)

# A route that takes no body puts up with one of this size, because some clients always send one.
_UNWANTED_BODY = 256 * KB
_WRITTEN_AT_ONCE = 256 * KB
_IN_THE_BUS = (Need.BUS_GRANT, Need.READ, Need.WRITE, Need.WORK)


class Handler(RequestHandler):
    """Tornado makes one for each request. Before its method runs, `caller`, `bus` and `query` are set."""

    path: ClassVar[str]  # as `declaring.py` shows
    operations: ClassVar[dict[str | None, Operation]] = {}  # by method
    needs: ClassVar[Need] = Need.ADMIN  # for a method that is not declared
    any_origin: ClassVar[bool] = False  # open to every origin, unless --cors-origin narrows it or a password is given
    takes_body: ClassVar[bool] = False
    # What a page of another origin may read.
    exposed_headers: ClassVar[str] = (
        f"Retry-After, Location, Busserver-Warning, Busserver-Head, Busserver-Repeats, {CODE_HEADER}"
    )
    caller: Identity
    bus: Bus
    query: dict[str, Any]
    url_token = ""
    _allowed_origin: str | None = None

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        methods = {name: getattr(cls, name.lower()) for name in cls.SUPPORTED_METHODS}
        cls.operations = {name: each.operation for name, each in methods.items() if hasattr(each, "operation")}
        for declared in cls.operations.values():  # any other method gets 405, once the caller has come this far
            cls.needs = Need.BUS_GRANT if declared.needs in _IN_THE_BUS else declared.needs

    def initialize(self, site: Site, shared: dict[str, Any]) -> None:
        """Whatever else the route was given becomes an attribute too; a subclass declares its type."""
        self.site = site
        self.exchange = cast(Exchange, self.request.connection)
        for name, value in shared.items():
            setattr(self, name, value)

    @final
    def prepare(self) -> Awaitable[None] | None:
        """Most requests need no waiting here, and are spared a coroutine."""
        self._check_origin()
        access = self.site.access
        ignores_credentials = access.is_open or self.needs is Need.NOTHING
        if "access_token" in self.request.query_arguments:
            self._take_token_from_url()
        authorization = None if ignores_credentials else self.request.headers.get("Authorization")
        caller = self.recognise(authorization) if authorization else access.anonymous
        if caller is None or not (self.takes_body or self.exchange.body.is_complete):
            return self._prepare_slowly(caller, authorization or "")
        self._admit(caller)
        return None

    def recognise(self, authorization: str) -> Identity | None:
        """The caller, or None if a password must be checked first."""
        return self.site.access.recognise(authorization, self.address)

    def _take_token_from_url(self) -> None:
        """`EventSource` and a browser's WebSocket cannot set a header."""
        if self.request.method not in ("GET", "HEAD"):
            if self.site.access.is_open or "Authorization" in self.request.headers:
                return
            raise Invalid("access_token: only a read or a socket takes it in the URL; use Authorization: Bearer")
        self.url_token = self.request.query_arguments.pop("access_token")[-1].decode(errors="replace").strip()
        if self.url_token:  # it beats a login that the browser remembers
            self.request.headers = self.request.headers.copy()
            self.request.headers["Authorization"] = f"Bearer {self.url_token}"

    async def _prepare_slowly(self, caller: Identity | None, authorization: str) -> None:
        self._admit(caller or await self.site.access.verify(authorization, self.address))
        size = 0  # nothing is done for a request until it is known to be whole
        while not self.takes_body and not self.exchange.body.is_complete:
            if max(size, self.exchange.length) > _UNWANTED_BODY:
                raise TooLarge("this route takes no body")
            size += len(await self.exchange.read())

    def _admit(self, caller: Identity) -> None:
        self.caller = caller
        account, connection = caller.account(self.address), self.exchange.wire
        if account != connection.account and self.needs is not Need.NOTHING:
            self.charge_connection(account)
        if (name := self.bus_name()) is not None:
            self.bus = self.site.buses.open(name, caller, account)
        operation = self.operations.get(self.request.method)
        self._check_grant(operation.needs if operation else self.needs)
        self.admitted()
        if operation:
            self.query = operation.parse_query(self.request.query_arguments)

    def charge_connection(self, account: str) -> None:
        try:
            self.exchange.wire.admissions.charge(self.exchange.wire, account)
        except Refusal:
            self.exchange.keeps_alive = False
            raise

    def _check_grant(self, needs: Need) -> None:
        grants = self.caller.grants
        if needs in _IN_THE_BUS:
            if not grants.any_in(self.bus.name):
                raise refusal(self.caller, "use this bus")
        elif not (needs is Need.NOTHING or grants.admin or (needs is Need.ANY_GRANT and grants)):
            raise refusal(self.caller, "use this route" + ", which is for admins" * (needs is Need.ADMIN))
        if needs is Need.WRITE:
            self.bus.check_write(check_queue(self.path_kwargs["queue"]))
        elif needs is Need.READ:
            for queue in self.queues_in_path():
                self.bus.readable(queue)
        elif needs is Need.WORK:
            self.bus.check_work(self.path_kwargs["queue"])

    def queues_in_path(self) -> list[str]:
        return [check_queue(self.path_kwargs["queue"])]

    def bus_name(self) -> str | None:
        return self.path_kwargs.pop("bus", None)

    def admitted(self) -> None:
        """The caller may use the route. The body, if there is one, has not been read yet."""

    def _check_origin(self) -> None:
        headers, settings = self.request.headers, self.site.settings
        origin = headers["Origin"] if "Origin" in headers else None  # noqa: SIM401 (`get` raises inside, which is slow)
        listed = "*" in settings.cors_origin or (
            self.any_origin and not settings.cors_origin and not self._may_have_a_remembered_login()
        )
        if origin is None and not (listed and self.any_origin):
            # A browser leaves out Origin when a page embeds a URL, as an image for instance.
            embedded = "Sec-Fetch-Site" in headers and headers["Sec-Fetch-Site"] in ("cross-site", "same-site")
            if embedded and not listed and headers.get("Sec-Fetch-Mode") != "navigate":
                raise Forbidden("a page of another origin may not use this server; see --cors-origin")
        elif origin is None or listed or origin.lower() in settings.cors_origin:
            self._allowed_origin = "*" if listed else origin
            self._set_cors_headers()
        elif origin.partition("://")[2].lower() not in (
            self.request.host.lower(),
            urlsplit(settings.public_url or "//-").netloc,
        ):
            raise Forbidden(f"a page of the origin {quoted(origin)} may not use this server; see --cors-origin")
        if self.request.method == "OPTIONS" and (origin or "OPTIONS" not in self.operations):  # it has no credentials
            self.set_header("Access-Control-Allow-Methods", ", ".join(self._methods()))
            self.set_header(
                "Access-Control-Allow-Headers", headers.get("Access-Control-Request-Headers", "Content-Type, Accept")
            )
            self.set_header("Access-Control-Max-Age", 3600)
            raise Finish

    def _may_have_a_remembered_login(self) -> bool:
        """A browser adds Basic credentials to any page's request by itself. A page must know a token to send it."""
        return not self.site.access.is_open and self.request.headers.get("Authorization", "")[:5].lower() == "basic"

    def _set_cors_headers(self) -> None:
        if self._allowed_origin:
            self.set_header("Access-Control-Allow-Origin", self._allowed_origin)
            self.set_header("Access-Control-Expose-Headers", self.exposed_headers)
            self.set_header("Vary", "Origin")
            if self._allowed_origin != "*":
                self.set_header("Access-Control-Allow-Credentials", "true")

    def _methods(self) -> list[str]:
        kind = type(self)
        names = [
            name for name in self.SUPPORTED_METHODS if getattr(kind, name.lower()) is not getattr(Handler, name.lower())
        ]
        return [*(name for name in names if name != "OPTIONS"), "OPTIONS"]

    def clear(self) -> None:
        """Tornado's own would format the date for each response. The exchange adds that, and `Server`."""
        self._headers, self._write_buffer = HTTPHeaders(), []
        self._status_code, self._reason = 200, "OK"
        if self._allowed_origin:
            self._set_cors_headers()

    def compute_etag(self) -> None:
        return None

    @property
    def address(self) -> str:
        peer = self.request.remote_ip or ""
        return (
            self.site.client_address(peer, self.request.headers.get("X-Forwarded-For", ""))
            if self.site.settings.forwarded
            else peer
        )

    def intake(self, interface: str) -> Intake:
        """For an interface that has no client ids. Its name and the user's are the sender."""
        user = self.caller.name
        return Intake(f"{interface}:{user}" if user else interface, self.site.settings)

    def decode_argument(self, value: bytes | str | None, name: str | None = None) -> Any:
        try:
            return value.decode() if isinstance(value, bytes) else value
        except UnicodeDecodeError:
            what = "queue" if name == "queues" else name or "text"
            raise Invalid(f"the {what} in the URL is not valid UTF-8") from None

    def send_json(self, value: object) -> None:
        self.set_header("Content-Type", JSON)
        self.finish(dump_json(value) + b"\n")

    async def send_in_pieces(self, pieces: AsyncIterator[bytes], content_type: str = JSON) -> None:
        """Text that may be large. No more of it is made while the client is not reading."""
        self.set_header("Content-Type", content_type)
        size = 0
        async for piece in pieces:
            self.write(piece)
            if (size := size + len(piece)) >= _WRITTEN_AT_ONCE:
                self.flush()
                size = 0
                if not await self.exchange.wire.drain() or self.exchange.wire.transport.is_closing():
                    return
        self.finish(b"\n")

    def send_error(self, status_code: int = 500, **kwargs: Any) -> None:
        error = kwargs["exc_info"][1] if "exc_info" in kwargs else None
        if status_code == 405:
            error = WrongMethod(f"this route takes {' or '.join(self._methods()[:-1])}")
        elif not isinstance(error, Refusal):
            error = (ServerFault if status_code >= 500 else Invalid)(responses.get(status_code, "error").lower())
        status = status_of(type(error))
        self.site.refusals[status] += not self.exchange.wire.transport.is_closing()
        if self.exchange.has_begun:  # a response that is cut short must not look complete
            self.exchange.wire.cut()
            self.finish()
            return
        if self._allowed_origin is None:  # Tornado refuses a method or a path before `prepare` has looked
            with suppress(Forbidden, Finish):
                self._check_origin()
        super().send_error(status, refusal=error)

    def write_error(self, status_code: int, **kwargs: Any) -> None:
        for name, value in headers_of(kwargs["refusal"]):
            self.add_header(name, value)
        if status_code == 405:
            self.set_header("Allow", ", ".join(self._methods()))
        self.write_cause(status_code, str(kwargs["refusal"]))

    def write_cause(self, status: int, cause: str) -> None:
        self.set_header("Content-Type", "text/plain; charset=utf-8")
        self.finish(cause.encode(errors="replace") + b"\n")

    def log_exception(
        self, typ: type[BaseException] | None, value: BaseException | None, tb: TracebackType | None
    ) -> None:
        # Tornado's own line has the URL, and so the session id.
        if not isinstance(value, Refusal | HTTPError):
            log.error("a fault in %s", type(self).__name__, exc_info=value)
