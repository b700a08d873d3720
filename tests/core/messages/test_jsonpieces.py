"""JSON that is cut into pieces, here of a few bytes, gives what it gives whole."""

import json
from unittest.mock import patch

import bson
from hypothesis import given
from hypothesis import strategies as st

from busserver.core.messages import jsonpieces
from busserver.core.messages.jsonio import dump_json

texts = st.text('a,:"\\[]{}%\nü', max_size=4) | st.just("_id")
values = st.recursive(
    st.none() | st.booleans() | st.integers(-(2**40), 2**40) | st.floats(-9, 9) | texts,
    lambda inner: (
        st.lists(inner, max_size=4) | st.dictionaries(texts, inner, max_size=4) | inner.map(lambda x: [[[x]]])
    ),
)


@given(values, st.integers(1, 60), st.sampled_from([None, 1]))
def test_pieces_give_the_same_value_and_the_same_bson(value, size, indent):
    with patch.object(jsonpieces, "_PIECE", size):
        assert repr(jsonpieces.load_in_pieces(f" {json.dumps(value, indent=indent)} ".encode())) == repr(value)
        assert jsonpieces.bson_in_pieces(dump_json({"data": value})) == bson.encode({"data": value})


def test_of_a_repeated_key_the_last_value_counts():
    with patch.object(jsonpieces, "_PIECE", 8):
        assert jsonpieces.load_in_pieces(b'{"a": [1, 2, 3, 4], "b": { }, "a": 5}') == {"a": 5, "b": {}}
