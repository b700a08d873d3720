"""RQL and ancestry."""

import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from urllib.parse import quote, quote_plus

import pytest
from hypothesis import given
from hypothesis import strategies as st
from websockets.exceptions import ConnectionClosedError

from busserver.core.errors import Invalid, Unsupported
from busserver.core.limits import Limits
from busserver.interfaces.nmos.query.rql import Rql
from tests.rig.hmb import message
from tests.rig.nmos import Nmos, family
from tests.rig.users import bearer, user

SOURCE = {"channels": [{}, {}], "grain_rate": {"numerator": 25}}
FLOW = {
    "label": "Cam (1), left",
    "description": "12",
    "version": "10:5",
    "format": "urn:x-nmos:format:video",
    "tags": {"urn:x-nmos:tag:grouphint/v1.0": ["a", "b"]},
    "frame_width": 1920,
    "source_id": "s",
    "sample_rate": {"numerator": 60, "denominator": 2},
    "subscription": {"active": True, "sender_id": None},
    "components": [
        {"name": name, "width": width, "height": 1080, "bit_depth": 10}
        for name, width in (("Y", 1920), ("Cb", 960), ("Cr", 960))
    ],
}


def matches(text, resource=FLOW):
    return Rql(text, "flows", lambda queue, id: SOURCE if (queue, id) == ("sources", "s") else None, Limits()).test(
        resource
    )


@pytest.mark.parametrize(
    "true, false",
    [
        ("eq(label,Cam%20%281%29%2C%20left)", "eq(label,Cam)"),
        ("eq(format,urn:x-nmos:format:video)", "ne(format,urn%3Ax-nmos%3Aformat%3Avideo)"),
        ("eq(description,string:12)", "eq(description,12)"),
        (" and( ge(frame_width, 1920), lt(frame_width,1.93e3) ) ", "gt(frame_width,number:1920)"),
        ("in(tags.urn:x-nmos:tag:grouphint/v1.0,(b,c))", "out(tags.urn:x-nmos:tag:grouphint/v1.0,(b,c))"),
        ("out(label,())", "in(label,())"),
        ("eq(subscription.active,true)", "eq(subscription.active,string:true)"),
        ("in(interlace_mode,(progressive,null))", "not(eq(subscription.sender_id,null))"),
        ("gt(version,version:9:7)", "gt(version,string:9:7)"),
        # As nmos-js writes them.
        ("or(null,rel(source_id,null))", "rel(device_id,null)"),
        ("matches(label,string:cam,i)", "matches(label,string:cam)"),
        ("eq(sample_rate,rational:30%2F1)", "le(sample_rate,rational:30000%2F1001)"),
        ("in(components,(sampling:RGB,sampling:YCbCr-4%3A2%3A2))", "in(components,(sampling:YCbCr-4%3A4%3A4))"),
        ("not(sub(components,not(in(bit_depth,(10)))))", "sub(components,and(eq(name,Y),eq(width,960)))"),
        ("rel(source_id,le(count(channels),2))", "rel(source_id,eq(count(channels),1))"),
        ("and(eq(grain_rate,null),rel(source_id,in(grain_rate,(rational:25%2F1))))", "rel(device_id,eq(a,null))"),
    ],
)
def test_a_query_means_what_it_says_also_when_all_of_it_is_encoded(true, false):
    assert [matches(true), matches(quote_plus(true)), matches(false), matches(quote(false))] == [
        True,
        True,
        False,
        False,
    ]


@pytest.mark.parametrize(
    "text, cause",
    [
        ("", "expected a call"),
        ("label=a", "expected a call"),
        ("eq(label,a", "not closed"),
        ("eq(label,a))", "character 12"),
        ("eq(label,a),eq(label,b)", "write one call"),
        ("eq(label,a,b)", "%2C"),
        ("in(label,a)", "in(label,(a,b))"),
        ("and(a,b)", "'a' is not a call"),
        ("equal(label,a)", "is not a call"),
        ("eq(label,%ff)", "UTF-8"),
        ("eq(a,rational:1/0)", "not a rational"),
        ("matches(label,%28)", "matches: not a regular expression"),
        ("rel(label,eq(a,b))", "names a resource"),
        pytest.param("not(" * 32 + "eq(a,b)" + ")" * 32, "32 deep", id="deep"),
        pytest.param("or(" + "eq(a,b)," * 2048 + "eq(a,b))", "max_filter_terms", id="wide"),
        pytest.param(f"eq(a,{'b' * 70_000})", "max_filter_size", id="long"),
    ],
)
def test_a_bad_query_is_told_why(text, cause):
    with pytest.raises(Invalid) as refusal:
        matches(text)
    assert cause in str(refusal.value)


