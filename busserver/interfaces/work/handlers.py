"""The routes of work groups."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import bson

from busserver.core.errors import Invalid, ShuttingDown, TooLarge, Unavailable
from busserver.core.limits import KB
from busserver.core.messages.bsonio import as_document
from busserver.core.messages.jsonio import dump_json
from busserver.core.names import QueueId
from busserver.core.reading.reader import Reader
from busserver.core.reading.run import Run
from busserver.core.selection.selector import EVERYTHING
from busserver.core.tasks import paced
from busserver.core.times import now_ms
from busserver.web import schemas
from busserver.web.declaring import DONE, Answer, Need, json_answer, operation
from busserver.web.following import Following, gap_notice, on_one_line
from busserver.web.handler import Handler
from busserver.web.schemas import BSON, JSON, LINES, any_of, array, fields, flag, number, one_or_many, whole
from busserver.web.upload import Upload

from . import requests
from .dealing import Hand
from .group import Group, Take, no_such_group
from .groups import Groups, description
from .schemas import EXTENSION, GROUP, GROUP_SETTINGS, JOB, NACK
from .state import State

T = TypeVar("T")

_LARGEST_BODY = 256 * KB
_GROUP = Answer("The group", {JSON: GROUP})


def _jobs(short_form: schemas.Schema) -> dict[str, schemas.Schema]:
    """A body that names jobs. What `take` gave may be sent back as it is."""
    return {JSON: one_or_many(any_of(short_form, JOB)), LINES: any_of(short_form, JOB, schemas.NOTICE)}


class _OfOneGroup(Handler):
    """A route with a group in its path."""

    groups: Groups

    def admitted(self) -> None:
        requests.check_names(self.path_kwargs["queue"], self.path_kwargs["group"])

    def named_group(self) -> Group:
        return self.groups.get(self.bus.name, self.path_kwargs["queue"], self.path_kwargs["group"])

    async def change(self, change: Callable[[State], T]) -> T:
        def if_it_exists(state: State) -> T:
            if state.definition is None:
                raise no_such_group()
            return change(state)

        return await self.named_group().change(if_it_exists)


class _WithBody(_OfOneGroup, Upload):
    """One that takes JSON."""

    async def values(self) -> list[Any]:
        try:
            body = await self.body(min(_LARGEST_BODY, self.site.settings.max_body * KB))
        except TooLarge:
            raise TooLarge(f"body: at most {min(_LARGEST_BODY // KB, self.site.settings.max_body)} KB here") from None
        return requests.values_in(body, self.content_type()[1]) if body.strip() else []

    async def jobs(self) -> list[Any]:
        if not (values := await self.values()) and not self.exchange.length:
            raise Invalid("seq: the body names no job")
        # What `take` gave may be sent back whole.
        return [each for each in values if not (isinstance(each, dict) and "gap" in each and "seq" not in each)]


class TakeJobs(_OfOneGroup, Following):
    """A long poll for jobs."""

    path = "/{bus}/take/{queue}/{group}"
    interface = "work"
    moves_a_position = True
    _take: Take | None = None
    _is_shutting_down = False

    @operation(
        "take",
        "Waits for jobs",
        Need.WORK,
        {
            200: Answer(
                "A Job a line, after a GAP Notice if some were lost",
                {LINES: any_of(JOB, schemas.NOTICE), BSON: schemas.ANYTHING},
            ),
            204: Answer("None came"),
        },
        query={
            "max": whole("Jobs in the answer", minimum=1, maximum=1000, default=1),
            "wait": number("Seconds to wait for the first", minimum=0, maximum=3600, default=30),
            "lease": requests.LEASE,
            "create": flag("Make the group if it is missing", default=True),
        },
    )
    async def post(self, queue: str, group: str) -> None:
        work_group, as_bson = self.named_group(), BSON in self.request.headers.get("Accept", "")
        if self.exchange.length > len("null"):  # some clients cannot post less than `{}`
            raise Invalid("body: take has none; give max, wait and lease in the URL")
        if may_create := self.query["create"]:
            await work_group.journal.refresh()  # another server may just have deleted it
        may_be_missing = work_group.state.definition is None or work_group.journal.is_behind
        if may_create and may_be_missing:
            await self.groups.make(self.bus, queue, group, None, requests.default_settings(queue))
        elif may_be_missing:
            await self.change(lambda state: None)
        take = self._take = Take(
            self.query["max"], round(self.query["lease"] * 1000), self.site.clock.now() + self.query["wait"]
        )
        if self.stopped:
            take.answer.cancel()
        self.begin_following(Reader(self.site.clock), BSON if as_bson else LINES)
        work_group.add_take(take)
        with suppress(asyncio.CancelledError):
            await take.answer
        if take.answer.cancelled():
            self.bus.check_work(queue)
            raise self._why_stopped
        hand = take.answer.result()
        if not (hand.jobs or hand.gap):
            return self.set_status(204)
        pieces = await self._encoded(queue, hand, as_bson)
        self.set_header("Content-Length", sum(map(len, pieces)))
        if self.stopped:
            work_group.take_back(hand)
            raise self._why_stopped
        await self.send(pieces)

    @property
    def _why_stopped(self) -> Unavailable:
        return (
            ShuttingDown()
            if self._is_shutting_down
            else Unavailable("the worker has closed its side of the connection")
        )

    def shut_down(self) -> None:
        self._is_shutting_down = True
        self.stop()

    def stop(self) -> None:
        super().stop()
        if self._take is not None:
            self._take.answer.cancel()

    def check_access(self) -> None:
        if not self.caller.grants.may_work(QueueId(self.bus.name, self.path_kwargs["queue"])):
            self.stop()

    async def _encoded(self, queue: str, hand: Hand, as_bson: bool) -> list[bytes]:
        messages = [message for message, _ in hand.jobs]
        await self.bus.prepared(Run(messages, 0, 0), EVERYTHING, as_bson)
        self.site.delivered += len(messages)
        notices = [gap_notice(self.groups.gap(self.bus.name, queue, *hand.gap))] if hand.gap else []
        if as_bson:
            jobs = [as_document(each.bson()[4:-1] + bson.encode({"_attempt": n})[4:-1]) for each, n in hand.jobs]
            return [*map(bson.encode, notices), *jobs]
        jobs = [b'%b,"_attempt":%d}\n' % (each.json()[:-1], attempt) for each, attempt in hand.jobs]
        return [on_one_line(b"".join([*(dump_json(each) + b"\n" for each in notices), *jobs]))]


class Ack(_WithBody):
    """These jobs are done."""

    path = "/{bus}/ack/{queue}/{group}"

    @operation(
        "ack",
        "Says that jobs are done",
        Need.WORK,
        json_answer("How many were unfinished", fields({"acked": whole()})),
        body=_jobs(whole("A job's seq", minimum=0)),
    )
    async def post(self, queue: str, group: str) -> None:
        numbers = requests.parse_numbers(await self.jobs())
        self.send_json({"acked": await self.change(lambda state: state.ack(numbers))})


class Nack(_WithBody):
    """These jobs are to come again."""

    path = "/{bus}/nack/{queue}/{group}"

    @operation(
        "nack",
        "Gives jobs back, to come again",
        Need.WORK,
        json_answer("They will; a stale attempt gets 409", fields({"nacked": whole()})),
        query={"delay": requests.DELAY, "tried": flag("With false, the attempt does not count", default=True)},
        body=_jobs(NACK),
    )
    async def post(self, queue: str, group: str) -> None:
        leases = requests.parse_leases(await self.jobs(), "delay", requests.DELAY, self.query["delay"])
        if self.query["tried"]:
            self.send_json({"nacked": await self.change(lambda state: state.nack(leases, now_ms()))})
        elif any(each.span for each in leases):
            raise Invalid("delay: a job that has not been tried comes again at once")
        else:
            self.send_json({"nacked": await self.change(lambda state: state.nack_untried(leases))})


class Extend(_WithBody):
    """These jobs need more time."""

    path = "/{bus}/extend/{queue}/{group}"

    @operation(
        "extend",
        "Asks for more time",
        Need.WORK,
        json_answer("They have it; a stale attempt gets 409", fields({"extended": whole()})),
        query={"lease": requests.LEASE},
        body=_jobs(EXTENSION),
    )
    async def post(self, queue: str, group: str) -> None:
        leases = requests.parse_leases(await self.jobs(), "lease", requests.LEASE, self.query["lease"])
        self.send_json({"extended": await self.change(lambda state: state.extend(leases, now_ms()))})


class OneGroup(_WithBody):
    """Making, describing and removing a group."""

    path = "/{bus}/groups/{queue}/{group}"

    @operation("makeGroup", "Makes a group", Need.WORK, {200: _GROUP, 201: _GROUP}, body={JSON: GROUP_SETTINGS})
    async def put(self, queue: str, group: str) -> None:
        settings = requests.parse_settings(queue, await self.values(), self.site.settings)
        self.set_status(201 if await self.groups.make(self.bus, queue, group, settings, settings) else 200)
        await self.get(queue, group)

    @operation("getGroup", "Describes a group", Need.WORK, {200: _GROUP}, ignores_unknown=True)
    async def get(self, queue: str, group: str) -> None:
        work_group = self.named_group()
        await self.groups.refresh(self.bus.name, queue)
        definition = await self.change(lambda state: state.definition)
        assert definition is not None
        self.send_json(description(work_group, definition))

    head = get

    @operation("deleteGroup", "Removes a group", Need.WORK, DONE)
    async def delete(self, queue: str, group: str) -> None:
        await self.values()
        await self.change(lambda state: state.define(None, 0))
        self.set_status(204)


class GroupList(Handler):
    """The bus's groups, on the queues that the caller may read or work on."""

    path = "/{bus}/groups"
    groups: Groups

    @operation(
        "listGroups",
        "Describes all the groups",
        Need.BUS_GRANT,
        json_answer("The groups", fields({"groups": array(GROUP)})),
    )
    async def get(self) -> None:
        listed = []
        async for group in paced(await self.groups.of_bus(self.bus.name)):
            if definition := group.state.definition:
                id = QueueId(self.bus.name, definition.queue)
                if self.caller.grants.may_read(id) or self.caller.grants.may_work(id):
                    listed.append(description(group, definition))
        self.send_json({"groups": sorted(listed, key=lambda each: (each["queue"], each["group"]))})

    head = get
