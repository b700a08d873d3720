"""The index's spans, against the records that they were made from. A record here lasts one second."""

from itertools import count

from hypothesis import given
from hypothesis import strategies as st

from busserver.core.times import merged_windows
from busserver.interfaces.fdsn.spans import Series, joined

SECOND = 10**6
starts = st.lists(st.integers(0, 40), max_size=40)


def series_of(seconds):
    series = Series("_BHZ_D", "D", 10.0, [])
    for seq, second in enumerate(seconds):
        series.add(second * SECOND, (second + 1) * SECOND, seq, 512, seq)
    return series


def stretches(seconds):
    have = set(seconds)
    firsts, lasts = (sorted(each for each in have if each + step not in have) for step in (-1, 1))
    return [(first * SECOND, (last + 1) * SECOND) for first, last in zip(firsts, lasts, strict=True)]


@given(starts)
def test_in_any_order_and_with_repeats_the_spans_cover_exactly_what_the_records_do(seconds):
    series = series_of(seconds)
    assert [(each.start, each.end) for each in joined(series.spans, series.tolerance, overlaps=True)] == stretches(
        seconds
    )
    assert sum(each.end - each.start for each in joined(series.spans, series.tolerance)) == len(seconds) * SECOND


def test_a_span_goes_on_past_any_number_of_short_ones_that_overlap_it():
    series, seqs = Series("_BHZ_D", "D", 10.0, []), count()
    for second in range(100):
        series.add(second * SECOND, (second + 1) * SECOND, next(seqs), 512, 0)
        series.add(second * SECOND + 200_000, second * SECOND + 400_000, next(seqs), 512, 0)
    whole, *short = joined(series.spans, series.tolerance)
    assert (whole.start, whole.end, whole.pieces, len(short)) == (0, 100 * SECOND, 1, 100)


@given(starts)
def test_no_joined_span_begins_where_another_ends(seconds):
    spans = joined(series_of(seconds * 10).spans, 0)
    assert not {each.start for each in spans} & {each.end for each in spans}


@given(starts, st.booleans())
def test_each_record_is_among_the_numbers_of_a_span_at_its_time(seconds, is_rough):
    series = series_of(seconds)
    if is_rough:
        series.roughen()
    for seq, second in enumerate(seconds):
        assert any(each.first_seq <= seq <= each.last_seq for each in series.within(second * SECOND, second * SECOND))
    assert sum(each.size for each in series.spans) == 512 * len(seconds)


@given(st.sets(st.integers(0, 60), max_size=40))
def test_rough_spans_are_fewer_and_still_count_every_gap(seconds):
    series = series_of(sorted(seconds))
    series.roughen()
    assert (len(series.spans), sum(each.pieces for each in series.spans)) == (
        (len(stretches(seconds)) + 1) // 2,
        len(stretches(seconds)),
    )


@given(st.lists(st.tuples(st.integers(0, 30), st.integers(0, 5)).map(lambda pair: (pair[0], sum(pair)))))
def test_merged_windows_are_apart_and_hold_the_same_times(windows):
    def times(some):
        return [half for start, end in some for half in range(2 * start, 2 * end + 1)]

    assert times(merged_windows(windows)) == sorted(set(times(windows)))
