"""v1.2 beside v1.3."""

from tests.rig.nmos import Nmos, family

DOWNGRADE = {"query.downgrade": "v1.2"}


def test_each_version_shows_what_is_04_says_also_after_a_restart(nmos):
    old, modern = Nmos(nmos.daemon, "v1.2"), family()
    plain = modern["source"].copy()
    modern["source"]["event_type"] = "boolean"
    modern["node"]["api"]["endpoints"][0]["authorization"] = False
    nmos.register_all(modern)
    older = family()
    assert "manifest_href" in old.register("sender", older.pop("sender"), 400)
    old.register_all(older)
    nmos.daemon.restart()
    assert nmos.listed("sources") == [modern["source"]]
    assert nmos.listed("sources", **DOWNGRADE) == [modern["source"], older["source"]]
    assert old.listed("sources") == old.listed("sources", **{"query.downgrade": "v1.0"}) == [plain, older["source"]]
    assert old.listed("sources", event_type="boolean") == []
    assert old.get(f"query/v1.2/nodes/{modern['node']['id']}")["api"] == older["node"]["api"]
    assert nmos.get(f"query/v1.3/nodes/{older['node']['id']}", **DOWNGRADE) == older["node"]


def test_a_resource_at_the_other_version_is_a_conflict_that_says_where_it_is(nmos):
    old, resources = Nmos(nmos.daemon, "v1.2"), family()
    node, subscription = old.register("node", resources["node"]), old.subscribe("nodes")
    for method, path in [
        ("GET", f"query/v1.3/nodes/{node['id']}"),
        ("GET", f"query/v1.3/subscriptions/{subscription['id']}"),
        ("POST", f"registration/v1.3/health/nodes/{node['id']}"),
        ("DELETE", f"registration/v1.3/resource/nodes/{node['id']}"),
    ]:
        response = nmos.daemon.http.request(method, f"/x-nmos/{path}")
        assert (response.status_code, response.headers["Location"]) == (409, f"/x-nmos/{path.replace('v1.3', 'v1.2')}")
    response = nmos.daemon.http.post("/x-nmos/registration/v1.3/resource", json={"type": "node", "data": node})
    assert response.headers["Location"] == f"/x-nmos/registration/v1.2/resource/nodes/{node['id']}"
    assert "v1.2" in nmos.register("device", resources["device"], 400)
    old.beat(node)
    old.delete("node", node)
    nmos.register_all(resources)


def test_a_subscription_belongs_to_its_version_and_its_grains_are_translated(nmos):
    old, modern, older = Nmos(nmos.daemon, "v1.2"), family(), family()
    del older["sender"]
    wanted = [old.subscribe("sources"), nmos.subscribe("sources"), nmos.subscribe("sources", **DOWNGRADE)]
    assert (old.get("query/v1.2/subscriptions"), nmos.get("query/v1.3/subscriptions")) == (wanted[:1], wanted[1:])
    assert "authorization" not in wanted[0]
    with old.grains(wanted[0]) as at_old, nmos.grains(wanted[1]) as at_new, nmos.grains(wanted[2]) as at_both:
        old.register_all(older)
        nmos.register_all(modern | {"source": (typed := modern["source"] | {"event_type": "boolean"})})
        assert [next(at_old)["post"], next(at_old)["post"]] == [older["source"], modern["source"]]
        assert [next(at_new)["post"], next(at_both)["post"], next(at_both)["post"]] == [typed, older["source"], typed]
