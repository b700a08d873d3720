"""The views of a seismic network: the grid, waveforms, and who reads."""

import re
from pathlib import Path

import obspy
from playwright.sync_api import expect

from tests.cli import output
from tests.rig.hmb import at, message
from tests.rig.seedlink import Network, wave
from tests.rig.waves import damaged, noise, waves
from tests.rig.work import Group

from .steps import click, downloaded, visit

BALST = Path(obspy.__file__).parent / "io/mseed/tests/data/CH.BALST..LH_two_channels"


def test_a_station_that_stops_stands_out_among_five_thousand_without_scrolling(page, launch):
    daemon = launch("--no-fsync")
    bus, names = daemon.bus("wave"), [f"S{n}" for n in range(5000)]
    daemon.bus("other").fill(1)
    bus.send(*(message(queue=name) for name in names))
    page.goto(daemon.url)
    panel = page.get_by_role("region", name="Bus wave")
    expect(panel).to_contain_text("5,000 queues · 5,000 messages")
    bus.send(*(message(queue=name) for name in names))
    late = panel.locator(".grid > [data-health=late]")
    for _ in range(60):
        bus.send(*(message(queue=name) for name in names[:-1]))
        if late.count():
            break
        page.wait_for_timeout(1000)
    expect(late).to_have_accessible_name("S4999: late")
    expect(late).to_be_in_viewport(ratio=1)
    expect(late).to_have_css("background-image", re.compile("gradient"))  # a shape, and not only a colour
    expect(panel.get_by_role("img", name=re.compile(r"Messages a second on wave, at most [\d,]{3,}"))).to_be_visible()
    panel.locator(".grid > a").first.focus()
    for key in ("ArrowDown", "ArrowUp", "ArrowRight"):
        page.keyboard.press(key)
    expect(panel.locator(".caption")).to_contain_text("S1: ")
    page.keyboard.press("Tab")
    expect(page.get_by_role("link", name="Q: no pace yet")).to_be_focused()
    page.set_viewport_size({"width": 360, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    for key in ("Shift+Tab", "End", "Enter"):
        page.keyboard.press(key)
    expect(page.locator("h1")).to_have_text("wave / S4999")


def test_health_goes_by_a_queues_own_pace(page, any_bus):
    def info(count, arrivals, times=(None, None)):
        names = ("first_arrival", "arrival", "starttime", "endtime")
        return {"count": count} | {
            name: None if each is None else at(each) for name, each in zip(names, (*arrivals, *times), strict=True)
        }

    cases = [
        (info(101, (0, 100)), [], ["fine", "late", "silent", "silent"]),  # each second
        (info(25, (0, 86400)), [], ["fine"] * 4),  # each hour
        (info(6000, (0, 3600)), [60, 900, 60], ["fine", "fine", "late", "silent"]),  # a batch each minute
        (info(60, (3600, 3601), (0, 3600)), [], ["fine", "fine", "late", "silent"]),  # an hour's backlog, in a rush
        (info(600, (3600, 3600), (-1.7e9, 3600)), [], ["fine", "late", "silent", "silent"]),  # its first is from 1972
        (info(9, (5, 5)), [], ["unknown"] * 4),
    ]
    page.goto(any_bus.daemon.url)
    script = """async ([info, pauses]) => {
        const { health, usualPace } = await import("/-/pace.js");
        return [5, 30, 300, 3000].map((age) => health(age, usualPace(info, pauses)));
    }"""
    assert [page.evaluate(script, [each, pauses]) for each, pauses, _ in cases] == [right for _, _, right in cases]


def test_a_real_day_is_drawn_and_a_dragged_window_is_downloaded(page, any_bus, tmp_path):
    output("send", any_bus.url, "--mseed", BALST)
    visit(page, any_bus, "WAVE_CH_BALST")
    expect(page.locator("#tail .preview").last).to_contain_text(
        re.compile(r"CH\.BALST\.\.LHZ · \d+ samples at 1 Hz · STEIM")
    )
    expect(page.get_by_role("heading", name="Chart")).to_be_hidden()
    click(page, "1 day")
    vertical = obspy.read(BALST).select(channel="LHZ")[0]
    trace = page.get_by_role("img", name=f"LHZ: {vertical.data.min():,} to {vertical.data.max():,}, 0 gaps")
    expect(trace).to_be_visible()
    box = page.locator(".traces").bounding_box()
    page.mouse.move(box["x"] + box["width"] / 4, box["y"] + 50)
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] / 2, box["y"] + 50, steps=3)
    page.mouse.up()
    expect(page.get_by_label("From (UTC)")).not_to_have_value("")
    start, end = (obspy.UTCDateTime(page.get_by_label(f"{each} (UTC)").input_value()) for each in ("From", "To"))
    assert abs(end - start - 6 * 3600) < 200
    (tmp_path / "window").write_bytes(downloaded(page, "Download miniSEED")[1])
    (saved,) = obspy.read(tmp_path / "window").select(channel="LHZ")
    assert saved.stats.npts < 7 * 3600
    assert saved.slice(start, end).data.tolist() == vertical.slice(start, end).data.tolist()


def test_traces_are_live_with_gaps_as_gaps_and_damage_marked_also_on_a_phone(page, any_bus):
    records = waves(noise(30_000), at(0))
    bad = damaged(records[40])
    any_bus.send(*records[:10], *records[20:40], bad, *records[41:80], form="bson")
    page.set_viewport_size({"width": 360, "height": 700})
    visit(page, any_bus, "WAVE_GE_WLF")
    line = page.get_by_role("img", name=re.compile("HHZ: .*, 2 gaps")).locator(".line")
    assert line.get_attribute("d").count("M") == 3
    expect(page.locator(".damaged")).to_contain_text("Message 30 is damaged")
    expect(page.locator("#tail .preview").nth(30)).to_contain_text("Damaged: the compressed samples")
    any_bus.send(wave(29, "GE.WLF.00.BHN"), form="bson")
    expect(page.locator(".channel strong")).to_have_text(["00.BHN", "HHZ"])
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    page.get_by_label("Zoom in").press("Enter")
    expect(page.get_by_label("To (UTC)")).to_have_value("2026-01-01 00:02:30")
    expect(page.get_by_label("Zoom in")).to_be_focused()


def test_readers_has_seedlink_clients_and_work_groups_and_no_publishers(page, launch):
    network = Network(launch)
    network.send(*(wave(0, f"GE.S{n}..BHZ") for n in range(9)))
    clients = [network.link(f"STATION {each}", "DATA", version=4).say("END") for each in ("GE_*", "GE_S1")]
    feeder = network.feeder()
    feeder.write(wave(1, "GE.S1..BHZ")["data"])
    network.bus.fill(3)
    Group(network.bus, "plotters").take()
    network.daemon.wait_for_readers(len(clients), "seedlink")
    page.goto(f"{network.daemon.url}/#/readers?sort=Queue")
    rows = page.get_by_role("table", name="readers").locator("tbody tr")
    expect(rows).to_have_text([re.compile("SeedLink.*9 queues"), re.compile("SeedLink.*WAVE_GE_S1")])
    cells = page.get_by_role("table", name="work groups").locator("td")
    expect(cells).to_have_text(["plotters", "wave / Q", "1", "1", "0", "0", "0", "2"])
    page.get_by_role("link", name="Queues").click()
    expect(page.locator("tbody tr", has_text="WAVE_GE_S1").locator("td").nth(3)).to_have_text("2")
