"""JSON that is cut into pieces, here of a few bytes, gives what it gives whole."""

import json
from types import SimpleNamespace
from unittest.mock import patch

import bson
import pytest
from hypothesis import given
from hypothesis import strategies as st

from busserver.core.errors import Invalid
from busserver.core.messages import jsonpieces
from busserver.core.messages.jsonio import dump_json, load_json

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


@pytest.mark.parametrize(
    ("member", "count"),
    [('{"a":' * 12 + "1" + "}" * 12, 4000), ("[1," * 60 + f'"{"x" * 33_000}"' + "]" * 60, 8)],
    ids=["many", "long"],
)
def test_deep_members_are_not_read_again_at_each_level(monkeypatch, member, count):
    text, pattern, offered = f"[{','.join([member] * count)}]".encode(), jsonpieces._whole_members(), []

    def match(text, start, stop):
        offered.append(stop - start)
        return pattern.match(text, start, stop)

    monkeypatch.setattr(jsonpieces, "_whole_members", lambda: SimpleNamespace(match=match))
    assert jsonpieces.load_in_pieces(text) == json.loads(text)
    assert sum(offered) < 6 * len(text)


def test_an_error_in_a_piece_names_no_wrong_place():
    with pytest.raises(Invalid, match=r"out of range$"):
        load_json(b"[" + b"1234567890.1234567890," * 60_000 + b"1e999]")
