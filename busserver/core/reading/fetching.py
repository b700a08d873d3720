"""A reader's reads from the store. They take turns, so that it holds a few MB however many queues it follows."""

import asyncio
from collections import OrderedDict
from collections.abc import Awaitable, Callable

from busserver.core.clock import Clock
from busserver.core.errors import Unavailable
from busserver.core.retrying import Backoff

from .queue import RUN_SIZE
from .run import Run

# How many bytes from the store a reader's subscriptions may hold or wait for at once.
_MOST_FETCHED = 4 * RUN_SIZE


class Fetch:
    """One read for one subscription, from asking for it until the subscription has no more use for the result."""

    __slots__ = ("fills", "on_news", "read", "size", "task", "trusted_from")

    def __init__(
        self, read: Callable[[], Awaitable[Run | None]], size: int, fills: int, on_news: Callable[[], None]
    ) -> None:
        self.read = read
        self.size = size  # about what it will hold
        self.fills = fills  # the queue's count of filled holes before it
        self.on_news = on_news
        self.task: asyncio.Task[Run | None] | None = None  # once it has had its turn
        self.trusted_from = -1  # see `trusted_until`

    @property
    def is_done(self) -> bool:
        return self.task is not None and self.task.done()

    def run_at(self, seq: int) -> Run | None:
        """Once it is done: its run, if the read has worked and has that number."""
        run = self.task.result() if self.task else None
        return run if run is not None and run.start_seq <= seq < run.stop_seq else None

    def trusted_until(self, run: Run, seq: int, fills: int) -> int:
        """A hole in the run may have been filled since it was read. Then it must be read again from there.

        That second read is trusted, or a stream of fills would hold the reader for ever.
        """
        return run.stop_seq if fills == self.fills or seq == self.trusted_from else run.first_hole(seq)[0]


class Fetches:
    """One reader's. It makes this when it first needs the store."""

    __slots__ = ("_backoff", "_clock", "_waiting", "size", "trouble")

    def __init__(self, clock: Clock) -> None:
        self.size = 0  # of those that have had their turn
        self.trouble: Unavailable | None = None  # why the store cannot be read; it is tried again
        self._clock = clock
        self._backoff = Backoff(first=0.5, longest=1.0)
        self._waiting: OrderedDict[Fetch, None] = OrderedDict()

    def add(self, fetch: Fetch) -> None:
        self._waiting[fetch] = None
        self._start_next()

    def remove(self, fetch: Fetch) -> None:
        if fetch.task is None:
            self._waiting.pop(fetch, None)
        else:
            fetch.task.cancel()
            self.size -= fetch.size
            self._start_next()

    def start_no_more(self) -> None:
        self._waiting.clear()

    def _start_next(self) -> None:
        while self._waiting and self.size < _MOST_FETCHED:
            fetch, _ = self._waiting.popitem(last=False)
            self.size += fetch.size
            fetch.task = asyncio.ensure_future(self._read(fetch.read, fetch.on_news))

    async def _read(self, read: Callable[[], Awaitable[Run | None]], on_news: Callable[[], None]) -> Run | None:
        """None after a failure, and then the subscription asks again."""
        try:
            run = await read()
        except Unavailable as error:
            run, self.trouble = None, error
            on_news()
            await self._clock.sleep(self._backoff.pause(self._clock.now()))
        except Exception:  # a fault, which the subscription meets when it takes the result
            on_news()
            raise
        else:
            self.trouble = None
            self._backoff.reset()
        on_news()
        return run
