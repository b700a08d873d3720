"""Copying from a SeedLink server.

It keeps no file. Each message says, in its field `upstream`, which server it came from and under what number. So a
record and the position after it are stored in one step, and the next run reads the positions back.
"""

import logging
import queue
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

from busserver.client.following import Following
from busserver.client.messages import Received, batches
from busserver.client.protocol import BusError, HttpRequest, Publisher, Retries, encode, get_json
from busserver.client.synchronous import Driver
from busserver.core.errors import Invalid
from busserver.core.retrying import Backoff
from busserver.core.tasks import slices
from busserver.miniseed.records import WAVE, read_record

from .positions import StationPosition
from .upstream import Away, Packet, Upstream

log = logging.getLogger(__name__)

_READ_AHEAD = 2000  # packets
_QUEUES_AT_ONCE = 200


def pull(upstream: Upstream, target: Driver, patience: float, advance: Callable[[int, int], None]) -> int:
    """Returns how many records it has copied."""
    publisher, copied = Publisher(patience), 0
    for packets in _as_they_come(upstream, _positions(upstream, target, patience)):
        for batch in batches(_documents(upstream, packets)):
            numbers, refusal = target.run(publisher.send(batch))
            if refusal:  # the next run goes on from the record that was refused
                raise refusal
            copied += len(numbers)
            advance(0, len(numbers))
    return copied


def _documents(upstream: Upstream, packets: list[Packet]) -> Iterator[bytes]:
    for position, raw in packets:
        try:
            fields = read_record(raw).fields()
        except Invalid as error:
            log.warning("%s: packet %s is left out: %s", position.station, position.seq, error)
        else:
            yield encode(fields | {"upstream": {"server": upstream.name, **position._asdict()}})


def _as_they_come(upstream: Upstream, positions: dict[str, StationPosition]) -> Iterator[list[Packet]]:
    """A thread reads, so that all that arrives while one batch is being stored can go into the next."""
    arrived: queue.Queue[Packet | Exception | None] = queue.Queue(_READ_AHEAD)

    def read() -> None:
        try:
            for packet in _across_connections(upstream, positions):
                arrived.put(packet)
        except Exception as error:
            arrived.put(error)
        arrived.put(None)

    threading.Thread(target=read, daemon=True).start()
    while True:
        items = [arrived.get()]
        with suppress(queue.Empty):
            while len(items) < _READ_AHEAD:
                items.append(arrived.get_nowait())
        yield [each for each in items if isinstance(each, Packet)]
        for each in items:
            if isinstance(each, Exception):
                raise each
            if each is None:
                return


def _across_connections(upstream: Upstream, positions: dict[str, StationPosition]) -> Iterator[Packet]:
    """A wrong address fails at once. A server that has answered is tried again for ever."""
    backoff = Backoff(first=0.1, longest=10)
    while True:
        try:
            for packet in upstream.packets(positions):
                backoff.reset()
                yield packet
            return
        except Away as error:
            if not upstream.has_answered:
                raise BusError(f"{upstream.name}: {error}") from None
            if backoff.failing_since is None:
                log.warning("%s is away, and is being tried again: %s", upstream.name, error)
            time.sleep(backoff.pause(time.monotonic()))


def _positions(upstream: Upstream, target: Driver, patience: float) -> dict[str, StationPosition]:
    """Each station's, from the last message that came from this server.

    That is nearly always its queue's last. If others write there too, it is looked for further and further back, and
    then among the topics' states, which outlive retention.
    """
    target.run(Retries(patience).call(HttpRequest("GET", "../healthz")))  # it waits for a killed run's last batch
    listed = target.run(get_json("info?topics=false", "queue", patience))
    unknown = {
        name: range(each["startseq"] or 0, each["endseq"])
        for name, each in listed.items()
        if name.startswith(WAVE) and upstream.pattern_for(name.removeprefix(WAVE))
    }
    found: dict[str, dict[str, Any]] = {}
    depth = 1
    while searched := {name: numbers[-depth:] for name, numbers in unknown.items() if numbers and name not in found}:
        ranges = {name: {"seq": numbers[0], "endseq": numbers[-1]} for name, numbers in searched.items()}
        found |= _latest_marks(upstream, target, ranges, patience)
        unknown |= {name: unknown[name][:-depth] for name in searched}
        depth *= 16
    found |= _latest_marks(upstream, target, {name: {"last": True} for name in unknown.keys() - found}, patience)
    return {
        mark["station"]: StationPosition(*(mark[name] for name in StationPosition._fields)) for mark in found.values()
    }


def _latest_marks(
    upstream: Upstream, target: Driver, options: dict[str, dict[str, Any]], patience: float
) -> dict[str, dict[str, Any]]:
    """By queue, the field `upstream` of the last message that these options find."""
    marks = {}
    for names in slices(options, _QUEUES_AT_ONCE):
        numbers = {f"upstream.{name}": {"$gte": 0} for name in ("seq", "crc", "select")}
        filter = {"upstream.server": upstream.name, "upstream.station": {"$gt": ""}, **numbers}
        following = Following(names, {"keep": False, "filter": filter}, patience)
        for name in names:
            following.queues[name] |= options[name]
        while not following.ended:
            for item in target.run(following.receive()):
                if isinstance(item, Received):
                    marks[item.fields["queue"]] = item.fields["upstream"]
    return marks
