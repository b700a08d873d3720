"""The routes of dataselect and of availability."""

from collections.abc import Callable
from contextlib import aclosing
from functools import partial
from typing import ClassVar, TypeVar

from busserver.core.errors import NoSuchRoute, ShuttingDown, TooLarge
from busserver.core.limits import MB, past_limit
from busserver.core.names import QueueId
from busserver.core.tallies import Tally
from busserver.core.tasks import paced
from busserver.miniseed.stored import MEDIA_TYPE
from busserver.web.declaring import Answer, Need, Operation, operation
from busserver.web.schemas import ANYTHING, TEXT, text

from . import availability, dataselect, requests, selecting, wadl
from .availability import MERGES, MOST_ROWS, Row
from .base import VERSIONS, FdsnHandler, Selecting
from .requests import Request
from .selecting import Channel, Source
from .tables import MEDIA_TYPES, Table

T = TypeVar("T")

_TABLES = {200: Answer("The rows", {media.partition(";")[0]: ANYTHING for media in MEDIA_TYPES.values()})}
_SPANS_ON_THE_LOOP = 5000


class Records(Selecting):
    """Dataselect's `query`."""

    path = "/fdsnws/dataselect/1/query[auth]"
    method_name = "query"
    left_out: Tally

    @operation(
        "selectRecords",
        "Gives records of miniSEED",
        Need.BUS_GRANT,
        {200: Answer("In time order for each channel", {MEDIA_TYPE: ANYTHING})},
        query=requests.DATASELECT,
    )
    async def get(self) -> None:
        await self.serve()

    post = get

    def media_type(self, request: Request) -> str:
        return MEDIA_TYPE + "3" if request.options["format"] == "miniseed3" else MEDIA_TYPE

    async def answer(self, request: Request, source: Source) -> bool:
        least, longest_only = request.options["minimumlength"], request.options["longestonly"]
        channels = await selecting.channels(self.bus, self.index, request, with_true_starts=bool(least or longest_only))
        size, limit = await dataselect.likely_size(channels), self.site.settings.max_dataselect
        if size > limit * MB:
            cause = f"the request is for about {size / MB:.0f} MB, and at most {limit} are given at once"
            raise past_limit("max_dataselect", cause, advice="ask for fewer channels or a shorter time")
        if least or longest_only:
            narrow = partial(dataselect.in_long_spans, least_seconds=least, longest_only=longest_only)
            channels = [
                await _in_turn(self, narrow, await source.with_every_gap(each)) async for each in paced(channels)
            ]
        version = 3 if request.options["format"] == "miniseed3" else 2
        self.set_header("Content-Disposition", 'attachment; filename="fdsnws.mseed"')
        async with aclosing(dataselect.records(source, channels)) as slices:
            async for records in slices:
                if not await self.send(await self._in_version(records, version)):
                    return True
        return self.exchange.has_begun

    async def _in_version(self, records: list[bytes], version: int) -> list[bytes]:
        if any(raw.startswith(b"MS") != (version == 3) for raw in records):
            records, count = await self.working.run(self.bus.account, partial(dataselect.in_version, records, version))
            if count:
                self.left_out.add("dataselect", count)
        self.site.delivered += len(records)
        return records


async def _in_turn(handler: Selecting, work: Callable[[Channel], T], channel: Channel) -> T:
    """The work's result. It is done in a thread if the channel has many spans."""
    if channel.span_count <= _SPANS_ON_THE_LOOP:
        return work(channel)
    return await handler.working.run(handler.bus.account, partial(work, channel))


class _Availability(Selecting):
    """Its two methods differ in their rows."""

    is_extent: ClassVar[bool]

    def media_type(self, request: Request) -> str:
        return MEDIA_TYPES[request.options["format"]]

    async def answer(self, request: Request, source: Source) -> bool:
        options, merge = request.options, requests.listed(request.options, "merge", MERGES)
        channels = await selecting.channels(self.bus, self.index, request, with_true_starts=True)
        anyone, stations = self.site.access.anonymous.grants, {each.queue: each.codes[:2] for each in channels}
        restricted = {codes for name, codes in stations.items() if not anyone.may_read(QueueId(self.bus.name, name))}
        if not options.get("includerestricted", True):
            channels = [each for each in channels if each.codes[:2] not in restricted]
        rows = await self._rows(channels, request, merge, source)
        table = Table(merge, self.is_extent, "show" in options, restricted)
        async for piece in paced(table.pieces(rows, options["format"]) if rows else ()):
            if not await self.send([piece]):
                break
            if self.stopped:
                raise ShuttingDown
        return bool(rows)

    async def _rows(
        self, channels: list[Channel], request: Request, merge: frozenset[str], source: Source
    ) -> list[Row]:
        options, rows = request.options, list[Row]()
        limit, order = options.get("limit", MOST_ROWS + 1), options["orderby"]
        exact = source.with_every_gap_if_quick if self.is_extent else source.with_every_gap

        def rows_of(channel: Channel) -> list[Row]:
            spans = availability.rows_of(channel, merge, options.get("mergegaps", 0))
            return availability.extents_of(spans) if self.is_extent else spans

        async for channel in paced(channels):
            rows += await _in_turn(self, rows_of, await exact(channel))
            if len(rows) >= limit <= MOST_ROWS and order.startswith("nslc"):
                break
            if len(rows) > MOST_ROWS:
                raise TooLarge(f"the answer has more than {MOST_ROWS} rows; ask for fewer channels or a shorter time")
        return availability.ordered(rows, order)[:limit]


class Spans(_Availability):
    """Availability's `query`."""

    path = "/fdsnws/availability/1/query[auth]"
    method_name = "query"
    is_extent = False

    @operation("listSpans", "Lists the stretches without a gap", Need.BUS_GRANT, _TABLES, query=requests.SPANS)
    async def get(self) -> None:
        await self.serve()

    post = get


class Extents(_Availability):
    """Availability's `extent`."""

    path = "/fdsnws/availability/1/extent[auth]"
    method_name = "extent"
    is_extent = True

    @operation(
        "listExtents", "Lists each channel's first and last time", Need.BUS_GRANT, _TABLES, query=requests.EXTENT
    )
    async def get(self) -> None:
        await self.serve()

    post = get


class About(FdsnHandler):
    """What a service says of itself. That tells nothing of the data, so it needs no credentials."""

    methods: dict[str, Operation]

    @operation(
        "describe", "Describes the service", Need.NOTHING, {200: Answer("", {TEXT: text()})}, ignores_unknown=True
    )
    def get(self, name: str) -> None:
        if name == "application.wadl":
            self.set_header("Content-Type", wadl.MEDIA_TYPE)
            self.finish(wadl.wadl(self.service_url, self.methods))
            return
        names = ", ".join([*self.methods, "version", "application.wadl"])
        if name not in ("", "version"):
            raise NoSuchRoute(f"no such method; this service has {names}")
        self.set_header("Content-Type", "text/plain; charset=utf-8")
        version = VERSIONS[self.service]
        self.finish(version if name else f"FDSN {self.service} {version}, with the methods {names}\n")

    head = get
