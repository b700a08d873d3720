"""Whatever comes in is refused with one line, or accepted and deliverable."""

import json
from contextlib import suppress
from unittest.mock import patch
from urllib.parse import quote

import bson
from hypothesis import given, settings
from hypothesis import strategies as st

from busserver.core.errors import Invalid
from busserver.core.limits import Limits
from busserver.core.messages import bsonio, quick
from busserver.core.messages.bsonio import OPTIONS
from busserver.core.messages.intake import Intake
from busserver.core.times import parse_time
from busserver.interfaces.oneliners.forms import parse_event_id
from busserver.site.options import parse_options
from tests.core.selection.test_filters import CASES
from tests.rig.hmb import at, message

WORDS = [
    "$and",
    "$or",
    "$not",
    "$in",
    "$all",
    "$regex",
    "$options",
    "$elemMatch",
    "$size",
    "$exists",
    "$gt",
    "$ref",
    "$id",
    "a",
    "a.0",
    "data",
    "*",
    "(",
    "\\",
    "\x00",
    ".",
    "T",
    "Q",
    "HEARTBEAT",
]
text = st.sampled_from(WORDS) | st.text(max_size=5) | st.text(st.characters(categories=["Cs"]), max_size=1)
times = st.just(at(0)) | st.from_regex(
    r"[0-9]{4}-[01][0-9]-[0-3][0-9]([T ][0-2][0-9]:[0-6]0:[0-6]0(\.[0-9]{6})?(Z|[-+][0-9:]{2,5})?)?", fullmatch=True
)
junk = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | text | times,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(text, inner, max_size=3),
    max_leaves=6,
)
envelopes = st.fixed_dictionaries(
    {"type": st.just("T"), "queue": st.just("Q"), "data": junk},
    optional={"topic": text, "starttime": times, "endtime": times},
).flatmap(
    lambda good: (
        st.just(good)
        | st.dictionaries(st.sampled_from([*good, "seq", "sender", "x", "_x"]), junk, max_size=1).map(good.__or__)
    )
)
OPTION_NAMES = [
    "seq",
    "endseq",
    "topics",
    "starttime",
    "endtime",
    "filter",
    "qlen",
    "oowait",
    "keep",
    "since",
    "last",
    "state_until",
]
options = st.dictionaries(st.sampled_from(OPTION_NAMES), junk, max_size=2)

RICH = bson.encode(
    message(
        [bson.Code("c", {"a": 1}), bson.Regex("a", "i"), b"b", {"d": bson.DatetimeMS(5), "t": True}], starttime=at(0)
    )
)


@st.composite
def damaged(draw, body):
    body = bytearray(body)
    for _ in range(draw(st.integers(1, 3))):
        body[draw(st.integers(0, len(body) - 1))] = draw(st.integers(0, 20) | st.integers(0, 255))
    return bytes(body)


def as_bson(batch):
    with suppress(Exception):
        return b"".join(map(bson.encode, batch))
    return RICH


USUAL = [
    bson.encode({"type": "T", "queue": "Q", **names, **seq, "starttime": at(0), "endtime": at(1), **rest})
    for names, seq, rest in (
        ({"topic": "t"}, {}, {"data": b"binary"}),
        ({"topic": "t"}, {}, {"data": b"binary", "upstream": {"server": "s", "seq": 3}}),
        ({"topic": "ü"}, {"seq": bson.Int64(5)}, {"data": "text"}),
        ({}, {"seq": 5}, {"data": {"a": [1, {"b": 2}]}}),
    )
]


def with_a_field_twice(document, name):
    at = document.index(name) - 1
    element = document[at : at + len(name) + 6 + document[at + len(name) + 2]]
    return (len(document) + len(element)).to_bytes(4, "little") + document[4:at] + element + document[at:]


usual = st.sampled_from(USUAL)
batches = envelopes.map(lambda envelope: [message(0), envelope])
json_bodies = batches.map(lambda batch: json.dumps(batch).encode())
bson_bodies = (
    batches.map(as_bson)
    | damaged(RICH).map(RICH.__add__)
    | st.one_of(
        usual.flatmap(damaged),
        st.builds(lambda document, length: document[:length], usual, st.integers(1, 150)),
        st.builds(with_a_field_twice, usual, st.sampled_from([b"type", b"queue", b"endtime"])),
    ).flatmap(lambda odd: st.sampled_from([USUAL[0] + odd, odd + USUAL[0]]))
)


