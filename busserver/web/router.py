"""From a request's path to its handler."""

import re
from typing import Any
from urllib.parse import unquote_to_bytes

from tornado.httputil import HTTPServerRequest
from tornado.web import Application, RequestHandler

from busserver.core.errors import NoSuchRoute, quoted
from busserver.site.site import Site

from .handler import Handler, Need
from .interface import Route


class UnknownPath(Handler):
    """Any path that no route has."""

    needs = Need.NOTHING

    def admitted(self) -> None:
        path, prefix = self.request.path, self.site.settings.prefix
        hint = f"a bus's routes are like {prefix}/BUS/pub/QUEUE"
        if not path.startswith(f"{prefix}/"):
            hint = f"every route here begins with {prefix}/"
        raise NoSuchRoute(f"no such route: {quoted(path, 100)}; {hint}")


class Router(Application):
    """The server's Tornado application. One flat list of routes is quicker than Tornado's nested rules."""

    def __init__(self, site: Site, routes: list[Route]) -> None:
        super().__init__()
        self._site = site
        self._table = [
            (re.compile(re.escape(site.settings.prefix) + pattern).fullmatch, handler, {"site": site, **arguments})
            for pattern, handler, arguments in routes
        ]

    def find_handler(self, request: HTTPServerRequest, **options: Any) -> Any:
        for match, handler, arguments in self._table:
            if found := match(request.path):
                parts: dict[str, Any] = found.groupdict()
                if "%" in request.path:
                    parts = {name: text and unquote_to_bytes(text) for name, text in parts.items()}
                return self.get_handler_delegate(request, handler, arguments, None, parts)
        return self.get_handler_delegate(request, UnknownPath, {"site": self._site})

    def log_request(self, handler: RequestHandler) -> None:
        """There is no line for each request."""
