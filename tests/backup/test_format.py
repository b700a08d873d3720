"""Properties of a backup's bytes, and of the skip."""

import io

import pytest
from hypothesis import given
from hypothesis import strategies as st

from busserver.backup import records
from busserver.backup.blocks import FIRST_LINE, BlockWriter, read_records
from busserver.backup.skipping import Skip
from busserver.core.errors import Invalid
from busserver.core.times import to_ms

RECORDS = [records.Start(1, "busserver", 0), records.BusStart("demo", 0), records.BusStart("ü", 5), records.End()]
DAY = 86_400_000


def blocks():
    writer = BlockWriter()
    return [writer.add(record) or writer.block() for record in RECORDS]


def read(content):
    return list(read_records(io.BytesIO(content).read))


def test_every_cut_and_every_wrong_bit_is_noticed():
    content = FIRST_LINE + b"".join(blocks())
    assert read(content) == RECORDS
    for at, byte in enumerate(content):
        flipped = [content[:at] + bytes([byte ^ 1 << bit]) + content[at + 1 :] for bit in range(8)]
        for wrong in (content[:at], content + content[at:], *flipped):
            with pytest.raises(Invalid):
                read(wrong)


@given(st.lists(st.integers(0, 3)).filter(lambda order: order != [0, 1, 2, 3]))
def test_a_block_that_is_missing_or_out_of_place_is_noticed(order):
    with pytest.raises(Invalid):
        read(FIRST_LINE + b"".join(blocks()[index] for index in order))


@given(st.integers(0, 10**12), st.lists(st.tuples(st.integers(1, 400 * DAY), st.integers(0, 1000)), max_size=5))
def test_a_new_head_is_above_all_that_was_given_out_since_the_backup(saved_head, lives):
    """Each life is so many milliseconds, at so many messages in each, and ends with a restore of the same backup."""
    now = made = to_ms("2026-12-01T00:00:00.000000Z")
    head = saved_head
    for duration, rate in lives:
        now, highest = now + duration, head + duration * rate - 1
        head = Skip(now, made).new_head(saved_head)
        assert head > highest


def test_a_clock_that_is_behind_the_backup_is_refused():
    made = to_ms("2026-12-01T00:00:00.000000Z")
    with pytest.raises(Invalid, match="set the clock, or give --skip"):
        Skip(made - DAY, made)
    assert Skip(made - DAY, made, 10).new_head(5) == 15
