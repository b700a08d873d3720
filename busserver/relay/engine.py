"""One relay: round after round, for as long as it is wanted."""

import logging
import math
from typing import Protocol

from busserver.client.protocol import BusError, may_pass
from busserver.core.clock import Clock
from busserver.core.errors import Refusal, Unavailable
from busserver.core.retrying import Backoff
from busserver.core.tasks import first_to_end

from .destination.destination import Destination, Receiver
from .status import Status

log = logging.getLogger(__name__)

_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 15.0
_AFTER_A_REFUSAL = 20.0  # seconds more; a wrong password that is tried often is throttled, for the whole address
_STEADY = 10.0  # a round that has worked for so long has ended the trouble before it


class Source(Protocol):
    """What a relay copies from. It keeps no position from one round to the next."""

    url: str  # without credentials

    async def copy(self, destination: Destination, status: Status, follow: bool) -> None:
        """One round. It returns once all that is stored is copied, unless it is to `follow`.

        It raises `BusError` or `Refusal` for any surprise, on either side.
        """


class Relay:
    """The command or the server makes it, and runs it as a task."""

    def __init__(self, source: Source, receiver: Receiver, status: Status, clock: Clock) -> None:
        self.source = source
        self.status = status
        self._receiver = receiver
        self._clock = clock

    async def run(self, follow: bool, patience: float = math.inf, must_answer: bool = False) -> None:
        """It raises the last error once it has failed for `patience` seconds on end.

        With `must_answer`, it does not wait for what has never worked or has been refused, as with a wrong address.
        """
        backoff, status, clock = Backoff(patience, _FIRST_PAUSE, _LONGEST_PAUSE), self.status, self._clock
        while True:
            copied = status.copied
            try:
                return await self._round(follow)
            except Exception as error:
                if not isinstance(error, BusError | Refusal):  # a relay that ended here would end in silence
                    log.exception("a fault in the relay from %s", self.source.url)
                if status.copied > copied or status.seconds_working() > _STEADY:
                    backoff.reset()
                is_refusal = not _may_pass(error)
                if backoff.is_spent(clock.now()) or (must_answer and (is_refusal or not status.has_worked)):
                    raise
                status.fail(str(error) or type(error).__name__, kind=(is_refusal, self.source.url in str(error)))
            await clock.sleep(backoff.pause(clock.now(), _AFTER_A_REFUSAL if is_refusal else 0))

    async def _round(self, follow: bool) -> None:
        async with self._receiver.connected() as answer:
            destination = Destination(answer, self._clock, self._receiver.check_interval)
            await first_to_end(self.source.copy(destination, self.status, follow), destination.keep_checking())


def _may_pass(error: Exception) -> bool:
    return may_pass(error) if isinstance(error, BusError) else isinstance(error, Unavailable)
