import copy
import json
from concurrent.futures import ThreadPoolExecutor
from itertools import islice

import pytest
from websockets.exceptions import ConnectionClosedOK, InvalidStatus

from busserver.core.errors import Invalid
from busserver.interfaces.nmos.model.shapes import RESOURCES, check_resource
from tests.rig import PATIENCE
from tests.rig.daemon import STEPPED
from tests.rig.hmb import message, payloads
from tests.rig.nmos import Nmos, family, validator
from tests.rig.users import bearer, user


def test_it_is_off_unless_asked_for(any_bus):
    assert any_bus.daemon.http.get("/x-nmos/query/v1.3/nodes").status_code == 404


def test_amwas_examples_are_registered_and_listed(nmos, examples):
    parents = nmos.register_all(dict(islice(family().items(), 2)))
    for queue in RESOURCES:
        for data in examples("is-04", f"queryapi-{queue}-get-200.json")[0]:
            data |= {f"{kind}_id": parent["id"] for kind, parent in parents.items() if f"{kind}_id" in data}
            nmos.register(queue[:-1], data)
            assert data in nmos.listed(queue)
            assert nmos.get(f"query/v1.3/{queue}/{data['id']}/", f"is-04/{queue[:-1]}") == data
    (request,) = examples("is-04", "queryapi-subscriptions-post-request.json")
    assert nmos.subscribe("nodes", fields=request).items() >= request.items()


def places(value, path=()):
    for key, inner in value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ():
        yield (*path, key)
        yield from places(inner, (*path, key))


def test_whatever_amwas_schema_refuses_is_refused(examples):
    refused = 0
    for queue in RESOURCES:
        for data in examples("is-04", f"queryapi-{queue}-get-200.json")[0][:4]:
            for *above, key in places(data):
                for wrong in (None, 1.5, "x y", [], ...):
                    changed = holder = copy.deepcopy(data)
                    for step in above:
                        holder = holder[step]
                    holder.pop(key) if wrong is ... else holder.__setitem__(key, wrong)
                    if not validator(f"is-04/{queue[:-1]}").is_valid(changed):
                        refused += 1
                        with pytest.raises(Invalid):
                            check_resource(queue, changed)
    assert refused > 1000


def test_indexes_and_errors_are_as_nmos_has_them(nmos):
    assert {"query/", "registration/", "events/"} < set(nmos.get(""))
    assert nmos.get("query") == nmos.get("registration/") == ["v1.2/", "v1.3/"]
    for api in ("query", "registration", "node"):
        assert nmos.get(f"{api}/v1.3", f"is-04/{api}api-base")
    assert "no such route" in nmos.get("query/v1.1/nodes", status=404)
    nmos.call("TRACE", "query/v1.3/nodes", 405)  # field fault 79: these have CORS headers too
    nmos.call("GET", "query/v1.3/nodes/%ff", 400)
    too_many = nmos.daemon.http.get("/x-nmos/query/v1.3/nodes?" + "a&" * 2000)
    assert (too_many.status_code, too_many.headers["Access-Control-Allow-Origin"]) == (400, "*")
    assert "invalid JSON" in nmos.call("POST", "registration/v1.3/resource", 400, content="{")
    nmos.call("DELETE", "query/v1.3/nodes", 405)


def test_bad_registrations_name_the_field_and_change_nothing(nmos):
    ours, other = nmos.register_all(family()), nmos.register_all(family())
    before = nmos.bus.get("info").json()
    for kind, change, cause in [
        ("node", {"label": 5}, "data.label"),
        ("node", {"api": {"versions": []}}, "endpoints"),
        ("node", {"version": "0:5"}, "data.version"),
        ("device", {"node_id": family()["node"]["id"]}, "data.node_id"),
        ("sender", {"device_id": other["device"]["id"]}, "parent cannot change"),
        ("flow", {"id": ours["source"]["id"]}, "data.id"),
        ("flow", {"format": "urn:x-nmos:format:audio", "media_type": "audio/L24"}, "sample_rate"),
    ]:
        assert cause in nmos.register(kind, ours[kind] | change, 400)
    assert "body.type" in nmos.register("thing", ours["node"], 400)
    assert "data.id" in nmos.bus.post(f"pub/nodes/{other['node']['id']}", json=ours["node"]).text
    assert nmos.bus.open().send(message(), message({}, "flows", topic=ours["flow"]["id"])).status_code == 400
    assert nmos.bus.get("info").json() == before


def test_queries_follow_dotted_keys_and_deletion_cascades(nmos):
    ours, other = nmos.register_all(family()), nmos.register_all(family())
    tagged = ours["sender"] | {"tags": {"urn:x-nmos:tag:grouphint/v1.0": ["a", "b"]}, "version": "1:1"}
    nmos.register("sender", tagged, 200)
    assert nmos.listed("senders", **{"tags.urn:x-nmos:tag:grouphint/v1.0": "b", "subscription.active": "false"}) == [
        tagged
    ]
    assert nmos.listed("nodes", **{"api.endpoints.port": 80}) == [ours["node"], other["node"]]
    assert nmos.listed("senders", label="sender", nothing="x") == []
    nmos.delete("node", ours["node"])
    assert [nmos.listed(f"{kind}s", label=kind) for kind in other] == [[data] for data in other.values()]
    nmos.delete("node", ours["node"], 404)
    nmos.beat(ours["node"], 404)
    assert payloads(nmos.bus.read("senders", topics=[tagged["id"]])) == [ours["sender"], tagged, None]


