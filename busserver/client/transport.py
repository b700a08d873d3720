"""What the two drivers share: their arguments, and their use of httpx."""

import logging
import re
import ssl
import time
from abc import ABC, abstractmethod
from contextlib import suppress
from email.utils import parsedate_to_datetime
from typing import Any

import httpx

from busserver._version import __version__

from . import addresses
from .protocol import BusError, HttpRequest, HttpResponse, Publisher
from .values import Seconds, as_seconds

# A session's id lets anyone who has it use the session, on a server without users.
_SESSION_ID = re.compile(r"(?<=/send/)[\w%-]{16,}|(?<=/recv/)[\w%-]{16,}")
# httpx raises the last two for a redirect to something that is no URL.
FAILURES = (httpx.RequestError, httpx.InvalidURL, UnicodeError)


def _hide_session_ids(record: logging.LogRecord) -> bool:
    if _SESSION_ID.search(line := record.getMessage()):
        record.msg, record.args = _SESSION_ID.sub("…", line), None
    return True


logging.getLogger("httpx").addFilter(_hide_session_ids)  # it logs each request's URL


def _seconds_to_wait(retry_after: str) -> float:
    with suppress(ValueError, OverflowError):
        return float(int(retry_after))
    with suppress(ValueError, OverflowError):
        return parsedate_to_datetime(retry_after).timestamp() - time.time()
    return 0


class Transport:
    """A bus's URL and credentials, checked, as httpx needs them."""

    def __init__(
        self,
        url: str,
        token: str | None,
        auth: tuple[str, str] | None,
        timeout: float,
        verify: bool | ssl.SSLContext,
        needs_bus: bool = True,
    ) -> None:
        parsed = addresses.bus_url(url, needs_bus)
        if token is not None and not (token.isascii() and token.isprintable()):
            raise BusError("the token holds characters that no token has")
        self.url = str(parsed.copy_with(userinfo=b"")).rstrip("/")
        self._timeout = timeout
        headers = {"User-Agent": f"busserver/{__version__}"} | (
            {"Authorization": f"Bearer {token.strip()}"} if token else {}
        )
        self.options: dict[str, Any] = {
            "auth": auth or ((parsed.username, parsed.password) if parsed.userinfo else None),
            "headers": headers,
            "verify": addresses.authorities(parsed, verify),
            "proxy": addresses.proxy_for(parsed),
            "trust_env": False,
            # Each subscription holds a connection, and httpx would make the 101st wait.
            "limits": httpx.Limits(max_connections=None, max_keepalive_connections=100),
        }

    def arguments(self, request: HttpRequest) -> dict[str, Any]:
        return {
            "method": request.method,
            "url": f"{self.url}/{request.path}",
            "content": request.body,
            "headers": request.headers,
            "timeout": httpx.Timeout(self._timeout, read=self._timeout + request.wait),
        }

    def response(self, answer: httpx.Response, body: bytes) -> HttpResponse:
        # A redirect is not followed: it could take the credentials elsewhere, or turn a POST into a GET.
        if answer.has_redirect_location:
            place = _SESSION_ID.sub("…", re.sub("//[^/]*@", "//", answer.headers["Location"]))
            return HttpResponse(answer.status_code, f"the server redirects to {place}; use that bus's URL".encode())
        retry_after = _seconds_to_wait(answer.headers["Retry-After"]) if "Retry-After" in answer.headers else 0
        code, repeats = answer.headers.get("Busserver-Error"), answer.headers.get("Busserver-Repeats", "")
        return HttpResponse(answer.status_code, body, retry_after, code, int(repeats) if repeats.isdecimal() else 0)

    def failure(self, error: Exception) -> HttpResponse:
        cause = f"cannot reach {self.url}: {str(error) or type(error).__name__}"
        if "CERTIFICATE_VERIFY_FAILED" in cause or not isinstance(error, httpx.RequestError):  # no retry cures it
            raise BusError(cause)
        return HttpResponse(0, cause.encode())


class BaseClient(ABC):
    """The arguments that `Client` and `AsyncClient` share."""

    def __init__(
        self,
        url: str,
        *,
        token: str | None = None,
        auth: tuple[str, str] | None = None,
        cid: str | None = None,
        timeout: Seconds = 30,
        retry_for: Seconds = 60,
        verify: bool | ssl.SSLContext = True,
    ) -> None:
        self._connect(Transport(url, token, auth, as_seconds(timeout), verify))
        self._retry_for = as_seconds(retry_for)
        self._publisher = Publisher(self._retry_for, cid=cid)

    @abstractmethod
    def _connect(self, transport: Transport) -> None: ...
