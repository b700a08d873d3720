"""A browser and Node go on after a restore, here from SQLite into MongoDB."""

import pytest
from playwright.sync_api import expect

from tests.backup import back_up, restore
from tests.rig import eventually

from .steps import click, visit


@pytest.fixture
def move(mongod):
    def move(daemon, file):
        daemon.kill()
        restore(file, mongod.url)
        daemon.database = mongod.url
        daemon.start()

    return move


def test_an_event_source_and_the_console_go_on(page, launch, move):
    bus = launch().bus()
    bus.fill(150)
    file = back_up(bus.daemon)
    visit(page, bus)
    follow = """(url) => {
        Object.assign(window, { seen: [], source: new EventSource(url) });
        source.onmessage = (event) => seen.push(JSON.parse(event.data).data);
        source.addEventListener("gap", (event) => seen.push(JSON.parse(event.data).restored));
    }"""
    page.evaluate(follow, f"{bus.url}/sub/Q?seq=150")
    bus.fill(2)
    eventually(lambda: page.evaluate("seen.length") == 2)
    move(bus.daemon, file)
    bus.fill(3)
    eventually(lambda: page.evaluate("seen.length") == 6)
    assert page.evaluate("seen") == [0, 1, True, 0, 1, 2]
    expect(page.locator("#tail")).to_contain_text("restored from a backup")
    page.reload()
    expect(page.locator("#tail .seq")).to_have_count(99)  # and the gap
    click(page, "Show earlier messages")
    expect(page.locator("#tail .seq")).to_have_count(153)


def test_the_module_reports_the_gap_and_goes_on_or_stops(node, launch, move):
    bus = launch().bus()
    bus.fill(1)
    file = back_up(bus.daemon)
    bus.fill(2)
    position = node(bus, 'const it = subscribe(bus, "Q", { seq: 0, keep: false }); await all(it); return it.position;')
    move(bus.daemon, file)
    bus.fill(4)
    script = """
        const gaps = [];
        const options = { keep: false, position: value, onGap: (gap) => gaps.push([gap.seq, gap.restored]) };
        const stopped = await failure(() => all(subscribe(bus, "Q", { ...options, stopAtRestore: true })));
        return [stopped[0], await all(subscribe(bus, "Q", options)), gaps];"""
    assert node(bus, script, position) == [409, [0, 1, 2, 3], [[3, True]]]