WORDS = [
    "label",
    "components",
    "sample_rate",
    "source_id",
    "parents",
    "i",
    "1e999",
    "null",
    "",
    "%",
    "rational:1",
    "sampling:",
]
NAMES = ["and", "or", "not", "eq", "ne", "le", "in", "out", "matches", "rel", "sub", "count", "sort", ""]
CALLS = st.recursive(
    st.sampled_from(WORDS) | st.text(max_size=4),
    lambda inner: st.builds(
        lambda name, parts: f"{name}({','.join(parts)})", st.sampled_from(NAMES), st.lists(inner, max_size=3)
    ),
    max_leaves=12,
)


@given(CALLS | st.text("(),:%aeq ", max_size=20))
def test_any_text_is_refused_or_is_the_opposite_of_its_negation(text):
    with suppress(Invalid, Unsupported):
        found = matches(text)
        assert type(found) is bool
        assert "," not in text or matches(f"not({text})") is not found


@given(st.text(), st.text(min_size=1))
def test_any_key_and_any_string_can_be_asked_for(value, key):
    text = f"eq({quote(key, safe='')},string:{quote(value, safe='')})"
    assert [matches(text, {key: value}), matches(text, {key: value + "x"})] == [True, False]


def test_a_list_takes_rql_beside_basic_queries_and_paging(nmos):
    one, other = nmos.register_all(family()), nmos.register_all(family())
    nmos.register("flow", other["flow"] | {"label": "a (b), c"}, 200)
    rql = "rel(flow_id,matches(label,string:%5C%28B%5C%29%2C,i))"
    url = f"query/v1.3/senders?query.rql={rql}&paging.order=update&paging.limit=10&label=sender"
    assert nmos.call("GET", url, 200) == nmos.listed("senders", **{"query.rql": rql}) == [other["sender"]]
    assert nmos.listed("senders", **{"query.rql": f"not({rql})"}) == [one["sender"]]
    for text, status in (("eq(label", 400), ("select(id,label)", 501)):
        assert "query.rql" in nmos.get("query/v1.3/senders", status=status, **{"query.rql": text})
        assert "query.rql" in nmos.subscribe("senders", status, **{"query.rql": text})


def test_a_resource_enters_and_leaves_a_subscription_when_a_related_one_changes(nmos):
    one, other = nmos.register_all(family()), nmos.register_all(family())
    nmos.register("flow", one["flow"] | {"label": "on"}, 200)
    with nmos.grains(nmos.subscribe("senders", **{"query.rql": "rel(flow_id,eq(label,on))"})) as changes:
        first, second = one["sender"], other["sender"]
        assert next(changes) == {"path": first["id"], "pre": first, "post": first}
        nmos.register("flow", other["flow"] | {"label": "on"}, 200)
        assert next(changes) == {"path": second["id"], "post": second}
        nmos.register("sender", renamed := second | {"label": "new"}, 200)
        assert next(changes) == {"path": second["id"], "pre": second, "post": renamed}
        nmos.delete("flow", one["flow"])
        assert next(changes) == {"path": first["id"], "pre": first}
        nmos.delete("node", other["node"])
        assert next(changes) == {"path": second["id"], "pre": renamed}


