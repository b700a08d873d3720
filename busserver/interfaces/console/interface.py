"""Serving the console's files."""

from functools import cache
from importlib.resources import files

from busserver.core.errors import NotFound, quoted
from busserver.web.declaring import Need
from busserver.web.handler import Handler
from busserver.web.interface import Interface, Route

_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
)


@cache
def _files() -> dict[str, bytes]:
    return {file.name: file.read_bytes() for file in (files(__package__) / "static").iterdir()}


class ConsoleFile(Handler):
    """The page, or one of its files."""

    needs = Need.NOTHING

    def get(self, name: str | None) -> None:
        if name is None and not self.request.path.endswith("/"):  # the page's links are relative
            return self.redirect(f"{self.site.settings.prefix}/")
        name = name or "index.html"
        if name not in _files():
            raise NotFound(f"the console has no file {quoted(name)}")
        self.set_header("Content-Type", _TYPES[name.rpartition(".")[2]] + "; charset=utf-8")
        self.set_header("Content-Security-Policy", _POLICY)
        self.set_header("X-Content-Type-Options", "nosniff")
        self.set_header("Cache-Control", "no-cache")
        self.finish(_files()[name])

    head = get


class Module(ConsoleFile):
    """The JavaScript client. A page of any origin may load it; what that page may then do is checked as ever."""

    def _check_origin(self) -> None:
        self.set_header("Access-Control-Allow-Origin", "*")


class Console(Interface):
    """The page is at the root, and its files under `/-/`, which cannot be a bus."""

    def routes(self) -> list[Route]:
        return [Route(r"/-/(?P<name>busserver\.js)", Module), Route(r"(?:/-/(?P<name>[^/]+))?/?", ConsoleFile)]
