"""From a request's path to its handler."""

import asyncio
import re
from typing import Any
from urllib.parse import unquote_to_bytes

from tornado.web import Application, RequestHandler

from busserver.core.errors import NoSuchRoute, quoted
from busserver.site.site import Site

from .connections.request import HttpRequest
from .declaring import Need
from .handler import Handler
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
        prefix = re.escape(site.settings.prefix)
        self._table = [
            (re.compile(prefix + pattern if pattern else "(?s).*").fullmatch, handler, arguments)
            for pattern, handler, arguments in [*routes, Route("", UnknownPath)]
        ]

    def serve(self, request: HttpRequest) -> None:
        """Make the request's handler, and run it in a task."""
        for match, kind, arguments in self._table:
            if found := match(request.path):
                parts: dict[str, Any] = found.groupdict()
                if "%" in request.path:
                    parts = {name: text and unquote_to_bytes(text) for name, text in parts.items()}
                handler = kind(self, request, site=self._site, shared=arguments)
                # The handler is kept by its connection, or by what it waits for, and so is its task.
                asyncio.get_running_loop().create_task(handler._execute([], **parts))
                return

    def log_request(self, handler: RequestHandler) -> None:
        """There is no line for each request."""
