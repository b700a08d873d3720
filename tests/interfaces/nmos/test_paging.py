import asyncio
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from busserver.interfaces.nmos.query.paging import Paging
from busserver.interfaces.nmos.state.entries import stamp
from tests.rig.hmb import message
from tests.rig.nginx import nginx
from tests.rig.nmos import Nmos, family
from tests.rig.users import user

from .test_events import add_source


def add_nodes(nmos, count):
    """In one batch, so that they all arrive in the same millisecond."""
    nodes = [family()["node"] | {"label": str(n), "description": "ours"} for n in range(count)]
    nmos.bus.send(*(message(each, "nodes", topic=each["id"]) for each in nodes))
    return nodes


def page(nmos, url):
    response = nmos.daemon.http.get(url)
    assert response.status_code == 200, response.text
    return [int(each["label"]) for each in response.json()], {
        name: each["url"] for name, each in response.links.items()
    }


NODES = "/x-nmos/query/v1.3/nodes?description=ours"


def test_links_lead_through_a_list_both_ways_also_across_a_restart(nmos):
    nodes = add_nodes(nmos, 7)
    newest, links = page(nmos, f"{NODES}&paging.limit=3")
    nmos.daemon.restart()
    middle, further = page(nmos, links["prev"])
    assert [newest, middle, page(nmos, further["prev"])[0]] == [[6, 5, 4], [3, 2, 1], [0]]
    assert [page(nmos, url)[0] for url in (further["next"], links["first"], links["last"], links["next"])] == [
        [6, 5, 4],
        [2, 1, 0],
        [6, 5, 4],
        [],
    ]
    nmos.register("node", nodes[1], 200)
    assert page(nmos, links["next"])[0] == [1]
    nmos.daemon.restart()
    assert [page(nmos, f"{NODES}&paging.limit=2&paging.order={each}")[0] for each in ("update", "create")] == [
        [1, 6],
        [6, 5],
    ]


def test_a_list_that_is_asked_for_without_paging_is_whole_and_a_browser_may_read_its_headers(nmos):
    add_nodes(nmos, 1200)
    assert page(nmos, NODES)[0] == list(range(1200))
    assert [len(page(nmos, f"{NODES}&{each}")[0]) for each in ("paging.order=update", "paging.limit=5000")] == [
        100,
        1000,
    ]
    headers = nmos.daemon.http.get(NODES, headers={"Origin": "https://panel.example"}).headers
    assert (headers["X-Paging-Limit"], headers["X-Paging-Since"]) == ("1200", "0:0")
    exposed = set(headers["Access-Control-Expose-Headers"].split(", "))
    assert {"Link", "X-Paging-Limit", "X-Paging-Since", "X-Paging-Until"} <= exposed


@pytest.mark.parametrize(
    "query", [{"limit": "-1"}, {"limit": "x"}, {"since": "5"}, {"until": "1:x"}, {"order": "label"}, {"size": "1"}]
)
def test_a_bad_parameter_is_named(launch, query):
    nmos, query = Nmos(launch("--nmos", "plant")), {f"paging.{name}": value for name, value in query.items()}
    assert min(query) in nmos.get("query/v1.3/nodes", status=400, **query)


def test_links_keep_a_long_query_through_nginx_and_leave_out_a_token(launch, tmp_path):
    daemon = launch("--nmos", "plant", prefix="/bus", config=user("ann", admin=True))
    rql = "query.rql=or(" + ",".join(f"eq(id,{family()['node']['id']})" for _ in range(150)) + ",eq(label,%28%2C))"
    with nginx(tmp_path, daemon) as proxy:
        links = proxy.get(f"/x-nmos/query/v1.3/nodes?access_token=ann&{rql}&paging.limit=2").links
        assert links["last"]["url"] == f"{proxy.base_url}x-nmos/query/v1.3/nodes?{rql}&paging.limit=2"


@given(st.lists(st.tuples(st.integers(0, 3), st.booleans()), max_size=30), st.integers(1, 5), st.booleans())
def test_pages_have_each_match_once_whatever_the_clock_did(arrivals, limit, goes_forward):
    entries, latest = [], 0
    for seq, (arrival, matches) in enumerate(arrivals, 999_990):
        latest = stamp(SimpleNamespace(arrival=arrival, seq=seq), latest)
        entries.append(SimpleNamespace(updated=latest, json=b"%d" % seq if matches else None))
    found, bound = [], {"paging.since": "0:0"} if goes_forward else {}
    while True:
        wanted = Paging({"paging.limit": str(limit), **bound})
        one = asyncio.run(wanted.page(entries, latest, lambda entry: entry.json))
        if not one.items:
            break
        headers = one.headers("", "")
        found = one.items + found if goes_forward else found + one.items
        bound = (
            {"paging.since": headers["X-Paging-Until"]} if goes_forward else {"paging.until": headers["X-Paging-Since"]}
        )
    assert found == [each.json for each in reversed(entries) if each.json]


def test_a_very_long_query_gets_fewer_links(launch):
    daemon = launch("--nmos", "plant")
    answers = [daemon.http.get(f"{NODES}&label={'x' * length}") for length in (13_000, 27_000, 50_000)]
    assert [sorted(each.links) for each in answers] == [["first", "last", "next", "prev"], ["next", "prev"], []]


def test_a_source_that_a_node_takes_over_from_the_bus_is_newly_created(launch):
    nmos, first, second = Nmos(launch("--nmos", "plant")), family(), family()
    add_source(nmos, second["source"]["id"])
    assert len(nmos.listed("sources")) == 1
    nmos.register_all(first)
    nmos.register_all(second)
    assert nmos.listed("sources", **{"paging.order": "create"}) == [second["source"], first["source"]]
