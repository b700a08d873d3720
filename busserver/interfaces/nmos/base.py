"""What the NMOS routes have in common: JSON errors, open CORS, and the one bus."""

from collections.abc import AsyncIterator, Callable, Iterable
from typing import Any

from busserver.core.errors import NotFound, quoted
from busserver.core.messages.jsonio import dump_json
from busserver.core.tasks import paced
from busserver.web.handler import JSON, Handler, Need

from .mirror import Entry, Mirror
from .service import Nmos


def error_json(status: int, cause: str) -> bytes:
    return dump_json({"code": status, "error": cause, "debug": None})


class NmosHandler(Handler):
    """The base of every route under /x-nmos."""

    needs = Need.BUS_GRANT
    any_origin = True

    nmos: Nmos
    listing: tuple[str, ...] = ()

    @property
    def mirror(self) -> Mirror:
        return self.nmos.mirror

    def bus_name(self) -> str:
        return self.nmos.bus

    def write_cause(self, status: int, cause: str) -> None:
        self.set_header("Content-Type", JSON)
        self.finish(error_json(status, cause))

    @property
    def base_url(self) -> str:
        settings = self.site.settings
        return settings.public_url or f"{self.request.protocol}://{self.request.host}{settings.prefix}"

    async def entries(self, queue: str) -> dict[str, Entry]:
        self.bus.readable(queue)
        await self.nmos.catch_up([queue])
        return self.mirror.entries[queue]

    async def entry(self, queue: str, id: str) -> Entry:
        if (entry := (await self.entries(queue)).get(id)) is None:
            raise self.not_found(id)
        return entry

    def not_found(self, id: str) -> NotFound:
        return NotFound(f"there is nothing with the id {quoted(id)}")

    async def send_entries(self, entries: Iterable[Entry], wanted: Callable[[Any], bool] = lambda data: True) -> None:
        await self.send_list(entry.json async for entry in paced(list(entries)) if wanted(entry.data))

    async def send_list(self, items: AsyncIterator[bytes]) -> None:
        """Each item is JSON."""

        async def pieces() -> AsyncIterator[bytes]:
            separator = b"["
            async for item in items:
                yield separator + item
                separator = b","
            yield b"[]" if separator == b"[" else b"]"

        await self.send_in_pieces(pieces())

    def send_listing(self, names: Iterable[str]) -> None:
        self.send_json([f"{name}/" for name in names])


class Readable(NmosHandler):
    """A route that has GET, and so HEAD."""

    async def head(self, **path: str) -> None:
        await self.get(**path)  # type: ignore[misc]


class Index(Readable):
    """The list of the paths below one."""

    async def get(self) -> None:
        self.send_listing(self.listing)


class Unknown(NmosHandler):
    """Any other path under /x-nmos."""

    def admitted(self) -> None:
        raise NotFound(f"no such route: {quoted(self.request.path, 100)}")
