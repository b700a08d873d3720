"""The rules of the order of arrival, without a server."""

from itertools import accumulate

from hypothesis import given
from hypothesis import strategies as st

from busserver.core.limits import MAX_SEQ
from busserver.core.messages.message import Message
from busserver.core.storage.summary import SMALL_SETBACK_MS, Summary
from busserver.interfaces.seedlink.merged.seeking import Search
from busserver.interfaces.seedlink.merged.stamps import is_stamp, split_stamp, stamps_of

NOW = 1_800_000_000_000
arrivals = st.lists(st.integers(NOW - 5, NOW + 5) | st.sampled_from([0, 2 * NOW]), max_size=30)


def message(seq, arrival):
    return Message(seq, True, b"", "", "", "", "", arrival, False)


@given(arrivals, st.integers(0, 30))
def test_stamps_rise_whatever_the_clocks_do_and_however_the_runs_are_cut(times, cut):
    messages = list(map(message, range(30), times))
    stamps = stamps_of(messages, 0, NOW)
    assert stamps == sorted(set(stamps))
    assert all(is_stamp(each) and MAX_SEQ + 1 < each < 2**63 - 1 for each in stamps)
    front = stamps_of(messages[:cut], 0, NOW)
    assert front + stamps_of(messages[cut:], front[-1] if front else 0, NOW) == stamps


@given(arrivals)
def test_a_stamp_never_leads_beyond_its_own_message(times):
    for seq, stamp in enumerate(stamps_of(list(map(message, range(30), times)), 0, NOW)):
        arrival, count = split_stamp(stamp)
        first = next(index for index, each in enumerate(times) if each >= arrival)
        assert first + count <= seq and arrival <= NOW + SMALL_SETBACK_MS


@given(st.lists(st.tuples(st.sampled_from([1, 1, 1, 2, 900]), st.integers(0, 2)), max_size=60), st.data())
def test_the_search_finds_the_first_arrival_among_holes_and_past_a_skip(steps, data):
    numbers = list(accumulate(step for step, _ in steps))
    skip_at = data.draw(st.sampled_from([0, *numbers])) + 1
    numbers = [seq + 10**14 * (seq >= skip_at) for seq in numbers]
    messages = list(map(message, numbers, accumulate(delay for _, delay in steps)))
    head, since = max([skip_at + 10**14, *[seq + 1 for seq in numbers]]), data.draw(st.integers(0, 70))
    search, rounds = Search(Summary(head, skips=((skip_at, skip_at + 10**14),)), 0, head), 0
    while looked_at := search.next_range():
        search.narrow(next((each for each in messages if each.seq in looked_at), None), since)
        rounds += 1
    assert [each for each in messages if each.seq >= search.low] == [each for each in messages if each.arrival >= since]
    assert rounds <= 24
