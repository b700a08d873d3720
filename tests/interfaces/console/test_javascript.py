"""/-/busserver.js, in Chromium and in Node, and a browser's own EventSource."""

import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest
from playwright.sync_api import expect

from tests.rig import ROOT, eventually
from tests.rig.hmb import at, message
from tests.rig.manual import blocks
from tests.rig.nginx import nginx
from tests.rig.users import bearer, user
from tests.rig.work import Group


@pytest.fixture
def origin(tmp_path):
    """Another origin, which serves a folder."""
    (tmp_path / "www").mkdir()
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path / "www")) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.fixture
def proxied(launch, origin, tmp_path):
    """A bus with users, and the URL of its server behind nginx."""
    daemon = launch("--cors-origin", origin, prefix="/bus", config=user("ann", admin=True))
    with nginx(tmp_path, daemon) as proxy:
        yield daemon.bus("demo", **bearer("ann")), str(proxy.base_url).rstrip("/")


def test_the_example_page_works_from_another_origin_with_users_through_nginx_and_a_restart(
    page, origin, proxied, tmp_path
):
    bus, url = proxied
    example = (ROOT / "examples/quakes.html").read_text().replace("http://localhost:8000", url)
    (tmp_path / "www/index.html").write_text(example)
    page.goto(origin)
    for token, status in (("wrong", "the token is not valid"), ("ann", "Connected")):
        page.get_by_label("Token").fill(token)
        page.get_by_role("button", name="Follow").click()
        expect(page.get_by_role("status")).to_have_text(status)
    page.get_by_role("button", name="Publish").click()
    expect(page.locator("li")).to_have_text(["0: magnitude 5.1"])
    bus.daemon.kill()
    expect(page.get_by_role("status")).to_have_text("Trying again")
    page.get_by_label("Magnitude").fill("6")
    page.get_by_role("button", name="Publish").click()  # it waits for the server
    bus.daemon.start()
    expect(page.locator("li")).to_have_text(["0: magnitude 5.1", "1: magnitude 6"])
    assert bus.info("quakes")["count"] == 2


def test_an_event_source_comes_back_after_a_restart_behind_nginx(page, origin, proxied, tmp_path):  # field fault 65
    bus, url = proxied
    page.goto(origin)
    follow = """(url) => {
        Object.assign(window, { seen: [], opened: 0, source: new EventSource(url) });
        source.onmessage = (event) => seen.push(JSON.parse(event.data).data);
        source.onopen = () => opened++;
    }"""
    page.evaluate(follow, f"{url}/demo/sub/Q?access_token=ann&seq=0")
    bus.pub("Q", "22 °C")
    eventually(lambda: page.evaluate("seen.length"))
    bus.daemon.kill()
    eventually(lambda: page.evaluate("opened") > 2)  # nginx has answered in its place
    bus.daemon.start()
    bus.pub("Q", "after")
    eventually(lambda: page.evaluate("seen.length") > 1)
    assert page.evaluate("seen") == ["22 °C", "after"]


def test_it_publishes_and_reads_in_node(node, any_bus):
    script = """
        const numbers = [await publish(bus, "Q ü", "1", { topic: "a/b?", starttime: new Date(0) })];
        for (const _ of [1, 2]) numbers.push(await publish(bus, "Q ü", new Uint8Array([0, 1]), { key: "ü" }));
        return [
            numbers,
            (await last(bus, "Q ü", { topic: "a/b?" })).starttime,
            await last(bus, "Q ü", { topic: "none" }),
            Object.keys(await last(bus, "Q ü")),
            await all(subscribe(bus, ["Q ü", "none"], { seq: 0, keep: false })),
            await all(subscribe(bus, "Q ü", { seq: 0, limit: 1, filter: { seq: 1 } })),
            await failure(() => all(subscribe(bus, "Q", { filter: { $where: 1 } }))),
            await failure(async () => subscribe(bus, "Q", { sinse: "1h" })),
            (await failure(() => all(subscribe(bus, "Q", { signal: AbortSignal.timeout(100) }))))[0],
        ];"""
    assert node(any_bus, script) == [
        [0, 1, 1],
        "1970-01-01T00:00:00.000000Z",
        None,
        ["a/b?", ""],
        ["1", "AAE="],
        ["AAE="],
        [400, "filter: the operator '$where' is not supported here"],
        ["TypeError", 'unknown option "sinse"'],
        "TimeoutError",
    ]


