"""What the NMOS routes have in common: JSON errors, open CORS, and the one bus."""

from collections.abc import AsyncIterator, Iterable
from typing import Any

from busserver.core.errors import Conflict, NoSuchRoute, NotFound, quoted
from busserver.core.messages.jsonio import dump_json, load_body
from busserver.core.messages.text import to_utf8
from busserver.core.publishing.checking import parsed
from busserver.core.tasks import paced
from busserver.interfaces.nmos.model.checking import shaped
from busserver.interfaces.nmos.model.versions import NEW
from busserver.interfaces.nmos.state.entries import MirrorEntry
from busserver.interfaces.nmos.state.mirror import Mirror
from busserver.web.declaring import Need
from busserver.web.handler import Handler
from busserver.web.schemas import JSON
from busserver.web.upload import Upload

from .service import Nmos


class NmosHandler(Handler):
    """The base of every route under /x-nmos."""

    needs = Need.BUS_GRANT
    any_origin = True
    exposed_headers = (
        f"{Handler.exposed_headers}, Link, X-Paging-Limit, X-Paging-Since, X-Paging-Until, X-Ancestry-Generations"
    )

    nmos: Nmos
    listing: tuple[str, ...] = ()
    version = NEW  # of the Registration or Query API
    _elsewhere: str | None = None

    @property
    def mirror(self) -> Mirror:
        return self.nmos.mirror

    def bus_name(self) -> str:
        return self.nmos.bus

    def write_cause(self, status: int, cause: str) -> None:
        self.set_header("Content-Type", JSON)
        if self._elsewhere:
            self.set_header("Location", self._elsewhere)
        self.finish(dump_json({"code": status, "error": cause, "debug": None}))

    @property
    def base_url(self) -> str:
        settings = self.site.settings
        return settings.public_url or f"{self.request.protocol}://{self.request.host}{settings.prefix}"

    async def entries(self, queue: str) -> dict[str, MirrorEntry]:
        self.bus.readable(queue)
        await self.nmos.catch_up([queue])
        return self.mirror.entries[queue]

    async def entry(self, queue: str, id: str) -> MirrorEntry:
        if (entry := (await self.entries(queue)).get(id)) is None:
            raise self.not_found(id)
        return entry

    def not_found(self, id: str) -> NotFound:
        return NotFound(f"there is nothing with the id {quoted(id)}")

    @property
    def own_path(self) -> str:
        """The request's, from /x-nmos on."""
        return self.request.path.removeprefix(self.site.settings.prefix)

    def at_another_version(self, version: str, rest: str = "") -> Conflict:
        """The answer's `Location` is this request's path at that version, and then `rest`."""
        path = self.own_path.rstrip("/").replace(self.version, version, 1)
        self._elsewhere = self.site.settings.prefix + path + rest
        return Conflict(f"it exists at {version} of this API")

    async def send_list(self, items: list[bytes]) -> None:
        """Each item is JSON."""

        async def pieces() -> AsyncIterator[bytes]:
            separator = b"["
            async for item in paced(items):
                yield separator + item
                separator = b","
            yield b"]" if items else b"[]"

        await self.send_in_pieces(pieces())

    def send_encoded(self, json: bytes) -> None:
        self.set_header("Content-Type", JSON)
        self.finish(json + b"\n")

    def send_listing(self, names: Iterable[str]) -> None:
        self.send_json([f"{name}/" for name in names])


class Readable(NmosHandler):
    """A route that has GET, and so HEAD."""

    async def head(self, **path: str) -> None:
        await self.get(**path)  # type: ignore[misc]


class JsonUpload(NmosHandler, Upload):
    """A route whose body is JSON of a given shape."""

    async def json_body(self, shape: Any) -> Any:
        body = await self.body()
        return await parsed(
            self.reservation,
            len(body),
            lambda: shaped("body", load_body(to_utf8(body, self.content_type()[1]), self.site.settings), shape),
        )


class Index(Readable):
    """The list of the paths below one."""

    async def get(self) -> None:
        self.send_listing(self.listing)


class Unknown(NmosHandler):
    """Any other path under /x-nmos."""

    def admitted(self) -> None:
        raise NoSuchRoute(f"no such route: {quoted(self.request.path, 100)}")
