from hypothesis import given
from hypothesis import strategies as st

from busserver.core.messages.message import server_draft
from busserver.core.storage.summary import NEVER_WRITTEN

MINUTE = 60_000


def adding(summary, seq, arrival=0):
    message = server_draft("Q", "T").numbered(seq, arrival)
    return summary.adding([message], 1), message


@given(st.lists(st.tuples(st.integers(-3, 3), st.sampled_from([-90, -1, -0.6, 0, 0.1, 1, 5, 90])), max_size=30))
def test_no_arrival_is_ruled_out_that_is_there_whatever_the_clock_and_the_fills_do(steps):
    summary, messages, now = NEVER_WRITTEN, {}, 10**12
    for ahead, minutes in steps:
        now += int(minutes * MINUTE)
        if (seq := max(0, summary.head + ahead)) not in messages:
            summary, messages[seq] = adding(summary, seq, now)
    for above in messages.values():
        later = [each.arrival for each in messages.values() if each.seq > above.seq]
        assert not later or not summary.has_no_arrival_by(min(later), above)


def test_with_a_right_clock_it_is_ruled_out_after_a_minute():
    summary, message = adding(adding(NEVER_WRITTEN, 0, 5 * MINUTE)[0], 1, 7 * MINUTE)
    assert [summary.has_no_arrival_by(until * MINUTE, message) for until in (5, 6)] == [True, False]


@given(st.lists(st.integers(0, 5), max_size=10), st.integers(0, 40), st.integers(0, 40))
def test_skipped_numbers_are_not_counted(steps, start, stop):
    """A step of 0 is a message, and any other a skip of that length."""
    summary, numbers = NEVER_WRITTEN, []
    for step in steps:
        numbers += [] if step else [summary.head]
        summary = summary.skipping_to(summary.head + step) if step else adding(summary, summary.head)[0]
    stop = min(stop, summary.head)
    assert summary.numbers_between(start, stop) == len([each for each in numbers if start <= each < stop])
    assert [summary.back_from_head(count) for count in range(len(numbers) + 1)] == [summary.head, *reversed(numbers)]
    assert [summary.past_skip(seq) for seq in range(summary.head)] == [
        min(each for each in [*numbers, summary.head] if each >= seq) for seq in range(summary.head)
    ]
