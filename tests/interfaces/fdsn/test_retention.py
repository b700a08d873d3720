"""What is served and listed once retention has cut spans, however they overlap. A record here lasts ten seconds."""

import random
from collections import Counter

import pytest

from tests.rig.daemon import STEPPED
from tests.rig.fdsn import Centre, joined
from tests.rig.hmb import at
from tests.rig.seedlink import wave


def expiring(start):
    return Centre(start, "--max-age", "100s", program=STEPPED)


def variant(message, number):
    """Other bytes for the same time, so that it is not taken for a repeat."""
    return message | {"data": message["data"][:-2] + number.to_bytes(2)}


def advance_until_left(centre, seconds, count):
    centre.daemon.advance(seconds)
    centre.daemon.advance_until(lambda: centre.bus.info("WAVE_GE_WLF")["count"] == count)


def test_an_old_record_that_is_sent_again_is_not_the_start_of_the_live_span(start):
    centre = expiring(start)
    centre.send(*map(wave, range(10)))
    centre.daemon.advance(60)
    again = variant(wave(2), 1)
    centre.send(wave(10), wave(11), again, wave(12))
    advance_until_left(centre, 45, 4)
    assert centre.spans() == [(at(20), at(29.9)), (at(100), at(129.9))]
    assert centre.select().content == joined([again, *map(wave, (10, 11, 12))])


def test_a_channel_is_served_from_before_the_start_of_the_oldest_message(start):
    centre, north = expiring(start), "GE.WLF..BHN"
    centre.send(wave(0))
    centre.daemon.advance(60)
    centre.send(wave(3, north), *map(wave, range(1, 5)))
    advance_until_left(centre, 45, 5)
    assert centre.select(f"end={at(15)}").content == wave(1)["data"]
    assert centre.select("cha=BHZ&longestonly=true").content == joined(map(wave, range(1, 5)))


def test_a_record_without_length_is_served_from_the_very_end_of_its_span(any_centre):
    last = wave(1) | {"endtime": at(10)}
    any_centre.send(wave(0), last)
    assert any_centre.select(f"start={at(10)}").content == last["data"]


def some_stretches(chance, ends):
    """Each channel goes on, leaves a gap, or has earlier records again. The stretches arrive among each other."""
    stretches = []
    for _ in range(chance.randint(2, 6)):
        code = chance.choice("ZZN")
        first = chance.choice([ends[code], ends[code], ends[code] + 2, *[chance.randint(0, ends[code])] * 3])
        stretch = [(code, index) for index in range(first, first + chance.randint(1, 9))]
        ends[code] = max(ends[code], stretch[-1][1] + 1)
        stretches.append(stretch if chance.random() < 0.9 else stretch[::-1])
    while stretches := list(filter(None, stretches)):
        yield chance.choice(stretches).pop(0)


@pytest.mark.parametrize("seed", range(3))
def test_after_any_mix_of_gaps_overlaps_and_retention_exactly_the_stored_records_are_served_and_listed(launch, seed):
    centre, chance, ends = expiring(launch), random.Random(seed), Counter()
    coming = [each for _ in range(40) for each in some_stretches(chance, ends)]
    coming, before = [(*each, number) for number, each in enumerate(coming)], []

    def as_wave(code, index, number):
        return variant(wave(index, f"GE.WLF..BH{code}"), number)

    def check_records(stored):
        first = chance.choice(stored)[1]
        for low, high in [(0, 10_000), (first, first + chance.randint(0, 3))]:
            served = centre.select(f"start={at(10 * low)}&end={at(10 * high + 5)}").content
            assert served == joined(as_wave(*each) for each in sorted(stored) if low <= each[1] <= high)

    for _ in range(25):
        count = chance.randint(3, 25)
        new, coming = coming[:count], coming[count:]
        centre.send(*(as_wave(*each) for each in new))
        stored, before = before + new, new
        advance_until_left(centre, 0, len(stored))
        check_records(stored)
        listed = [
            (row[3][-1], index)
            for row in centre.rows("query")
            for index in range(max(ends.values()))
            if row[6] <= at(10 * index) <= row[7]
        ]
        assert sorted(listed) == sorted(each[:2] for each in stored)
        check_records(stored)
        centre.daemon.advance(60)