def test_rel_needs_the_grant_on_what_it_looks_into(launch):
    nmos = Nmos(launch("--nmos", "plant", config=user("ann", read=["plant/senders"])), **bearer("ann"))
    assert nmos.listed("senders", **{"query.rql": "eq(label,a)"}) == []
    assert "flows" in nmos.get("query/v1.3/senders", status=403, **{"query.rql": "rel(flow_id,eq(label,a))"})
    assert "flows" in nmos.subscribe("senders", 403, **{"query.rql": "rel(flow_id,eq(label,a))"})
    nmos.daemon.reload(user("ann", read=["plant/*"]) + '[anonymous]\nread = ["plant/senders"]')
    subscriptions = [nmos.subscribe("senders", **{"query.rql": each}) for each in ("eq(a,b)", "rel(flow_id,eq(a,b))")]
    assert [each["authorization"] for each in subscriptions] == [False, True]


def add_sources(nmos, parents):
    """From each one's label to its parents'. Returns their ids."""
    source, ids = nmos.register_all(family())["source"], {label: str(uuid.uuid4()) for label in parents}
    for label, above in parents.items():
        nmos.register("source", source | {"id": ids[label], "label": label, "parents": [ids[each] for each in above]})
    return ids


def test_ancestry_goes_so_many_generations_either_way_and_round_no_circle(nmos):
    ids = add_sources(nmos, {"a": "d", "b": "a", "c": "ba", "d": "c", "e": "d", "f": ""})

    def query(label, type, **more):
        return {f"query.ancestry_{name}": value for name, value in {"id": ids[label], "type": type, **more}.items()}

    def labels(*arguments, **more):
        return "".join(each["label"] for each in nmos.listed("sources", **query(*arguments, **more)))

    assert [labels("a", "children", generations=n) for n in (1, 2, 3)] == ["bc", "bcd", "bcde"]
    assert [labels("e", "parents", generations=2), labels("a", "parents"), labels("f", "parents")] == ["cd", "bcd", ""]
    response = nmos.daemon.http.get("/x-nmos/query/v1.3/flows", params=query("a", "parents"))
    assert (response.json(), response.headers["X-Ancestry-Generations"]) == ([], "20")
    assert "ancestry_type" in nmos.get("query/v1.3/sources", status=400, **query("a", "aunts"))
    assert "100" in nmos.get("query/v1.3/sources", status=400, **query("a", "parents", generations=101))
    with nmos.grains(nmos.subscribe("sources", **query("e", "parents", generations=2))) as changes:
        assert [next(changes)["post"]["label"] for _ in "cd"] == ["c", "d"]
        nmos.delete("source", {"id": ids["d"]})
        assert [(each["pre"]["label"], "post" in each) for each in (next(changes), next(changes))] == [
            ("d", False),
            ("c", False),
        ]


def test_a_query_that_goes_round_and_round_is_stopped(launch):
    nmos = Nmos(launch("--nmos", "plant"))
    query = {"query.rql": "rel(parents," * 30 + "eq(label,none)" + ")" * 30}
    with nmos.grains(nmos.subscribe("sources", **query)) as changes:
        add_sources(nmos, {"a": "ab", "b": "ab"})
        assert "steps" in nmos.get("query/v1.3/sources", status=400, **query)
        with pytest.raises(ConnectionClosedError, match="steps"):
            next(changes)


def test_others_are_served_while_a_subscriptions_costly_query_runs(launch):
    nmos = Nmos(launch("--nmos", "plant", "--nmos-expiry", 600))
    resources = nmos.register_all(family())
    senders = [resources["sender"] | {"id": str(uuid.uuid4())} for _ in range(200)]
    nmos.register("device", resources["device"] | {"senders": [each["id"] for each in senders]}, 200)
    rql = f"or(eq(label,last),rel(device_id,rel(senders,or({','.join(f'eq(label,cam{n})' for n in range(30))}))))"
    senders[-1]["label"], answered = "last", 0
    with nmos.grains(nmos.subscribe("senders", **{"query.rql": rql})) as changes, ThreadPoolExecutor() as pool:
        change = pool.submit(next, changes)
        nmos.bus.send(*(message(each, "senders", topic=each["id"]) for each in senders))
        while not change.done():
            answered += nmos.bus.get("features").is_success
        assert (change.result()["post"], answered > 10) == (senders[-1], True)
