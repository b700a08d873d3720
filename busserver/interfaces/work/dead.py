"""Moving failed jobs to the dead queue, once each, whichever servers try and however often they crash.

The group's state says from which number on the dead queue could have the job. A server reads from there to the head,
and appends the job only if it is not there and the head has not moved. No key is needed, so none can expire.
"""

from functools import partial
from typing import Any

from busserver.core.buses import OwnBus
from busserver.core.errors import HeadDiffers
from busserver.core.limits import KB
from busserver.core.messages.bsonio import rewrite
from busserver.core.messages.jsonio import dump_json
from busserver.core.messages.message import Draft, Message
from busserver.core.tasks import paced
from busserver.core.threads import in_thread

from .source import Source
from .state import Job

_LARGEST_ON_THE_LOOP = 64 * KB


class DeadLetters:
    """One try at moving some jobs whose failure is stored. `moved` and `gone` say how far it has come."""

    def __init__(self, bus: OwnBus, source: Source, jobs: dict[int, Job]) -> None:
        self.moved: set[int] = set()
        self.gone: set[int] = set()  # retention took them first
        self._bus = bus
        self._source = source
        self._jobs = jobs
        self._queue = source.dead_queue
        self._checked = min(job.dead_seq for job in jobs.values())  # the dead queue has been read up to here

    async def move(self) -> None:
        await self._bus.refresh([self._queue.id.name, self._source.queue.id.name])
        for seq, job in sorted(self._jobs.items()):
            await self._look_for_moved()
            if seq not in self.moved and (message := await self._source.message(seq)):
                is_small = len(message.body) <= _LARGEST_ON_THE_LOOP
                draft = self._draft(message, job) if is_small else await in_thread(partial(self._draft, message, job))
                await self._append(seq, draft)
            elif seq not in self.moved:
                self.gone.add(seq)

    async def _append(self, seq: int, draft: Draft) -> None:
        while seq not in self.moved:
            try:
                self._checked = await self._bus.publish([draft], expect=self._checked) + 1
                self.moved.add(seq)
            except HeadDiffers:
                await self._look_for_moved()

    async def _look_for_moved(self) -> None:
        queue, definition = self._queue, self._source.definition
        self._checked = min(self._checked, queue.head)
        while (start_seq := max(self._checked, queue.floor)) < queue.head:
            async for run in self._bus.runs_holding(queue.id.name, [start_seq]):
                async for message in paced(run.messages):
                    match message.document().get("origin") if b"origin" in message.body else None:
                        case {"queue": definition.queue, "group": definition.name, "seq": int(seq)}:
                            if seq in self._jobs and message.seq >= self._jobs[seq].dead_seq:
                                self.moved.add(seq)
                self._checked = run.stop_seq
        self._checked = queue.head

    def _draft(self, message: Message, job: Job) -> Draft:
        """The same message, with where it came from."""
        definition, name = self._source.definition, self._queue.id.name
        origin = {"queue": definition.queue, "group": definition.name, "seq": message.seq, "attempts": job.attempt}
        if b"origin" in message.body and (own := message.document().get("origin")) is not None:
            origin["origin"] = own
        changed: dict[str, Any] = {"queue": name, "origin": origin}
        if message.is_bson:
            body = rewrite(message.body, changed, {"seq"})
        else:
            body = dump_json({name: value for name, value in (message.document() | changed).items() if name != "seq"})
        times = message.start_time, message.end_time
        return Draft(name, None, message.topic, message.sender, *times, message.tombstone, message.is_bson, body)
