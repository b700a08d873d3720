"""Each store, under the core, against a queue that is a dictionary."""

import asyncio
import json
from unittest.mock import patch

import bson
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule, run_state_machine_as_test

from busserver.core.buses import Buses
from busserver.core.hub import Hub
from busserver.core.limits import Limits
from busserver.core.messages.intake import Intake
from busserver.core.names import QueueId
from busserver.core.patterns import Patterns
from busserver.core.reading.options import Options
from busserver.core.reading.reader import Reader
from busserver.core.reading.run import Run
from busserver.core.retention import Keep, Retention
from busserver.core.selection.selector import Selector
from busserver.core.storage.store import Bounds, Read
from busserver.core.trimming import trimmer as trimming
from busserver.core.trimming.trimmer import Trimmer
from busserver.stores import make_store
from busserver.stores.mongodb import maintenance
from busserver.stores.sqlite import writer
from tests.rig import new_name
from tests.rig.hmb import at

numbers = st.integers(0, 12) | st.integers(1020, 1030)
messages = st.fixed_dictionaries(
    {"type": st.sampled_from(["T", "T", "T", "TOMBSTONE"]), "queue": st.just("Q"), "data": st.integers(0, 2)},
    optional={"topic": st.sampled_from("ab"), "seq": numbers, "starttime": st.integers(0, 5).map(at)},
)


class Model:
    def __init__(self):
        self.log, self.latest, self.answers = {}, {}, {}
        self.head = self.floor = self.dropped = self.offset = 0

    def append(self, sent):
        seq, sent = sent.get("seq"), sent | {"sender": "s"}
        if seq is None:
            seq = self.head
        elif seq < max(self.floor, self.head - 100) or seq in self.log:
            for stored_at in (seq, seq + self.offset):
                if self.log.get(stored_at) == sent | {"seq": stored_at}:
                    return stored_at
            if seq < self.floor or seq in self.log:
                seq = self.head
            elif seq + self.offset == self.head or self.is_new_data(sent):
                self.offset, seq = self.head - seq, self.head
        self.log[seq] = stored = sent | {"seq": seq}
        self.head = max(self.head, seq + 1)
        if seq > self.latest.get(sent.get("topic", ""), {"seq": -1})["seq"]:
            self.latest[sent.get("topic", "")] = stored
        return seq

    def is_new_data(self, sent):
        last_time = self.log[self.head - 1].get("starttime")
        return sent["starttime"] > last_time if last_time and "starttime" in sent else sent["seq"] < min(self.log)

    def trim(self, floor):
        self.floor, self.log = floor, {seq: each for seq, each in self.log.items() if seq >= floor}

    def since(self, seq):
        return [each for number, each in sorted(self.log.items()) if number >= seq]

    def states(self):
        return sorted(
            (each for each in self.latest.values() if each["type"] != "TOMBSTONE"), key=lambda each: each["seq"]
        )


