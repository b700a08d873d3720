"""Large resources are checked in slices and in a thread, and must come out as small ones do."""

import uuid

import pytest

from busserver.core.errors import Invalid
from busserver.interfaces.nmos.model import checking
from busserver.interfaces.nmos.model.event_shapes import check_type
from busserver.interfaces.nmos.model.shapes import check_resource
from tests.rig.nmos import Nmos, family

MANY = 5000
IDS = [str(uuid.UUID(int=n, version=4)) for n in range(MANY)]
KEYS = {f"key{n}": [] for n in range(MANY)}
CHOICES = [{"value": n, "label": "", "description": ""} for n in range(MANY)]


def verdict(queue, data):
    try:
        check_type(data) if queue == "types" else check_resource(queue, data)
    except Invalid as error:
        return str(error).partition(":")[0]


@pytest.mark.parametrize(
    ("kind", "fields", "fault"),
    [
        ("device", {"senders": IDS, "tags": KEYS, **KEYS}, None),
        ("device", {"senders": [*IDS, "x"]}, f"data.senders[{MANY}]"),
        ("device", {"tags": KEYS | {"last": 1}}, "data.tags[...]"),
        ("device", {"tags": IDS}, "data.tags"),
        ("device", {"senders": KEYS}, "data.senders"),
        ("device", KEYS | {"controls": [{}]}, "data.controls[0]"),
        ("node", {"api": KEYS | {"versions": ["v1.3"] * MANY + [""], "endpoints": []}}, f"data.api.versions[{MANY}]"),
        ("node", {"api": KEYS}, "data.api"),
        ("receiver", {"caps": {"media_types": ["a/b"] * MANY}}, None),
        ("type", {"type": "number", "values": CHOICES}, None),
        ("type", {"type": "string", "values": CHOICES}, "data.values[0].value"),
        ("type", {"type": "number", "values": CHOICES, "other": 1}, "data"),
    ],
)
def test_slices_give_the_verdict_of_the_whole(kind, fields, fault, monkeypatch):
    data = family().get(kind, {}) | fields
    assert verdict(f"{kind}s", data) == fault
    monkeypatch.setattr(checking, "_AT_ONCE", 10**9)
    assert verdict(f"{kind}s", data) == fault


def test_a_large_resource_is_shown_as_soon_as_it_is_acknowledged_and_its_changes_come_once_in_order(nmos):
    node = family()["node"] | {"caps": {f"key{n}": n for n in range(100_000)}}
    changes = [node, node | {"version": "2:0"}, node | {"version": "3:0", "caps": {}}]
    with nmos.grains(nmos.subscribe("nodes", label="node")) as grains:
        for data, status in zip([node, *changes], [201, 200, 200, 200], strict=True):
            assert nmos.register("node", data, status) == data == nmos.get(f"query/v1.3/nodes/{node['id']}")
        assert [next(grains)["post"] for _ in changes] == changes
    nmos.register("node", node | {"version": "4:0"}, 200)
    nmos.daemon.restart()
    older = Nmos(nmos.daemon, "v1.2").get(f"query/v1.2/nodes/{node['id']}")
    assert older == node | {"version": "4:0"}
