"""What the two drivers share: their arguments, and their use of httpx."""

import ssl
from abc import ABC, abstractmethod
from typing import Any

import httpx

from busserver._version import __version__

from .protocol import BusError, Publisher, Request, Response


class Transport:
    """A bus's URL and credentials, checked, as httpx needs them."""

    def __init__(
        self, url: str, token: str | None, auth: tuple[str, str] | None, timeout: float, verify: bool | ssl.SSLContext
    ) -> None:
        try:
            parsed = httpx.URL(url if "://" in url else f"http://{url}")
        except httpx.InvalidURL:
            parsed = httpx.URL()
        if parsed.scheme not in ("http", "https") or not parsed.host or not parsed.path.strip("/") or parsed.query:
            raise BusError("the URL must name a server and a bus, like http://localhost:8000/demo")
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
            "verify": verify,
            # Each subscription holds a connection, and httpx would make the 101st wait.
            "limits": httpx.Limits(max_connections=None, max_keepalive_connections=100),
        }

    def arguments(self, request: Request) -> dict[str, Any]:
        return {
            "method": request.method,
            "url": f"{self.url}/{request.path}",
            "content": request.body,
            "headers": request.headers,
            "timeout": httpx.Timeout(self._timeout, read=self._timeout + request.wait),
        }

    def failure(self, error: httpx.RequestError) -> Response:
        cause = f"cannot reach {self.url}: {str(error) or type(error).__name__}"
        if "CERTIFICATE_VERIFY_FAILED" in cause:  # no retry cures it
            raise BusError(cause)
        return Response(0, cause.encode())


class BaseClient(ABC):
    """The arguments that `Client` and `AsyncClient` share."""

    def __init__(
        self,
        url: str,
        *,
        token: str | None = None,
        auth: tuple[str, str] | None = None,
        cid: str | None = None,
        timeout: float = 30,
        retry_for: float = 60,
        verify: bool | ssl.SSLContext = True,
    ) -> None:
        self._connect(Transport(url, token, auth, timeout, verify))
        self._publisher = Publisher(retry_for, cid=cid)
        self._retry_for = retry_for

    @abstractmethod
    def _connect(self, transport: Transport) -> None: ...