class Machine(RuleBasedStateMachine):
    def __init__(self, url):
        super().__init__()
        self.url, self.runner, self.model = url, asyncio.Runner(), Model()
        self.queue = QueueId(new_name(), "Q")
        self.open()

    def open(self):
        self.hub = Hub(make_store(self.url, fsync=False), Limits(buffer=3))
        self.bus = Buses(self.hub).own(self.queue.bus)
        self.runner.run(self.hub.open())
        self.position = self.model.head
        self.live = self.runner.run(self.reader(Options(wait=True)))

    def teardown(self):
        self.runner.run(self.hub.close())
        self.runner.close()

    async def reader(self, options):
        reader = Reader(self.hub.clock)
        reader.add(await self.bus.subscribe(self.queue.name, options))
        return reader

    async def drain(self, reader):
        received = []
        while reader.busy:
            received += [m for d in reader.poll(200) if isinstance(d.content, Run) for m in d.content.messages]
            if reader.busy:
                await reader.wait_until()
        assert [json.loads(each.json()) for each in received] == [bson.decode(each.bson()) for each in received]
        return [each.document() for each in received]

    def read(self, **options):
        async def read():
            return await self.drain(await self.reader(Options(wait=True, keep=False, **options)))

        return self.runner.run(read())

    @rule(
        batches=st.lists(
            st.tuples(st.lists(messages, min_size=1, max_size=3), st.booleans(), st.booleans()), min_size=1, max_size=2
        )
    )
    def publish(self, batches):
        for batch, as_bson, keyed in batches:
            intake, body = Intake("s", Limits()), json.dumps(batch).encode()
            drafts = intake.bson_batch(b"".join(map(bson.encode, batch))) if as_bson else intake.json_batch(body)
            key = bytes([len(self.model.answers)]) * 16 if keyed else None
            first = self.runner.run(self.hub.publisher.publish(self.queue.bus, drafts, key))
            assert first == [self.model.append(each) for each in batch][0]  # noqa: RUF015
            if keyed:
                self.model.answers[key] = (drafts, first)

    @precondition(lambda self: self.model.answers)
    @rule()
    def repeat_every_keyed_request(self):
        for key, (drafts, first) in self.model.answers.items():
            assert self.runner.run(self.hub.publisher.publish(self.queue.bus, drafts, key)) == first

    @rule(size=st.sampled_from([1, 150, 400]))
    def trim(self, size):
        trimmer = Trimmer(
            self.hub.store,
            self.hub.catalog,
            Retention(rules=((Patterns([str(self.queue)]), Keep(size)),)),
            self.hub.clock,
        )
        with patch.object(trimming, "_WRITERS_TURN", -1):
            while self.runner.run(trimmer.trim()) | self.runner.run(trimmer.trim()):
                pass
        floor = self.hub.catalog.queue(self.queue).floor
        assert self.model.floor <= floor <= self.model.head
        if len(self.model.log) * 150 < size:
            assert floor == self.model.floor
        self.model.trim(floor)
        assert len(self.model.log) * 40 <= size

    @precondition(lambda self: self.model.head > self.model.dropped)
    @rule()
    def drop(self):
        self.runner.run(self.hub.drop(self.queue))
        self.model.trim(self.model.head)
        self.model.latest, self.model.dropped = {}, self.model.head

    @rule()
    def do_the_maintenance_now(self):
        with (
            patch.multiple(maintenance, _OWN_DELAY=-1, _OTHERS_DELAY=-1),
            patch.object(writer, "_LONGEST_UNCOMPACTED", -1),
        ):
            while self.runner.run(self.hub.store.maintain()):
                pass

    @rule()
    def reopen(self):
        self.runner.run(self.hub.close())
        self.open()

    @rule()
    def follow(self):
        assert self.runner.run(self.drain(self.live)) == self.model.since(self.position)
        self.position = self.model.head

    @rule(seq=numbers, start=st.integers(0, 5), topic=st.sampled_from("ab"))
    def select(self, seq, start, topic):
        selector = Selector(Patterns(["!" + topic]), bounds=Bounds(at(start), at(start + 2)))
        wanted = [
            m
            for m in self.model.since(seq)
            if at(start) <= m.get("starttime", "") <= at(start + 2) and m.get("topic") != topic
        ]
        assert self.read(seq=seq, selector=selector) == wanted
        later = any(each.get("starttime", "") > at(start) for each in self.model.log.values())
        assert self.runner.run(self.hub.store.starts_after(self.queue, at(start))) == later

    @rule()
    def state(self):
        async def listed():
            return [each.document() async for page in self.bus.states_between("Q") for each in page.messages]

        assert self.read(state=True) == self.runner.run(listed()) == self.model.states()

    @rule()
    def describe(self):
        model, summary = self.model, self.hub.summaries(self.queue.bus).get("Q")
        assert (summary is not None) == (model.head > model.dropped)
        if summary is None:
            return
        first = min(model.log, default=model.head)
        assert (summary.first_seq, summary.head, summary.count) == (first, model.head, len(model.log))
        assert summary.first_start_time == model.log.get(first, {}).get("starttime", "")
        stored = self.runner.run(self.hub.store.outlines(self.queue.bus, [Read("Q", first, model.head, 10**6)]))
        assert summary.size == sum(each.size for each in stored[0].outlines)
        topics = self.runner.run(self.hub.store.topics(self.queue.bus, ["Q"]))["Q"]
        assert set(topics) == {each.get("topic", "") for each in model.states()}
        counts = self.runner.run(self.hub.store.count_topics(self.queue.bus, {"Q": ["a", "new"]}))
        assert counts == {"Q": len({*topics, "a", "new"})}
        for topic in ("", "a", "b"):
            new = self.runner.run(self.hub.store.with_new_topics(self.queue.bus, {"Q": {topic}}))
            assert new == (set() if topic in topics else {"Q"})
        if not model.floor:
            for topic, times in topics.items():
                own = [m["starttime"] for m in model.log.values() if m.get("topic", "") == topic and "starttime" in m]
                assert times == (min(own, default=""), max(own, default=""))

    @invariant()
    def the_log_is_the_models(self):
        assert self.read(seq=0) == self.model.since(0)


@pytest.mark.parametrize("database", ["sqlite", "mongodb", "replica"], indirect=True)
def test_a_store_behaves_like_the_model(database):
    examples = 120 if database.startswith("sqlite") else 20
    run_state_machine_as_test(
        lambda: Machine(database), settings=settings(max_examples=examples, stateful_step_count=25)
    )
