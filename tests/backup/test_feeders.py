"""A feeder that gives its own numbers, and does not know that they have been skipped."""

from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from busserver.core.messages.message import server_draft
from busserver.core.storage.numbering import Numbering, wanted_numbers
from busserver.core.storage.summary import NEVER_WRITTEN

NEAR = 100


class Queue:
    """As a store uses `Numbering`, with a commit for each message."""

    def __init__(self):
        self.summary, self.messages = NEVER_WRITTEN, {}

    def send(self, number):
        draft = replace(server_draft("Q", "T", "", number), seq=number)
        taken = [self.messages[seq] for seq in wanted_numbers([draft], self.summary) if seq in self.messages]
        numbering = Numbering(self.summary, 0, taken)
        seq, placed, _ = numbering.place_all([draft])
        if placed:
            self.summary = replace(self.summary.adding(placed, 1), offset=numbering.offset)
            assert self.messages.setdefault(seq, placed[0]) is placed[0]
        return seq


@given(
    skip=st.sampled_from([50, 300, 10**13]),
    lost=st.integers(0, 40),
    steps=st.lists(st.sampled_from([1, 1, 2, 7, 90, 400]), min_size=1, max_size=40),
    data=st.data(),
)
def test_each_message_is_stored_once_and_a_new_one_ahead_of_every_reader(skip, lost, steps, data):
    queue, number = Queue(), 4 + lost
    stored = {each: queue.send(each) for each in range(5)}
    queue.summary = queue.summary.skipping_to(5 + skip)
    for step in steps:
        number, head = number + step, queue.summary.head
        stored[number] = queue.send(number)
        assert stored[number] >= head
        again = data.draw(st.integers(max(0, number - NEAR), number))  # a retry, or one that is late
        seq = queue.send(again)
        assert stored.setdefault(again, seq) == seq
    assert len(queue.messages) == len(stored)
    assert all(queue.summary.past_skip(seq) == seq for seq in queue.messages)
