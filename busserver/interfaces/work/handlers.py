"""The routes of work groups. Each checks the grant `work` before anything else."""

import asyncio
from collections.abc import Callable
from typing import Any, TypeVar

import bson

from busserver.core.errors import Invalid, ShuttingDown, TooLarge
from busserver.core.limits import KB
from busserver.core.messages.bsonio import as_document
from busserver.core.messages.jsonio import dump_json
from busserver.core.messages.message import Gap
from busserver.core.names import QueueId
from busserver.core.reading.reader import Reader
from busserver.core.reading.run import Run
from busserver.core.selection.selector import EVERYTHING
from busserver.core.tasks import paced
from busserver.core.times import now_ms
from busserver.site.options import from_query, integer, parse_boolean
from busserver.web.following import Following, gap_notice, on_one_line
from busserver.web.handler import BSON, Handler, Need
from busserver.web.upload import Upload

from . import requests
from .dealing import Hand
from .group import Group, Take, no_such_group
from .groups import Groups, description
from .state import State

T = TypeVar("T")

_LARGEST_BODY = 256 * KB


class _OfOneGroup(Handler):
    needs = Need.BUS_GRANT
    groups: Groups

    def admitted(self) -> None:
        self.bus.check_work(self.path_kwargs["queue"])
        requests.check_names(self.path_kwargs["queue"], self.path_kwargs["name"])

    def group(self) -> Group:
        return self.groups.get(self.bus.name, self.path_kwargs["queue"], self.path_kwargs["name"])

    async def change(self, change: Callable[[State], T]) -> T:
        def if_it_exists(state: State) -> T:
            if state.definition is None:
                raise no_such_group()
            return change(state)

        return await self.group().change(if_it_exists)


class _WithBody(_OfOneGroup, Upload):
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

    interface = "work"
    moves_a_position = True
    _take: Take | None = None

    async def post(self, queue: str, name: str) -> None:
        parameters = self.parameters("max", "wait", "lease", "create")
        most = integer(from_query(parameters), "max", 1, requests.MOST_JOBS) or 1
        wait = requests.milliseconds("wait", parameters.get("wait", requests.WAIT), requests.LONGEST_WAIT)
        span = requests.milliseconds("lease", parameters.get("lease", requests.LEASE), requests.LONGEST_LEASE)
        group, as_bson = self.group(), BSON in self.request.headers.get("Accept", "")
        if self.exchange.length > len("null"):  # some clients cannot post less than `{}`
            raise Invalid("body: take has none; give max, wait and lease in the URL")
        if may_create := parse_boolean("create", parameters.get("create", "true")):
            await group.journal.refresh()  # another server may just have deleted it
        may_be_missing = group.state.definition is None or group.journal.is_behind
        if may_create and may_be_missing:
            await self.groups.make(self.bus, queue, name, None, requests.default_settings(queue))
        elif may_be_missing:
            await self.change(lambda state: None)
        take = self._take = Take(most, span, self.site.clock.now() + wait / 1000)
        if self.stopped:
            take.answer.cancel()
        self.begin_following(Reader(self.site.clock), BSON if as_bson else "application/x-ndjson")
        group.add_take(take)
        await asyncio.wait([take.answer])
        if take.answer.cancelled():
            self.bus.check_work(queue)
            raise ShuttingDown()
        hand = take.answer.result()
        if not (hand.jobs or hand.gap):
            return self.set_status(204)
        pieces = await self._encoded(queue, hand, as_bson)
        self.set_header("Content-Length", sum(map(len, pieces)))
        if self.stopped:
            group.take_back(hand)
            raise ShuttingDown()
        await self.send(pieces)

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
        notices = [gap_notice(Gap(queue, *hand.gap))] if hand.gap else []
        if as_bson:
            jobs = [as_document(each.bson()[4:-1] + bson.encode({"_attempt": n})[4:-1]) for each, n in hand.jobs]
            return [*map(bson.encode, notices), *jobs]
        jobs = [b'%b,"_attempt":%d}\n' % (each.json()[:-1], attempt) for each, attempt in hand.jobs]
        return [on_one_line(b"".join([*(dump_json(each) + b"\n" for each in notices), *jobs]))]


class Ack(_WithBody):
    """These jobs are done."""

    async def post(self, queue: str, name: str) -> None:
        self.parameters()
        numbers = requests.parse_numbers(await self.jobs())
        self.send_json({"acked": await self.change(lambda state: state.ack(numbers))})


class Nack(_WithBody):
    """These jobs are to come again."""

    async def post(self, queue: str, name: str) -> None:
        parameters = self.parameters("delay", "tried")
        leases = requests.parse_leases(await self.jobs(), "delay", parameters, 0)
        if parse_boolean("tried", parameters.get("tried", "true")):
            self.send_json({"nacked": await self.change(lambda state: state.nack(leases, now_ms()))})
        elif any(each.span for each in leases):
            raise Invalid("delay: a job that has not been tried comes again at once")
        else:
            self.send_json({"nacked": await self.change(lambda state: state.nack_untried(leases))})


class Extend(_WithBody):
    """These jobs need more time."""

    async def post(self, queue: str, name: str) -> None:
        leases = requests.parse_leases(await self.jobs(), "lease", self.parameters("lease"), requests.LEASE)
        self.send_json({"extended": await self.change(lambda state: state.extend(leases, now_ms()))})


class OneGroup(_WithBody):
    """Making, describing and removing a group."""

    async def put(self, queue: str, name: str) -> None:
        self.parameters()
        settings = requests.parse_settings(queue, await self.values(), self.site.settings)
        self.set_status(201 if await self.groups.make(self.bus, queue, name, settings, settings) else 200)
        await self.get(queue, name)

    async def get(self, queue: str, name: str) -> None:
        group = self.group()
        await self.groups.refresh(self.bus.name, queue)
        definition = await self.change(lambda state: state.definition)
        assert definition is not None
        self.send_json(description(group, definition))

    head = get

    async def delete(self, queue: str, name: str) -> None:
        self.parameters()
        await self.values()
        await self.change(lambda state: state.define(None, 0))
        self.set_status(204)


class GroupList(Handler):
    """The bus's groups, on the queues that the caller may read or work on."""

    needs = Need.BUS_GRANT
    groups: Groups

    async def get(self) -> None:
        self.parameters()
        listed = []
        async for group in paced(await self.groups.of_bus(self.bus.name)):
            if definition := group.state.definition:
                id = QueueId(self.bus.name, definition.queue)
                if self.caller.grants.may_read(id) or self.caller.grants.may_work(id):
                    listed.append(description(group, definition))
        self.send_json({"groups": sorted(listed, key=lambda each: (each["queue"], each["group"]))})

    head = get
