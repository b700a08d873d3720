"""The bus's side of a relay from SeedLink. The log PULLED has each station's position, as a topic's state."""

import hashlib
from collections.abc import AsyncIterator, Iterable
from functools import lru_cache

import msgspec

from busserver.core.bus import Bus
from busserver.core.buses import OwnBus
from busserver.core.errors import Invalid
from busserver.core.grants import refusal
from busserver.core.messages.message import Draft, Message, server_draft
from busserver.core.names import NOT_IN_A_QUEUE, PULLED, REMEMBERED_NAMES, QueueId, escaped
from busserver.core.patterns import Patterns
from busserver.core.tasks import paced
from busserver.miniseed.records import WAVE

from .requests import Answer, Positions, Pull, StationPosition, Topics


@lru_cache(REMEMBERED_NAMES)
def queue_of(station: str) -> str:
    return f"{WAVE}{escaped(station, NOT_IN_A_QUEUE)}"


def position_in(fields: dict[str, object], server: str) -> StationPosition | None:
    """From a message's own field `upstream`. That is all that busserver 1.1 has stored."""
    upstream = fields.get("upstream")
    if not isinstance(upstream, dict) or upstream.get("server") != server:
        return None
    plain = {name: int(value) if isinstance(value, int) else value for name, value in upstream.items()}
    try:
        return msgspec.convert(plain | {"time": fields.get("starttime", "")}, StationPosition)
    except msgspec.ValidationError:
        return None


def latest_of_each(positions: Iterable[StationPosition]) -> list[StationPosition]:
    """In order of number, which on a server with one ring is the order in which they were copied."""
    in_order = sorted(positions, key=lambda each: each.seq)
    return sorted({each.station: each for each in in_order}.values(), key=lambda each: each.seq)


def _prefix(server: str) -> str:
    """Of its topics. The one that is only this says that its positions are kept here."""
    return hashlib.sha256(server.encode()).hexdigest()[:16]


def _as_draft(prefix: str, position: StationPosition) -> Draft:
    return server_draft(PULLED, "POSITION", f"{prefix} {position.streams} {queue_of(position.station)}", position)


async def positions(bus: Bus, own: OwnBus, request: Positions) -> Answer:
    if not bus.caller.grants.writes_in(bus.name):
        raise refusal(bus.caller, "write to this bus")
    prefix, is_selected = _prefix(request.server), Patterns(request.stations, bus.limits.max_regex_size).match

    def is_wanted(station: str) -> bool:
        return is_selected(station) and bus.caller.grants.may_write(QueueId(bus.name, queue_of(station)))

    if await own.state(PULLED, prefix) is None:
        stations = [name for name in await own.queues() if name.startswith(WAVE) and is_wanted(name.removeprefix(WAVE))]
        marked = [
            position_in(each.document(), request.server) for name in stations async for each in _states(own, name)
        ]
        adopted = [_as_draft(prefix, each) for each in latest_of_each(filter(None, marked))]
        await own.publish([*adopted, server_draft(PULLED, "BEGIN", prefix)])
    answer = Answer()
    async for message in _states(own, PULLED):
        if message.topic.startswith(prefix + " "):
            position = msgspec.json.decode(message.json(), type=_Stored).data
            if is_wanted(position.station):
                answer.positions.append(position)
                if (queue := own.queue(queue_of(position.station)).summary).floor > queue.dropped:
                    answer.expired[position.station] = queue.first_start_time if queue.count else queue.last_end_time
    return answer


class _Stored(msgspec.Struct):
    """A message of the log."""

    data: StationPosition


async def _states(own: OwnBus, queue: str) -> AsyncIterator[Message]:
    async for page in own.states_between(queue):
        async for message in paced(page.messages):
            yield message


async def topics(bus: Bus, own: OwnBus, request: Topics) -> Answer:
    stations, answer = {queue_of(station): station for station in request.stations}, Answer()
    for queue in stations:
        bus.check_write(queue)
    async for some in own.topics(stations):
        answer.topics |= {stations[queue]: set(times) for queue, times in some.items()}
    return answer


async def store(bus: Bus, own: OwnBus, request: Pull, drafts: list[Draft]) -> Answer:
    for queue in {*[draft.queue for draft in drafts], *[queue_of(each.station) for each in request.positions]}:
        bus.check_write(queue)
    if any(draft.seq is not None for draft in drafts):
        raise Invalid("a record from SeedLink has no number of its own")
    prefix = _prefix(request.server)
    if not (both := [*drafts, *[_as_draft(prefix, each) for each in request.positions]]):
        return Answer()
    repeats = (await own.copy(both)).repeats
    return Answer(stored=len(drafts) - repeats, repeats=repeats)
