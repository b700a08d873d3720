"""One socket's requests, one after another."""

import asyncio
import math
import re
import ssl
from collections.abc import Callable
from http import HTTPStatus
from typing import Protocol

from busserver.core.errors import Invalid, Refusal
from busserver.core.limits import KB, past_limit
from busserver.core.shares import SERVER
from busserver.site.access import account_of
from busserver.site.site import Site
from busserver.web.refusals import CODE_HEADER, HeadTooLarge, headers_of, status_of

from .accepted import Accepted, Admissions
from .exchange import Exchange, Peer
from .head import LARGEST_HEAD, find_end_of_head, parse_head
from .request import HttpRequest

# Closing with input unread would reset the connection, and could discard the answer. So the client gets this long.
_LINGER = 2.0
_ASKS_FOR_EVENTS = re.compile(rb"(?i)\naccept:[^\n]*text/event-stream")
_ORIGIN = re.compile(rb"(?i)\norigin: *([!-~]+)")


def try_again_later(cause: str) -> bytes:
    """For an `EventSource`, in place of a 503. It comes back after a 200 that ends, and never after an error."""
    return b": %b\nretry: 1000\n" % " ".join(cause.split()).encode(errors="replace")


class Owner(Admissions, Protocol):
    """The listener, as its connections see it."""

    site: Site
    serve: Callable[[HttpRequest], None]