CODES = """
    await publish(bus, "Q", 1);
    const refusal = await last(bus, "Q", { filter: "{" }).catch((error) => [error.status, error.code]);
    return [await last(bus, "Q", { topic: "t" }), refusal, await all(subscribe(bus, "Q", { seq: 0, keep: false }))];"""


def test_it_goes_by_a_refusals_code_whatever_its_words(node, any_bus):
    in_other_words = """
        const real = fetch;
        globalThis.fetch = (...request) => real(...request).then((it) => (it.ok ? it : new Response("non", it)));"""
    assert node(any_bus, in_other_words + CODES) == [None, [400, "invalid"], [1]]


@pytest.mark.parametrize("earlier", ["1.1"], indirect=True)
def test_it_works_with_a_server_that_sends_no_codes(node, launch, earlier):
    assert node(launch(**earlier).bus(), CODES) == [None, [400, None], [1]]


def test_a_position_resumes_reports_gaps_and_notices_another_store(node, launch):  # field fault 59
    bus = launch(database="memory://").bus()
    bus.send(message("r", "R"), *(message(n, topic=str(n), starttime=at(n)) for n in range(5)))
    first = 'const it = subscribe(bus, "Q", { last: true }); await it.next(); await it.return(); return it.position;'
    rest = 'return all(subscribe(bus, "Q", { last: true, keep: false, position: value }));'
    position = node(bus, first)
    assert node(bus, rest, position) == [1, 2, 3, 4]
    bus.request("DELETE", "queues/R")
    gaps = 'const gaps = []; await all(subscribe(bus, "R", { seq: 0, keep: false, onGap: (gap) => gaps.push(gap) }));'
    assert node(bus, gaps + "return gaps;") == [{"queue": "R", "seq": 0, "endseq": 0}]
    unread = node(bus, 'const it = subscribe(bus, "Q", { keep: false }); await all(it); return it.position;')
    bus.daemon.restart()
    bus.fill(8)
    for saved in (position, unread):
        status, text = node(bus, f"return failure(async () => {{ {rest} }});", saved)
        assert (status, "replaced or restored" in text) == (409, True)


def test_a_worker_acknowledges_what_it_finishes_and_keeps_its_lease(node, any_bus):
    any_bus.fill(4)
    script = """
        const [seen, options] = [[], { max: 3, keep: false, lease: 1 }];
        await failure(async () => {
            for await (const job of work(bus, "Q", "g", options)) {
                seen.push([job.data, job._attempt]);
                if (job.data === 1) throw new Error();
                await new Promise((resolve) => setTimeout(resolve, 1500));
                seen.push(await all(work(bus, "Q", "g", options)));
            }
        });
        for await (const job of work(bus, "Q", "g", options)) seen.push([job.data, job._attempt]);
        return [seen, await failure(() => all(work(bus, "Q", "g", { attempts: 2 })))];"""
    assert node(any_bus, script) == [
        [[0, 1], [3], [1, 1], [1, 2], [2, 1]],
        [409, "attempts: the group exists with another value"],
    ]
    assert Group(any_bus).figures("done", "leases", "lag") == [4, 0, 0]


def test_the_manuals_page_works(page, origin, launch, tmp_path):
    daemon = launch("--cors-origin", origin)
    daemon.bus("demo").pub("quakes/chile", {"mag": 5.1})
    html = dict(blocks((ROOT / "docs/web-page.md").read_text()))["html"]
    (tmp_path / "www/index.html").write_text(html.replace("http://localhost:8000", daemon.url))
    page.goto(origin)
    expect(page.locator("li")).to_have_count(1)
    page.get_by_role("button").click()
    expect(page.locator("li")).to_have_text(["chile: magnitude 5.1", "japan: magnitude 4.2"])
