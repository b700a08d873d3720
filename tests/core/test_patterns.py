from fnmatch import fnmatchcase

import pytest
from hypothesis import given
from hypothesis import strategies as st

from busserver.core.patterns import Patterns
from busserver.core.reading.options import Options, starting_point
from busserver.core.storage.summary import Summary


@given(st.lists(st.text("ab*?./é!", max_size=4), min_size=1, max_size=3), st.text("ab./é", max_size=4))
def test_patterns_agree_with_shell_wildcards(patterns, name):
    wanted = [each for each in patterns if not each.startswith("!")] or ["*"]
    unwanted = [each[1:] for each in patterns if each.startswith("!")]
    expected = any(fnmatchcase(name, each) for each in wanted) and not any(fnmatchcase(name, each) for each in unwanted)
    assert Patterns(patterns).match(name) == expected


def test_only_the_two_wildcards_are_special():
    assert Patterns(["[a](b)+\\*"]).match("[a](b)+\\z")
    assert not Patterns(["[ab]?"]).match("ax")


@pytest.mark.parametrize(
    ("low_bits", "head", "delta", "start"),
    [
        (5, 2**24 + 10, 0, 2**24 + 5),
        (11, 2**24 + 10, 0, 11),
        (11, 2**24 + 10, 1, 2**24 + 11),
        (50, 10, 0, 3),
        (-2, 10, 0, 9),
    ],
)
def test_a_seedlink_number_is_the_highest_with_its_low_bits(low_bits, head, delta, start):
    assert starting_point(Options(seq=low_bits, seedlink=True), Summary(head, first_seq=3), delta) == start
