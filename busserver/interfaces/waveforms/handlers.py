"""The requests for waveforms. They read a window like any reader, and hand each batch to a thread."""

import re
from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing, closing
from functools import cache, partial
from importlib.util import find_spec
from typing import Any, TypeVar
from urllib.parse import quote

from busserver.core.errors import Invalid, NoSuchQueue, ShuttingDown, Unsupported, quoted
from busserver.core.limits import KB
from busserver.core.messages.jsonio import dump_json
from busserver.core.messages.message import Message
from busserver.core.reading.options import Options
from busserver.core.reading.reader import Reader
from busserver.core.reading.run import Run
from busserver.core.storage.summary import Summary
from busserver.core.tasks import paced
from busserver.core.threads import FairQueue
from busserver.core.times import CLOCK_TOLERANCE_MS, microseconds, now_ms, parse_duration, parse_time, time_at
from busserver.miniseed.library import HOW_TO_INSTALL
from busserver.miniseed.stored import MEDIA_TYPE
from busserver.site.options import from_query, parse_selector
from busserver.web import schemas
from busserver.web.declaring import Answer, Need, json_answer, operation
from busserver.web.following import Following
from busserver.web.schemas import ANYTHING, JSON, TEXT, array, fields, text, whole

from . import window
from .schemas import PICTURE, RECORD_HEADER
from .window import Window

T = TypeVar("T")

_WINDOW = (
    schemas.TIMES_IN_A_URL
    | {"span": text("The window's length, without starttime", default="10m")}
    | schemas.SELECTION_IN_A_URL
)
_NO_EXTRA = {501: Answer("The server lacks the extra mseed", {TEXT: text()})}
_BATCH = 512 * KB
_MOST_HEADERS, _NUMBERS = 500, "[0-9]{1,16}(,[0-9]{1,16})*"
_CLOCK_TOLERANCE = 1000 * CLOCK_TOLERANCE_MS
_EARLIEST = microseconds("0001-01-02T00:00:00Z")


@cache
def _has_extra() -> bool:
    return bool(find_spec("pymseed") and find_spec("numpy"))


class _Decoding(Following):
    """A route that decodes one queue's records."""

    interface = "sub"
    decoding: FairQueue

    def admitted(self) -> None:
        if not _has_extra():
            raise Unsupported(f"waveforms need the extra `mseed` on the server: {HOW_TO_INSTALL}")

    async def summary(self, queue: str) -> Summary:
        await self.bus.refresh([queue])
        if (summary := (await self.bus.summaries(queue)).get(queue)) is None:
            raise NoSuchQueue("queue not found")
        return summary

    async def in_thread(self, work: Callable[[], T]) -> T:
        return await self.decoding.run(self.bus.account, work)

    async def _extents(self, queue: str) -> dict[str, tuple[int, int]]:
        patterns = parse_selector(from_query(self.query), self.site.settings).topics
        return {
            topic: (microseconds(times.start_time), microseconds(times.end_time))
            async for group in self.bus.topics([queue])
            async for topic, times in paced(group.get(queue, {}).items())
            if times.start_time and times.end_time and (patterns is None or patterns.match(topic))
        }

    async def window(self, queue: str) -> Window:
        """Without an end, it ends with the newest record. For a time from a wrong clock, the last arrival stands in."""
        summary, now = await self.summary(queue), 1000 * now_ms()
        times = {name: microseconds(parse_time(name, self.query[name])) for name in schemas.TIMES if name in self.query}
        span = round(parse_duration("span", self.query["span"]) * 1e6)
        extents = await self._extents(queue)
        ends = [end if end < now + _CLOCK_TOLERANCE else 1000 * summary.last_arrival for _, end in extents.values()]
        end = times.get("endtime", max(ends, default=now))
        start = times.get("starttime", max(end - span, _EARLIEST))
        if start >= end:
            name = "starttime" if "starttime" in times else "span"
            raise Invalid(f"{name}: the window must begin before its end, which is {time_at(end)}")
        return Window(start, end, max(ends, default=None), extents)

    async def batches(self, queue: str, wanted: Window) -> AsyncGenerator[list[Message], None]:
        asked = from_query(self.query) | {"starttime": time_at(wanted.start), "endtime": time_at(wanted.end)}
        options = Options(selector=parse_selector(asked, self.site.settings), from_oldest=True, keep=False)
        with closing(self.reader) as reader:
            reader.add(await self.bus.subscribe(queue, options))
            batch: list[Message] = []
            size, self.turns.is_patient = 0, False
            async for deliveries in self.turns:
                for _, _, content in deliveries:
                    if isinstance(content, Run):
                        batch, size = batch + content.messages, size + content.size
                if size >= _BATCH:
                    yield batch
                    batch, size = [], 0
            self.bus.readable(queue)  # it is stopped if the grant is taken away
            if self.stopped:
                raise ShuttingDown
            yield batch


