import json
import uuid

import pytest
from websockets.exceptions import ConnectionClosedError, ConnectionClosedOK

from tests.rig import PATIENCE
from tests.rig.daemon import STEPPED
from tests.rig.hmb import message
from tests.rig.nmos import Nmos, family, valid

SOURCE, OTHER = str(uuid.uuid4()), str(uuid.uuid4())


def event(value, source=SOURCE, event_type="boolean", **identity):
    timing = {"creation_timestamp": "1:0"}
    return {
        "identity": {"source_id": source, **identity},
        "timing": timing,
        "event_type": event_type,
        "payload": {"value": value},
        "message_type": "state",
    }


def add_source(nmos, source=SOURCE):
    nmos.bus.pub(f"event_types/{source}", {"type": "boolean"})
    nmos.bus.pub(f"events/{source}", event(False, source, flow_id=OTHER))


def transport(nmos):
    """Found as a controller finds it: from the registry to the IS-05 sender."""
    (flow,) = nmos.listed("flows", source_id=SOURCE)
    (sender,) = nmos.listed("senders", flow_id=flow["id"])
    (parameters,) = nmos.get(f"connection/v1.1/single/senders/{sender['id']}/active")["transport_params"]
    return flow["id"], valid("is-07/sender_transport_params_ext", parameters)


def test_amwas_examples_are_served(nmos, examples):
    for definition in examples("is-07", "eventsapi-type-*"):
        for state in examples("is-07", f"eventsapi-state-{definition['type']}*"):
            state["identity"]["source_id"] = source = str(uuid.uuid4())
            nmos.bus.send(message(definition, "event_types", topic=source), message(state, "events", topic=source))
            assert f"{source}/" in nmos.get("events/v1.0/sources", "is-07/sources")
            assert nmos.get(f"events/v1.0/sources/{source}/type", "is-07/type") == definition
            assert nmos.get(f"events/v1.0/sources/{source}/state", "is-07/event") == state
    assert nmos.get("events/v1.0", "is-07/base") and nmos.get(f"events/v1.0/sources/{source}/", "is-07/source")


def test_every_interface_has_the_shape_checked_and_a_type_cannot_change(nmos):
    add_source(nmos)
    for path, data, cause in [
        (f"events/{SOURCE}", event("yes"), "data.payload.value"),
        (f"events/{SOURCE}", event(1, event_type="number"), "cannot change"),
        (f"events/{SOURCE}", event(True, event_type="boolean/other"), "cannot change"),
        (f"events/{SOURCE}", event(True, OTHER), "data.identity.source_id"),
        (f"events/{SOURCE}/status", event(True), "message_type"),
        ("events/tally", event(True), "topic"),
        (f"event_types/{SOURCE}", {"type": "string"}, "cannot change"),
        (f"event_types/{OTHER}", {"type": "number"}, "min"),
    ]:
        queue, _, topic = path.partition("/")
        for response in (
            nmos.bus.post(f"pub/{path}", json=data),
            nmos.bus.open(form="bson").send(message(data, queue, topic=topic)),
        ):
            assert (response.status_code, cause in response.text) == (400, True), response.text
    types = [message({"type": name}, "event_types", topic=OTHER) for name in ("boolean", "string")]
    assert nmos.bus.open().send(*types).status_code == 400
    assert nmos.get(f"events/v1.0/sources/{SOURCE}/state") == event(False)
    nmos.get(f"events/v1.0/sources/{OTHER}/type", status=404)


def test_the_bus_advertises_each_source_as_one_node_across_restarts(nmos):
    add_source(nmos)
    node, (device,) = nmos.get("node/v1.3/self", "is-04/node"), nmos.get("node/v1.3/devices", "is-04/devices")
    controls = {control["type"]: control["href"] for control in device["controls"]}
    assert controls["urn:x-nmos:control:events/v1.0"] == f"{nmos.daemon.url}/x-nmos/events/v1.0/"
    own = {queue: nmos.get(f"node/v1.3/{queue}", f"is-04/{queue}") for queue in ("sources", "flows", "senders")}
    assert (own["sources"][0]["id"], own["sources"][0]["event_type"]) == (SOURCE, "boolean")
    parameters = transport(nmos)[1]
    assert parameters["ext_is_07_rest_api_url"] == f"{nmos.daemon.url}/x-nmos/events/v1.0/sources/{SOURCE}/"
    constraints = nmos.get(f"connection/v1.1/single/senders/{own['senders'][0]['id']}/constraints")
    assert constraints == [{name: {"enum": [value]} for name, value in parameters.items()}]
    assert Nmos(nmos.daemon, "v1.2").listed("senders") == []
    nmos.daemon.restart()
    assert (nmos.listed("nodes"), {queue: nmos.listed(queue) for queue in own}) == ([node], own)
    nmos.bus.request("DELETE", f"last/events/{SOURCE}")
    assert [nmos.listed(queue) for queue in own] == [[], [], []]


