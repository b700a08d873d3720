"""The Query API's lists and single resources."""

from collections.abc import Callable, Mapping
from typing import Any
from urllib.parse import unquote_plus

from busserver.interfaces.nmos.base import NmosHandler, Readable
from busserver.interfaces.nmos.state.entries import MirrorEntry
from busserver.web.declaring import only_value

from . import paging
from .queries import RQL, Query


class Querying(NmosHandler):
    """The base of the Query API's routes."""

    async def query_on(self, queue: str, parameters: Mapping[str, Any]) -> Query:
        """The caller must be allowed to read all that it looks into."""
        query = Query(parameters, queue, self.version, self.mirror, self.site.settings)
        for related in query.related:
            await self.entries(related)
        return query

    def url_parameters(self) -> dict[str, str]:
        """RQL stays encoded, since its own brackets and commas must be told from those in its values."""
        fields = (field.partition("=") for field in self.request.query.split("&"))
        encoded = {unquote_plus(name): value for name, _, value in fields if unquote_plus(name) == RQL}
        return {name: only_value(name, values) for name, values in self.request.query_arguments.items()} | encoded

    async def listing_query(self, queue: str) -> tuple[Query, paging.Paging]:
        parameters = self.url_parameters()
        conditions = {name: value for name, value in parameters.items() if name not in paging.PARAMETERS}
        return await self.query_on(queue, conditions), paging.Paging(parameters)

    async def send_page(self, queue: str, wanted: paging.Paging, shown: Callable[[MirrorEntry], bytes | None]) -> None:
        page = await wanted.page(self.mirror.entries[queue].values(), self.mirror.latest[queue], shown)
        for name, value in page.headers(self.base_url + self.own_path, self.request.query).items():
            self.set_header(name, value)
        await self.send_list(page.items)


class Resources(Querying, Readable):
    """The resources of one kind, or one of them."""

    async def get(self, queue: str, id: str | None) -> None:
        self.bus.readable(queue)
        query, wanted = await self.listing_query(queue)
        if id is not None:
            entry = await self.entry(queue, id)
            if (shown := query.at_version(entry)) is None:
                raise self.at_another_version(entry.version)
            return self.send_encoded(shown.json)
        await self.entries(queue)
        if query.generations is not None:
            self.set_header("X-Ancestry-Generations", query.generations)
        await self.send_page(queue, wanted, lambda entry: each.json if (each := query.shown(entry)) else None)
