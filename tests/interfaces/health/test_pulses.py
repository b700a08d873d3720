import random
from itertools import accumulate

from hypothesis import given
from hypothesis import strategies as st

from busserver.interfaces.health.pulses import Pulse

paces = st.integers(500, 3_600_000)


def after(pauses, pulse=None):
    pulse = pulse or Pulse()
    for arrival in accumulate(pauses, initial=pulse.arrival or 10**12):
        pulse.beat(arrival)
    return pulse


def steadily(pace, periods):
    return [pace] * (periods * (60_000 // pace + 1))


@given(paces, st.lists(st.tuples(st.integers(1, 10**10), st.integers(3, 6)), max_size=6))
def test_outages_of_any_length_leave_the_pace_as_it_was(pace, outages):
    pulse = after(steadily(pace, 6))
    for length, periods in outages:
        for pauses in ([pace + length], steadily(pace, periods)):
            after(pauses, pulse)
            assert (pulse.pace, pulse.is_steady) == (pace, True)


@given(paces, paces)
def test_a_new_habit_becomes_the_pace(old, new):
    pulse = after(steadily(old, 9) + steadily(new, 10))
    assert (pulse.pace, pulse.is_steady) == (new, True)


@given(st.integers(60_000, 10**8), st.lists(st.integers(0, 200), max_size=20))
def test_the_pauses_within_a_batch_do_not_count(pace, within):
    assert after([*within, pace] * 5).pace == pace


def test_messages_at_random_mostly_have_no_steady_pace_and_jitter_does_no_harm():
    dice = random.Random(1)
    at_random = [after([int(dice.expovariate(1 / 3_600_000)) for _ in range(20)]).is_steady for _ in range(200)]
    jittery = [after([dice.randint(200_000, 400_000) for _ in range(20)]).is_steady for _ in range(200)]
    assert sum(at_random) < 70 and all(jittery)


def test_a_clock_that_is_put_back_is_followed():
    pulse = after(steadily(5000, 6))
    pulse.beat(earlier := pulse.arrival - 10**9)
    assert (pulse.arrival, after(steadily(5000, 6), pulse).pace) == (earlier, 5000)