def test_the_socket_sends_states_then_events_of_its_sources_only(nmos):
    add_source(nmos)
    add_source(nmos, OTHER)
    flow_id, parameters = transport(nmos)
    reboot = {"identity": {"source_id": SOURCE}, "timing": {"creation_timestamp": "2:0"}, "message_type": "reboot"}
    with nmos.socket(parameters["connection_uri"]) as socket:

        def receive():
            return valid("is-07/message", json.loads(socket.recv(PATIENCE)))

        subscription = json.dumps({"command": "subscription", "sources": [SOURCE]})
        socket.send(subscription)
        assert receive() == event(False, flow_id=flow_id)
        for path, data in (
            (OTHER, event(True, OTHER)),
            (SOURCE, event(True)),
            (SOURCE, event(True)),
            (f"{SOURCE}/status", reboot),
        ):
            nmos.bus.pub(f"events/{path}", data)
        assert [receive(), receive(), receive()["message_type"]] == [event(True, flow_id=flow_id)] * 2 + ["reboot"]
        socket.send(subscription)
        assert receive() == event(True, flow_id=flow_id)
        socket.send('{"command": "health"}')
        with pytest.raises(ConnectionClosedError, match=r"1008.*timestamp"):  # field fault 79
            receive()


def test_health_is_answered_and_silence_closes_the_socket(launch):
    nmos = Nmos(launch("--nmos", "plant", program=STEPPED))
    add_source(nmos)
    with nmos.socket(transport(nmos)[1]["connection_uri"]) as socket:
        for n in range(6):
            nmos.daemon.advance(11)
            socket.send(json.dumps({"command": "health", "timestamp": f"{n}:0"}))
            timing = valid("is-07/message_health", json.loads(socket.recv(PATIENCE)))["timing"]
            assert timing["origin_timestamp"] == f"{n}:0"
        assert timing["creation_timestamp"] == f"{nmos.daemon.time_of_day + 37}:0"  # TAI
        nmos.daemon.advance(13)
        with pytest.raises(ConnectionClosedOK):
            socket.recv(PATIENCE)


@pytest.mark.parametrize("publishes_first", [False, True])
def test_a_nodes_event_source_stays_that_nodes(nmos, publishes_first):  # field faults 76 and 77
    node = family()
    id, own_flow = node["source"]["id"], node["flow"]["id"]
    if publishes_first:
        add_source(nmos, id)
        assert len(nmos.get("node/v1.3/senders")) == 1
    nmos.register_all(node)
    add_source(nmos, id)
    assert [nmos.get(f"node/v1.3/{queue}") for queue in ("sources", "flows", "senders")] == [[], [], []]
    assert nmos.listed("flows", source_id=id) == [node["flow"]]
    (device,) = nmos.get("node/v1.3/devices")
    with nmos.socket(f"/x-nmos/events/v1.0/devices/{device['id']}") as socket:
        nmos.bus.pub(f"events/{id}", event(True, id, flow_id=own_flow))
        socket.send(json.dumps({"command": "subscription", "sources": [id]}))
        assert json.loads(socket.recv(PATIENCE)) == event(True, id, flow_id=own_flow)
    nmos.delete("node", node["node"])
    assert nmos.listed("sources") == []
    nmos.daemon.restart()
    assert nmos.listed("sources") == []
    nmos.register_all(node)
    assert nmos.listed("sources") == [node["source"]]


def test_a_type_cannot_change_while_its_state_lasts(nmos):  # field fault 78
    def publish(high):
        definition = {"type": "number", "min": {"value": 0}, "max": {"value": high}}
        return nmos.bus.post(f"pub/event_types/{SOURCE}", json=definition).status_code

    publish(10)
    nmos.bus.pub(f"events/{SOURCE}", event(7, event_type="number"))
    nmos.bus.request("DELETE", f"last/event_types/{SOURCE}")
    assert (publish(5), nmos.get(f"events/v1.0/sources/{SOURCE}")) == (400, ["state/"])
    nmos.daemon.restart()
    assert [publish(5), publish(10)] == [400, 200]
    for queue in ("event_types", "events"):
        nmos.bus.request("DELETE", f"last/{queue}/{SOURCE}")
    nmos.bus.pub(f"events/{SOURCE}", event(3, event_type="number"))
    assert publish(5) == 200
    nmos.bus.pub(f"events/{OTHER}", event(1, OTHER, "object"))
    assert nmos.get(f"events/v1.0/sources/{OTHER}") == ["state/"]