class Connection(Accepted):
    """The listener makes one for each socket, and keeps it until that is closed.

    It waits for a head, hands the request to Tornado, waits until that is answered, and begins again.
    """

    __slots__ = ("_is_lingering", "_owner", "_peer", "_refusal", "_searched", "exchange")

    def __init__(self, owner: Owner, tls: ssl.SSLContext | None) -> None:
        super().__init__(owner, tls)
        self.exchange: Exchange | None = None
        self._owner = owner
        self._is_lingering = False
        self._searched = 0  # how much of the input is known not to hold the end of a head

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        address, port, *_ = transport.get_extra_info("peername") or ("", 0)  # it has none after a reset
        self._peer = Peer(address, port, "https" if self.tls else "http")
        # A proxy's connection is nobody's until a request on it says whose.
        account = SERVER if self._owner.site.is_proxy(address) else account_of(None, address)
        self._refusal = self._owner.admit(self, account)
        if self._refusal is None:
            self._start_clock()
        else:  # it is told when its request comes, in the form that this asks for
            self.deadline = self._owner.site.clock.now() + _LINGER

    def on_end_of_input(self) -> None:
        if self.exchange is not None:
            self.exchange.notice_close()

    def connection_lost(self, error: Exception | None) -> None:
        super().connection_lost(error)
        exchange, self.exchange = self.exchange, None
        if exchange is not None:
            exchange.notice_close()

    def on_change(self) -> None:
        if self.exchange is not None and self.exchange.is_answered:
            self._end_exchange(self.exchange)
        if self._is_lingering:
            self.leave(b"")
            if self.input_has_ended:
                self.cut()
        elif self.exchange is None and (self.input or self.input_has_ended) and not self.transport.is_closing():
            self._look_for_request()

    def _end_exchange(self, exchange: Exchange) -> None:
        """Unless the rest of its body has yet to arrive, or the socket has yet to take the response."""
        if not exchange.body.is_complete and not exchange.has_failed:
            exchange.drop_input()
        if self.is_behind or not (exchange.body.is_complete or exchange.has_failed):
            return
        self.exchange = None
        if exchange.keeps_alive:
            self._start_clock()
        elif exchange.has_failed or self.input or self.tls:  # with TLS, the client's goodbye is input too
            self._linger()
        else:
            self.close()

    def _look_for_request(self) -> None:
        data = self.input.lstrip(b"\r\n")  # some clients end a body with a spare line end
        found = find_end_of_head(data, self._searched, LARGEST_HEAD)
        if self._refusal is not None and found and _ASKS_FOR_EVENTS.search(data, 0, found.end()):
            self._put_off_events(self._refusal, data[: found.end()])
        elif self._refusal is not None and (found or self.input_has_ended or len(data) >= LARGEST_HEAD):
            self._refuse(self._refusal)
        elif found:
            self._searched = 0
            self.leave(data[found.end() :])
            self._begin_exchange(data[: found.end()])
        elif len(data) >= LARGEST_HEAD:
            cause = f"the request's line and headers are longer than {LARGEST_HEAD // KB} KB"
            self._refuse(HeadTooLarge(cause))
        elif data.startswith(b"\x16\x03"):
            self._refuse(Invalid("this is a TLS handshake, and this port speaks plain HTTP"))
        elif self.input_has_ended and data:
            self._refuse(Invalid("the request ended before the empty line that follows its headers"))
        elif self.input_has_ended:
            self.close()
        else:
            self._searched = max(0, len(data) - 2)
            self.leave(data)

    def _begin_exchange(self, raw_head: bytes) -> None:
        try:
            head = parse_head(raw_head)
            exchange = Exchange(self, self._peer, head)
            request = HttpRequest(head, exchange)
        except Invalid as error:
            self._refuse(error)
        else:
            self.exchange = exchange
            self._start_clock()
            self._owner.serve(request)

    def _refuse(self, refusal: Refusal) -> None:
        """Answer where there is no request to give to a handler, and close."""
        status, text = HTTPStatus(status_of(type(refusal))), f"{refusal}\n".encode()
        self._owner.site.refusals[status.value] += 1
        lines = [
            f"HTTP/1.1 {status.value} {status.phrase}",
            "Content-Type: text/plain; charset=utf-8",
            "Access-Control-Allow-Origin: *",  # it holds nothing that a page may not know
            f"Access-Control-Expose-Headers: Retry-After, {CODE_HEADER}",
            f"Content-Length: {len(text)}",
            "Connection: close",
            *map(": ".join, headers_of(refusal)),
        ]
        self.write("\r\n".join([*lines, "\r\n"]).encode() + text)
        self._linger()

    def _put_off_events(self, refusal: Refusal, head: bytes) -> None:
        """No route has looked at the origin. Any may have this answer, since it holds nothing."""
        self._owner.site.refusals[HTTPStatus.SERVICE_UNAVAILABLE.value] += 1
        lines = [
            b"HTTP/1.1 200 OK",
            b"Content-Type: text/event-stream",
            b"Cache-Control: no-store",
            b"Connection: close",
            f"{CODE_HEADER}: {refusal.code}".encode(),
        ]
        if origin := _ORIGIN.search(head):
            lines += [b"Access-Control-Allow-Origin: " + origin[1], b"Access-Control-Allow-Credentials: true"]
        self.write(b"\r\n".join([*lines, b"", try_again_later(str(refusal))]))
        self._linger()

    def _linger(self) -> None:
        self._is_lingering, self.deadline = True, self._owner.site.clock.now() + _LINGER
        self.leave(b"")
        if self.input_has_ended:
            self.close()
        else:
            self.end_output()

    def _start_clock(self) -> None:
        self.deadline = self._owner.site.clock.now() + self._owner.site.settings.request_timeout

    @property
    def is_answering(self) -> bool:
        """Whether a request has arrived whole, and the socket has not taken its answer yet."""
        return self.exchange is not None and self.exchange.body.is_complete

    def time_out(self) -> None:
        """The listener looks at every `deadline` a few times a second, which is cheaper than a timer for each."""
        self.deadline, exchange = math.inf, self.exchange
        timeout = self._owner.site.settings.request_timeout
        too_slow = past_limit("request_timeout", f"the request took more than {timeout:g} s to arrive")
        if self._refusal is not None and not self._is_lingering and self.tls is None:
            self._refuse(self._refusal)
        elif self._is_lingering or (exchange is None and not self.input):  # an idle connection is just closed
            self.close()
        elif exchange is None:
            self._refuse(too_slow)
        elif not exchange.body.is_complete and exchange.is_timed:
            exchange.fail(too_slow)
            self.on_change()
