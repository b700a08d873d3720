import json
from unittest.mock import patch

import pytest
from hypothesis import given
from hypothesis import strategies as st

from busserver.core.errors import TooLarge
from busserver.core.messages import census

texts = st.text('\\"[]{},:\n é', max_size=6)
values = st.recursive(
    st.none() | st.integers() | texts, lambda inner: st.lists(inner) | st.dictionaries(texts, inner), max_leaves=12
)


def containers(value):
    if not isinstance(value, dict | list):
        return 0
    return 1 + sum(map(containers, value.values() if isinstance(value, dict) else value))


@given(values, st.integers(1, 9))
def test_containers_are_counted_exactly_whatever_the_strings_hold_and_wherever_the_slices_end(value, size):
    text, count = json.dumps([value], ensure_ascii=False).encode(), containers([value])
    with patch.object(census, "_SLICE", size):
        census.check_containers(text, count)
        with pytest.raises(TooLarge):
            census.check_containers(text, count - 1)


@given(st.lists(values), st.sampled_from([None, 0, 2]), st.sampled_from(["\n", "\r\n", "\n\n", " \n\ufeff"]))
def test_lines_are_never_counted_too_high_and_plain_ones_are_counted(lines, indent, end):
    text = "".join(json.dumps(each, indent=indent) + "\n" for each in lines).replace("\n", end).encode()
    assert census.fewest_lines(text) <= len(lines)
    assert census.fewest_lines("\n".join(map(json.dumps, lines)).encode()) == max(0, len(lines) - 1)
