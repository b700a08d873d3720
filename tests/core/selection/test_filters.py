import json
import math
from datetime import datetime
from pathlib import Path

import bson
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from busserver.core.errors import Invalid
from busserver.core.limits import Limits
from busserver.core.messages.bsonio import OPTIONS
from busserver.core.messages.jsonio import dump_json
from busserver.core.messages.message import Message
from busserver.core.selection.filters import Filter

CASES = json.loads((Path(__file__).parent / "filter-cases.json").read_text())


def matching(source, documents):
    match = Filter(source, Limits()).match
    return [index for index, document in enumerate(documents) if match(document)]


def test_every_recorded_case_has_mongodbs_answer():
    assert len(CASES["cases"]) == 600
    assert [case for case in CASES["cases"] if matching(case["filter"], CASES["messages"]) != case["matches"]] == []


scalars = st.sampled_from([
    None, True, False, 0, 1, 1.0, 2.5, -3, 2**53 + 1, float(2**53), math.nan, math.inf,
    "", "a", "A", "ab", "b\n", "é", "1",
    b"a", datetime(2026, 1, 1), datetime(1960, 1, 1), bson.Decimal128("2.5"), bson.ObjectId("0" * 24), bson.Int64(1),
])  # fmt: skip
keys = st.sampled_from(["a", "b", "0"])
values = st.recursive(
    scalars, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(keys, inner, max_size=2), max_leaves=6
)
paths = st.lists(st.sampled_from(["a", "a", "b", "0", "1"]), min_size=1, max_size=3).map(".".join)
regexes = st.fixed_dictionaries(
    {"$regex": st.sampled_from(["a", "^a$", "b$", "^b", "a b", "[$a]", r"\$|É", "^.$", "b.", "a # and\nb"])},
    optional={"$options": st.sampled_from(["i", "m", "s", "x", "ix"])},
)


def one(names, operands):
    return st.tuples(st.sampled_from(names), operands).map(lambda pair: dict([pair]))


operators = st.deferred(
    lambda: (
        one(["$eq", "$ne", "$gt", "$gte", "$lt", "$lte"], scalars | values)
        | one(["$in", "$nin", "$all"], st.lists(scalars | values, max_size=2))
        | one(["$exists"], st.sampled_from([True, False, 0, 1, None]))
        | one(["$size"], st.integers(0, 2))
        | regexes
        | one(["$not"], operators)
        | one(["$elemMatch"], operators | filters)
        | one(["$all"], st.lists(one(["$elemMatch"], operators), min_size=1, max_size=2))
        | st.tuples(one(["$gt", "$ne"], scalars), one(["$lte"], scalars)).map(lambda pair: pair[0] | pair[1])
    )
)
filters = st.deferred(
    lambda: (
        st.dictionaries(paths, operators | values, min_size=1, max_size=1)
        | st.dictionaries(paths, operators, max_size=2)
        | one(["$and", "$or", "$nor"], st.lists(filters, min_size=1, max_size=2))
    )
)


def test_generated_filters_have_the_real_mongodbs_answer(mongod):
    documents = []

    @settings(max_examples=400)
    @given(st.fixed_dictionaries({"a": values}, optional={"b": values}))
    def collect(document):
        documents.append(bson.decode(bson.encode({"_id": len(documents), **document}), OPTIONS))

    collect()
    collection = mongod.client.filters.documents
    collection.insert_many(documents)

    @settings(max_examples=800)
    @given(filters)
    def agree(source):
        theirs = {document["_id"] for document in collection.find(source, {"_id": 1})}
        ours = set(matching(bson.decode(bson.encode(source), OPTIONS), documents))
        assert [documents[index] for index in sorted(ours ^ theirs)][:3] == []

    agree()


def as_message(seq, document):
    return Message(seq, False, dump_json(document), "", "", "", "", 0, False)


def selects_what_it_matches(source, messages):
    filter = Filter(source, Limits())
    return filter.select(messages) == [each for each in messages if filter.match(each.document())]


@settings(max_examples=500)
@given(filters, st.lists(st.dictionaries(keys, values, min_size=1), min_size=1, max_size=5))
def test_decoding_only_what_a_filter_looks_at_changes_no_answer(source, documents):
    source = bson.decode(bson.encode(source), OPTIONS)
    assert selects_what_it_matches(source, [as_message(*each) for each in enumerate(documents)])


def test_that_holds_for_the_recorded_cases_and_for_odd_keys():
    messages = [as_message(*each) for each in enumerate(CASES["messages"])]
    assert [case for case in CASES["cases"] if not selects_what_it_matches(case["filter"], messages)] == []
    for key in ("", "tür", "温度", 'a"b', "a\nb", "__class__", "a b"):
        assert Filter(json.loads(json.dumps({f"data.{key}": 1})), Limits()).select([as_message(0, {"data": {key: 1}})])


def test_not_is_allowed_at_the_top_level():
    assert matching({"$not": {"a": 1}}, [{"a": 1}, {"a": 2}, {}]) == [1, 2]


def test_a_bson_regular_expression_is_a_condition():
    assert matching({"a": {"$in": [bson.Regex("^x", "i"), 1]}}, [{"a": "Xy"}, {"a": "yx"}, {"a": 1}]) == [0, 2]


def test_a_catastrophic_regular_expression_finishes():
    assert matching({"a": {"$regex": "(a+)+$"}}, [{"a": "a" * 100_000 + "!"}]) == []


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ({"$where": "1"}, "$where"),
        ({"a": {"$type": 2}}, "$type"),
        ({"a": {"$_init__": 2}}, "$_init__"),
        ({"$match": {}}, "$match"),
        ({"a": {"$in": 1}}, "$in takes an array"),
        ({"$or": []}, "$or takes an array"),
        ({"a": {"$regex": "(?<=a)b"}}, "RE2"),
        ({"a": {"$regex": "a", "$options": "z"}}, "$options"),
        ({"a": {"$size": -1}}, "$size"),
        ({"a": {"$gt": 1, "b": 2}}, "'b'"),
        ({"a": 2**64}, "64 bits"),
        ({"$or": [{"a": n} for n in range(300)]}, "max_filter_terms"),
        ({"a": {"$in": list(range(20_000))}}, "max_filter_size"),
        ([], "expected an object"),
    ],
)
def test_a_bad_filter_is_refused_by_name(source, cause):
    with pytest.raises(Invalid) as refusal:
        Filter(source, Limits())
    assert cause in str(refusal.value)
