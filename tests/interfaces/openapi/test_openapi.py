"""/openapi.json is held to the route table, and to what the real server answers."""

import json
import re

import jsonschema
import pytest
import schemathesis
from hypothesis import given, settings
from hypothesis import strategies as st
from schemathesis.specs.openapi import checks

from busserver.daemon.server import Server
from busserver.interfaces.openapi.document import document
from busserver.site.settings import Settings
from busserver.stores import make_store
from busserver.web.handler import Handler
from tests.reference import declared_handlers
from tests.rig.hmb import message
from tests.rig.seedlink import wave
from tests.rig.work import Group

DOCUMENT = document("/", declared_handlers())
PATHS = DOCUMENT["paths"]
OPERATIONS = [(path, method) for path, item in PATHS.items() for method in item if method != "parameters"]
REAL = {"bus": "demo", "queue": "Q", "queues": "Q", "topic": "t", "group": "g", "sid": "none", "seq": -1}
LEASE = {"seq": 0, "attempt": 1}
PLAIN_BODIES = {"send": message(1), "ack": [0], "nack": LEASE, "extend": LEASE, "relay": {"ask": "check"}}
NOT_DESCRIBED = ("console", "topics")  # a page, and a WebSocket
ONLY_TO_REFUSE = ("States", "delete")


def test_it_has_every_route_with_every_method_and_nothing_else():
    routes = Server(Settings(), make_store("memory://")).routes
    described = set()
    for path, method in OPERATIONS:
        route = next(each for each in routes if re.fullmatch(each.pattern, path.format(**REAL)))
        described.add((route.pattern, method))
    assert described == {
        (route.pattern, method)
        for route in routes
        for method in ("get", "post", "put", "patch", "delete")
        if getattr(route.handler, method) is not getattr(Handler, method)
        and (route.handler.__name__, method) != ONLY_TO_REFUSE
        and route.handler.__module__.split(".")[2] not in NOT_DESCRIBED
    }


def test_it_has_each_parameter_that_a_route_says_it_takes(launch):
    daemon, compared = launch(), 0
    for path, method in OPERATIONS:
        refusal = daemon.http.request(method, path.format(**REAL), params={"misspelt": 1}).text
        if takes := re.search(r"^unknown parameter .* this route takes (.*)", refusal):
            names = {each["name"] for each in PATHS[path][method]["parameters"] if each["in"] == "query"}
            assert (names or {"none"}) == set(takes[1].split(", ")), path
            compared += 1
    assert compared > 15


def test_each_line_of_ndjson_fits_its_schema(any_bus):
    any_bus.send(message({"n": 1}, topic="t"))
    answers = {
        ("/{bus}/sub/{queues}", "get"): any_bus.get("sub/Q", params={"seq": 0, "keep": False, "position": True}),
        ("/{bus}/take/{queue}/{group}", "post"): any_bus.post("take/Q/g"),
    }
    for (path, method), answer in answers.items():
        schema = PATHS[path][method]["responses"]["200"]["content"]["application/x-ndjson"]["schema"]
        is_valid = jsonschema.Draft202012Validator(schema | {"components": DOCUMENT["components"]}).is_valid
        lines = list(map(json.loads, answer.text.splitlines()))
        assert (len(lines) > 0, all(map(is_valid, lines)), is_valid({"seq": 0})) == (True, True, False)


def test_it_is_valid_and_names_the_server_under_a_prefix(launch):
    served = launch(prefix="/bus").http.get("/openapi.json").json()
    schemathesis.openapi.from_dict(served).validate()
    assert (served["openapi"], served["servers"]) == ("3.1.0", [{"url": "/bus"}])


@pytest.mark.parametrize("route", ["ack", "nack", "extend"])
def test_a_job_as_take_gave_it_is_a_valid_body(any_bus, route):
    any_bus.fill(1)
    job = any_bus.post("take/Q/g").json()
    body = PATHS[f"/{{bus}}/{route}/{{queue}}/{{group}}"]["post"]["requestBody"]["content"]["application/json"]
    is_valid = jsonschema.Draft202012Validator(body["schema"] | {"components": DOCUMENT["components"]}).is_valid
    assert [is_valid(each) for each in (job, [job], {"data": 0})] == [True, True, False]
    assert any_bus.post(f"{route}/Q/g", json=job).status_code == 200


CHECKS = [
    schemathesis.checks.not_a_server_error,
    checks.status_code_conformance,
    checks.content_type_conformance,
    checks.response_headers_conformance,
    checks.response_schema_conformance,
]


@pytest.mark.parametrize("path, method", OPERATIONS)
def test_schemathesis_gets_only_answers_that_are_described(any_bus, path, method):
    any_bus.send(message({"n": 1}, topic="t"), wave(0) | {"queue": "Q"}, form="bson")
    Group(any_bus).take()
    operation = schemathesis.openapi.from_dict(any_bus.daemon.http.get("/openapi.json").json())[path][method]
    modes = [operation.as_strategy(generation_mode=each) for each in schemathesis.GenerationMode]
    statuses = set()

    @settings(max_examples=12)
    @given(modes[0] if path.count("/") == 1 else st.one_of(modes), st.sampled_from(["plain", "real", "made up"]))
    def run(case, kind):
        """The bus is always the test's own, and nothing waits. The other names are mostly of things that exist."""
        sid = any_bus.open({"Q": {"seq": 0, "keep": False}}).sid
        names = (
            REAL
            | {"sid": sid}
            | (dict(case.path_parameters or {}) if kind == "made up" else {})
            | {"bus": any_bus.name}
        )
        case.path_parameters = {name: names[name] for name in re.findall(r"{(\w+)}", path)}
        if kind == "plain":
            case.query, case.headers = {"seq": "0,1"} if path.endswith("headers") else {}, {}
        case.query = dict(case.query or {}) | (
            {"keep": "false"} if "/sub/" in path else {"wait": 0} if "/take/" in path else {}
        )
        if case.media_type not in (None, "application/json", "text/plain") or (kind == "plain" and case.media_type):
            case.media_type, case.body = "application/json", PLAIN_BODIES.get(path.split("/")[2], {})
        response = case.call(base_url=any_bus.daemon.url, proxies={"http": ""}, allow_redirects=False)
        case.validate_response(response, checks=CHECKS)
        statuses.add(response.status_code)

    run()
    assert min(statuses) < 300