def test_a_silent_node_goes_with_its_children_and_has_its_time_again_after_a_restart(start):
    nmos = Nmos(start("--nmos", "plant", program=STEPPED))
    silent, beating, published = nmos.register_all(family()), nmos.register_all(family()), family()["node"]
    nmos.bus.pub(f"nodes/{published['id']}", published)
    nmos.daemon.advance(60)
    nmos.daemon.restart()
    for _ in range(11):  # a server that misses more time at once forgives the silence
        nmos.daemon.advance(1)
    assert len(nmos.listed("nodes", label="node")) == 3
    nmos.daemon.advance_until(lambda: nmos.beat(beating["node"]) and silent["node"] not in nmos.listed("nodes"))
    assert (nmos.listed("nodes", label="node"), nmos.listed("receivers")) == (
        [beating["node"], published],
        [beating["receiver"]],
    )
    assert nmos.get("node/v1.3/self") in nmos.listed("nodes")


def test_grains_tell_of_sync_changes_and_entering_and_leaving_the_query(nmos):
    first, second = nmos.register("node", family()["node"]), family()["node"]
    changed, away = first | {"description": "new"}, first | {"label": "away"}
    with nmos.grains(nmos.subscribe("nodes", label="node")) as changes:
        nmos.register("node", second)
        for data in (changed, changed, away, away | {"description": "unseen"}, first):
            nmos.bus.pub(f"nodes/{first['id']}", data)
        nmos.delete("node", second)
        nmos.bus.request("DELETE", "queues/nodes")
        expected = [
            (first, first),
            (None, second),
            (first, changed),
            (changed, None),
            (None, first),
            (second, None),
            (first, None),
        ]
        assert [(change.get("pre"), change.get("post")) for change in islice(changes, 7)] == expected


def test_no_change_is_lost_or_repeated_between_sync_and_live(nmos):
    node = nmos.register("node", family()["node"])
    subscription = nmos.subscribe("nodes", fields={"max_update_rate_ms": 20}, id=node["id"])
    with ThreadPoolExecutor(1) as pool:
        writing = pool.map(lambda n: nmos.register("node", node | {"version": f"1:{n}"}, 200), range(1, 101))
        with nmos.grains(subscription) as changes:
            latest = next(changes)
            assert latest["pre"] == latest["post"]
            while latest["post"]["version"] != "1:100":
                before, latest = latest["post"], next(changes)
                assert (latest["pre"], int(latest["post"]["version"][2:])) == (before, int(before["version"][2:]) + 1)
        list(writing)


def test_the_update_rate_is_honoured(start):
    nmos = Nmos(start("--nmos", "plant", program=STEPPED))
    node = nmos.register("node", family()["node"])
    with nmos.socket(nmos.subscribe("nodes", fields={"max_update_rate_ms": 5000})["ws_href"]) as socket:
        socket.recv(PATIENCE)
        nmos.bus.send(*(message(node | {"label": label}, "nodes", topic=node["id"]) for label in "abab"))
        nmos.daemon.advance(4.75)
        assert socket.ping().wait(PATIENCE)
        with pytest.raises(TimeoutError):
            socket.recv(0)
        nmos.daemon.advance(0.5)
        grains = [json.loads(socket.recv(PATIENCE))["grain"]["data"] for _ in range(2)]
    assert [[each["post"]["label"] for each in grain] for grain in grains] == [["a", "b", "a"], ["b"]]


def test_only_a_persistent_subscription_lasts_and_can_be_deleted(start):
    nmos = Nmos(start("--nmos", "plant", program=STEPPED))
    for field in ("secure", "authorization"):
        assert field in nmos.subscribe("flows", 400, {field: True})
    assert "resource_path" in nmos.subscribe("things", 400)
    lasting, watched, unused = (
        nmos.subscribe("flows", fields={"persist": True}),
        nmos.subscribe("flows"),
        nmos.subscribe("nodes"),
    )
    assert nmos.subscribe("flows", 200) == watched

    def listed():
        return nmos.get("query/v1.3/subscriptions", "is-04/queryapi-subscriptions-response")

    with nmos.grains(watched):
        nmos.call("DELETE", f"query/v1.3/subscriptions/{unused['id']}", 403)
        for _ in range(11):  # a server that misses more time at once forgives the silence
            nmos.daemon.advance(1)
        assert len(listed()) == 3
        nmos.daemon.advance_until(lambda: listed() == [lasting, watched])
        nmos.daemon.restart()
    assert listed() == [lasting]
    with nmos.grains(lasting) as changes, pytest.raises(ConnectionClosedOK):
        nmos.call("DELETE", f"query/v1.3/subscriptions/{lasting['id']}", 204)
        next(changes)
    assert listed() == []


def test_grants_apply(launch):
    daemon = launch("--nmos", "plant", config=user("admin", admin=True) + user("panel", read=["plant/nodes"]))
    admin, panel = Nmos(daemon, **bearer("admin")), Nmos(daemon, **bearer("panel"))
    node = admin.register("node", family()["node"])
    panel.register("node", node, 403)
    panel.beat(node, 403)
    panel.delete("node", node, 403)
    for path in ("query/v1.3/flows", "node/v1.3/flows", "events/v1.0/sources", "connection/v1.1/single/senders"):
        panel.get(path, status=403)
    panel.subscribe("flows", 403)
    subscription, hidden = panel.subscribe("nodes", id=node["id"]), admin.subscribe("flows")
    assert (subscription["authorization"], panel.get("query/v1.3/subscriptions")) == (True, [subscription])
    for client, which, status in ((Nmos(daemon), subscription, "401"), (panel, hidden, "404")):
        with pytest.raises(InvalidStatus, match=status), client.grains(which):
            pass
    with panel.grains(subscription) as changes:
        assert next(changes)["post"] == node
        daemon.reload(user("admin", admin=True))
        with pytest.raises(Exception, match="1008"):
            next(changes)
