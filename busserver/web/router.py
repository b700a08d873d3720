"""From a request's path to its handler."""

import asyncio
import re
from functools import lru_cache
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
        self._table = [(re.compile(prefix + pattern).fullmatch, kind, arguments) for pattern, kind, arguments in routes]
        self._find = lru_cache(256)(self._look_up)

    def serve(self, request: HttpRequest) -> None:
        """Make the request's handler, and run it in a task."""
        kind, arguments, parts = self._find(request.path)
        handler = kind(self, request, site=self._site, shared=arguments)
        # The task is kept by what it waits for.
        asyncio.get_running_loop().create_task(handler._execute([], **parts))

    def _look_up(self, path: str) -> tuple[type[Handler], dict[str, Any], dict[str, Any]]:
        """The handler, its route's arguments, and the parts of the path."""
        for match, kind, arguments in self._table:
            if found := match(path):
                parts = found.groupdict()
                if "%" in path:
                    return kind, arguments, {name: text and unquote_to_bytes(text) for name, text in parts.items()}
                return kind, arguments, parts
        return UnknownPath, {}, {}

    def log_request(self, handler: RequestHandler) -> None:
        """There is no line for each request."""
