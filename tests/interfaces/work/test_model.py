"""Random requests against the real server, beside a model that keeps every job's fate in a list."""

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule, run_state_machine_as_test

from tests.rig import eventually
from tests.rig.hmb import message
from tests.rig.work import Group

LONG = 3600
numbers = st.integers(0, 12)


class Model(RuleBasedStateMachine):
    daemon = None

    @initialize(ordered=st.booleans(), attempts=st.integers(1, 3))
    def make(self, ordered, attempts):
        self.bus, self.ordered, self.attempts = self.daemon.bus(), ordered, attempts
        self.group = Group(self.bus).make(ordered=ordered, attempts=attempts, topics=["*", "!x"])
        self.topics, self.fates, self.tries = [], [], []

    def with_fate(self, *fates):
        return [seq for seq, fate in enumerate(self.fates) if fate in fates]

    @rule(topics=st.text("abcx", min_size=1, max_size=6))
    def publish(self, topics):
        self.bus.send(*(message(topic=topic) for topic in topics))
        self.topics += topics
        self.fates += ["skipped" if topic == "x" else "new" for topic in topics]
        self.tries += [0] * len(topics)

    @rule(most=st.integers(1, 4))
    def take(self, most):
        unfinished = self.with_fate("new", "out", "back", "later")
        first = {self.topics[seq]: seq for seq in reversed(unfinished)}
        free = [
            seq for seq in self.with_fate("back") + self.with_fate("new") if not self.ordered or seq in first.values()
        ]
        assert self.group.take(max=most, lease=LONG) == [(seq, self.tries[seq] + 1) for seq in free[:most]]
        for seq in free[:most]:
            self.fates[seq], self.tries[seq] = "out", self.tries[seq] + 1

    @rule(index=numbers)
    def ack(self, index):
        if given := self.with_fate("out", "back", "later", "done", "dead"):
            seq = given[index % len(given)]
            is_open = self.fates[seq] not in ("done", "dead")
            assert self.group.ack(seq) == is_open
            self.fates[seq] = "done" if is_open else self.fates[seq]

    @rule(index=numbers, delay=st.sampled_from([0, 0, 0, LONG]))
    def nack(self, index, delay):
        if out := self.with_fate("out"):
            seq = out[index % len(out)]
            assert [self.group.nack(seq, self.tries[seq] + n, delay=delay) for n in (1, 0)] == [409, 200]
            self.fates[seq] = "dead" if self.tries[seq] == self.attempts else "later" if delay else "back"
            if self.fates[seq] == "dead":  # it is too late for a nack once it has been moved
                eventually(lambda: self.group.nack(seq, self.tries[seq]) == 409)

    @invariant()
    def the_figures_agree(self):
        expected = [len(self.with_fate(fate)) for fate in ("out", "done", "dead")]
        assert self.group.figures("leases", "done", "dead", "lost") == [*expected, 0]

    def teardown(self):
        if hasattr(self, "group"):
            letters = self.bus.read("Q.dead") if self.bus.info("Q.dead") else []
            assert sorted(each["origin"]["seq"] for each in letters) == self.with_fate("dead")
            self.bus.request("DELETE", "groups/Q/g")


@pytest.mark.parametrize("store", ["sqlite", "replica"])
def test_a_group_does_what_its_model_does(services, store):
    Model.daemon = services(f"daemon-{store}")
    run_state_machine_as_test(
        Model, settings=settings(max_examples=25 if store == "sqlite" else 8, stateful_step_count=40)
    )
