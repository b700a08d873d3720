"""An NMOS client that checks each answer against AMWA's schemas, where they are present."""

import json
import uuid
from contextlib import contextmanager
from functools import cache

import jsonschema
from referencing import Registry
from referencing.jsonschema import DRAFT4

from . import PATIENCE, ROOT
from .sockets import open_socket

AMWA = ROOT.parent / "shared/nmos"


@cache
def validator(name):
    """`name` is like is-04/node."""
    spec, _, schema = name.partition("/")
    files = {
        path.name: DRAFT4.create_resource(json.loads(path.read_text())) for path in (AMWA / spec / "schemas").iterdir()
    }
    return jsonschema.Draft4Validator(
        files[f"{schema}.json"].contents, registry=Registry().with_resources(files.items())
    )


def valid(name, value):
    if AMWA.exists():
        validator(name).validate(value)
    return value


def family():
    """A node, and one resource of each kind below it, parents first."""
    ids = {kind: str(uuid.uuid4()) for kind in ("node", "device", "source", "flow", "sender", "receiver")}
    below, data = {"device_id": ids["device"]}, {"format": "urn:x-nmos:format:data"}
    link = {"transport": "urn:x-nmos:transport:rtp", "interface_bindings": []}
    api = {"versions": ["v1.3"], "endpoints": [{"host": "node.example", "port": 80, "protocol": "http"}]}
    fields = {
        "node": {
            "href": "http://node.example/",
            "caps": {},
            "api": api,
            "services": [],
            "clocks": [],
            "interfaces": [],
        },
        "device": {
            "type": "urn:x-nmos:device:generic",
            "node_id": ids["node"],
            "senders": [],
            "receivers": [],
            "controls": [],
        },
        "source": below | data | {"caps": {}, "parents": [], "clock_name": None},
        "flow": below | data | {"source_id": ids["source"], "parents": [], "media_type": "text/plain"},
        "sender": below
        | link
        | {"flow_id": ids["flow"], "manifest_href": None, "subscription": {"receiver_id": None, "active": False}},
        "receiver": below | link | data | {"caps": {}, "subscription": {"sender_id": None, "active": False}},
    }
    return {
        kind: {"id": id, "version": "1:0", "label": kind, "description": "", "tags": {}, **fields[kind]}
        for kind, id in ids.items()
    }


class Nmos:
    def __init__(self, daemon, version="v1.3", **options):
        self.daemon, self.version, self.options = daemon, version, options
        self.bus = daemon.bus("plant", **options)

    def call(self, method, path, status, schema=None, **options):
        response = self.daemon.http.request(method, f"/x-nmos/{path}", **self.options | options)
        assert (response.status_code, response.headers["Access-Control-Allow-Origin"]) == (status, "*"), response.text
        if status >= 400:
            assert valid("is-04/error", response.json())["code"] == status
            return response.json()["error"]
        return response.content and (valid(schema, response.json()) if schema else response.json())

    def get(self, path, schema=None, status=200, **query):
        return self.call("GET", path, status, schema, params=query)

    def register(self, kind, data, status=201):
        body = {"type": kind, "data": data}
        return self.call(
            "POST",
            f"registration/{self.version}/resource",
            status,
            "is-04/registrationapi-resource-response",
            json=body,
        )

    def register_all(self, resources):
        for kind, data in resources.items():
            assert self.register(kind, data) == data
        return resources

    def delete(self, kind, data, status=204):
        self.call("DELETE", f"registration/{self.version}/resource/{kind}s/{data['id']}", status)

    def beat(self, node, status=200):
        return self.call(
            "POST",
            f"registration/{self.version}/health/nodes/{node['id']}",
            status,
            "is-04/registrationapi-health-response",
        )

    def listed(self, queue, **query):
        return self.get(f"query/{self.version}/{queue}", f"is-04/{queue}", **query)

    def subscribe(self, queue, status=201, fields=(), **params):
        body = {
            "max_update_rate_ms": 0,
            "persist": False,
            "resource_path": f"/{queue}",
            "params": params,
            **dict(fields),
        }
        return self.call(
            "POST", f"query/{self.version}/subscriptions", status, "is-04/queryapi-subscription-response", json=body
        )

    def socket(self, url):
        """On this server, whichever one gave out the address."""
        path = url[url.index("/x-nmos") :]
        return open_socket(
            self.daemon.url + path, additional_headers=self.options.get("headers"), origin="https://panel.example"
        )

    @contextmanager
    def grains(self, subscription):
        """Each change in each grain."""

        def changes(socket):
            while True:
                grain = valid("is-04/queryapi-subscriptions-websocket", json.loads(socket.recv(PATIENCE)))
                assert (grain["flow_id"], grain["grain"]["topic"]) == (
                    subscription["id"],
                    subscription["resource_path"] + "/",
                )
                yield from grain["grain"]["data"]

        with self.socket(subscription["ws_href"]) as socket:
            socket.ping().wait(PATIENCE)  # it has taken its first look at the registry
            yield changes(socket)