class Traces(_Decoding):
    """Each topic's samples in a window, thinned to a width."""

    path = "/{bus}/waveforms/{queue}"

    @operation(
        "getTraces",
        "Gives samples of miniSEED, thinned for drawing",
        Need.READ,
        json_answer("A trace for each topic", PICTURE) | _NO_EXTRA,
        query=_WINDOW | {"width": whole("Columns", minimum=1, maximum=4000, default=1000)},
    )
    async def get(self, queue: str) -> None:
        wanted = await self.window(queue)
        picture = window.Picture(wanted, self.query["width"])
        self.begin_following(Reader(self.site.clock), JSON)
        async with aclosing(self.batches(queue, wanted)) as batches:
            async for batch in batches:
                await self.in_thread(partial(picture.add, batch))
        self.finish(await self.in_thread(lambda: dump_json(picture.fields()) + b"\n"))


class Download(_Decoding):
    """A window's records, byte for byte, without those that are damaged."""

    path = "/{bus}/waveforms/{queue}/mseed"

    @operation(
        "getRecords",
        "Gives a window as a miniSEED file",
        Need.READ,
        {200: Answer("Its sound records", {MEDIA_TYPE: ANYTHING})} | _NO_EXTRA,
        query=_WINDOW,
    )
    async def get(self, queue: str) -> None:
        wanted = await self.window(queue)
        self.begin_following(Reader(self.site.clock), MEDIA_TYPE)
        self.set_header("Content-Disposition", f"attachment; filename*=UTF-8''{quote(queue, safe='')}.mseed")
        async with aclosing(self.batches(queue, wanted)) as batches:
            async for batch in batches:
                if not await self.send(await self.in_thread(partial(window.sound_records, batch))):
                    return


class Headers(_Decoding):
    """What the records with these numbers say of themselves."""

    path = "/{bus}/waveforms/{queue}/headers"

    @operation(
        "getHeaders",
        "Decodes records' headers",
        Need.READ,
        json_answer("Of those that are records", fields({"records": array(RECORD_HEADER)})) | _NO_EXTRA,
        query={"seq": text(f"Up to {_MOST_HEADERS} numbers, with commas between them", pattern=f"^{_NUMBERS}$")},
    )
    async def get(self, queue: str) -> None:
        given = self.query.get("seq", "")
        if not re.fullmatch(_NUMBERS, given) or given.count(",") >= _MOST_HEADERS:
            raise Invalid(f"seq: expected up to {_MOST_HEADERS} numbers with commas between them, not {quoted(given)}")
        head = (await self.summary(queue)).head
        numbers = {seq for seq in map(int, given.split(",")) if seq < head}
        found: list[dict[str, Any]] = []
        async for run in self.bus.runs_holding(queue, sorted(numbers)):
            found += await self.in_thread(
                partial(window.headers, [each for each in run.messages if each.seq in numbers])
            )
        self.send_json({"records": found})