def outcome(parse, *arguments):
    try:
        return parse(*arguments)
    except Invalid as error:
        assert str(error).isprintable()
        return str(error)


def delivered(drafts):
    if isinstance(drafts, str):
        return drafts
    messages = [draft.numbered(7, 0) for draft in drafts]
    assert all(
        json.loads(each.json())["seq"] == bson.decode(each.bson(), OPTIONS)["seq"] == 7 and b"\n" not in each.json()
        for each in messages
    )
    envelopes = [(each.queue, each.seq, each.tombstone) for each in drafts]
    return envelopes, [
        (each.topic, each.sender, each.start_time, each.end_time, json.loads(each.json())) for each in messages
    ]


@settings(max_examples=2000)
@given(st.tuples(st.just("json_batch"), json_bodies) | st.tuples(st.just("bson_batch"), bson_bodies))
def test_the_quick_check_of_a_batch_agrees_with_the_full_one(case):
    parse = getattr(Intake("me", Limits(max_nesting=4)), case[0])
    by_either = delivered(outcome(parse, case[1]))
    with patch.object(quick, "json_drafts", return_value=None), patch.object(quick, "bson_drafts", return_value=None):
        assert delivered(outcome(parse, case[1])) == by_either


def test_the_usual_messages_take_the_quick_check():
    assert [each.seq for each in quick.bson_drafts(b"".join(USUAL), "me", 4)] == [None, None, 5, 5]
    assert len(quick.json_drafts([message(0, starttime=at(0)), message([1], topic="t")], "me", 4)) == 2


@settings(max_examples=500)
@given(options | st.fixed_dictionaries({"filter": st.dictionaries(text, junk, max_size=2)}))
def test_options_are_refused_or_usable(fields):
    parsed = outcome(parse_options, fields, Limits())
    if not isinstance(parsed, str):
        messages = [
            draft.numbered(0, 0)
            for draft in Intake("me", Limits()).json_batch(json.dumps(CASES["messages"][:8]).encode())
        ]
        assert all(each in messages for each in parsed.selector.select(messages))


@settings(max_examples=300)
@given(junk, st.text("0123456789-~,e@", max_size=8))
def test_times_and_cursors_are_refused_or_canonical(value, event_id):
    time = outcome(parse_time, "t", value)
    assert time.startswith("t: ") or parse_time("t", time) is time
    positions = outcome(parse_event_id, event_id, 1)
    assert (
        isinstance(positions, str)
        or parse_event_id(bytes(positions[0][0]).decode(), 1)[0][0].seq == positions[0][0].seq
    )


def test_a_server_never_fails_and_reads_back_all_that_it_took(bus):
    session = bus.open()

    @settings(max_examples=150)
    @given(json_bodies, bson_bodies, options, st.text(min_size=1, max_size=4))
    def attempt(as_json, as_bson, fields, word):
        word, query = (
            quote(word, safe="").replace(".", "%2E"),
            {name: json.dumps(value).strip('"') for name, value in fields.items()},
        )
        for body in (as_json, as_bson):
            assert bus.post(f"send/{session.sid}", body).status_code in (204, 400)
        assert bus.post("open", json.dumps({"queue": {"Q": fields}})).status_code in (200, 400)
        assert bus.get("sub/Q", params=query | {"keep": "false"}).status_code in (200, 400, 409)
        assert bus.get(f"recv/{session.sid}/{word}/{word}").status_code == 400
        assert bus.get(f"last/{word}/{word}").status_code in (200, 400, 404)

    attempt()
    assert len(bus.read()) == len(bus.read(form="bson")) == bus.info()["count"] > 20
    assert bus.get("last/Q").json().keys() == bus.info()["topics"].keys()


@given(bson_bodies, st.integers(6, 40))
@settings(max_examples=500)
def test_bson_that_is_decoded_in_pieces_is_read_and_refused_as_it_is_at_once(body, size):
    def outcome():
        try:
            drafts = Intake("me", Limits()).bson_batch(body)
            return drafts, repr([bsonio.load_document(draft.body) for draft in drafts])
        except Invalid:
            return None

    at_once = outcome()
    with patch.object(bsonio, "_DECODED_AT_ONCE", size):
        assert outcome() == at_once
