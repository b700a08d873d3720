import json
import re
import subprocess
from concurrent.futures import ThreadPoolExecutor
from threading import Event

from playwright.sync_api import expect

from tests.cli import output
from tests.rig import tool
from tests.rig.hmb import at, message, payloads, seqs
from tests.rig.users import bearer, user

from .steps import MARKUP, click, downloaded, expect_tail, visit

# A busy page, which begins to read a response after the server has ended it.
READ_LATE = """{
    const fetchAtOnce = fetch;
    fetch = async (...request) => {
        const response = await fetchAtOnce(...request);
        await new Promise((resolve) => setTimeout(resolve, 300));
        return response;
    };
}"""


def test_an_empty_server_shows_the_line_that_fills_it_also_under_a_prefix(page, launch):
    daemon = launch(prefix="/a/bus")
    response = page.goto(daemon.url)
    assert "default-src 'none'" in response.headers["content-security-policy"]
    expect(page.locator(".command")).to_be_visible()
    tool("curl", "curl")
    subprocess.run(page.locator(".command").inner_text(), shell=True, check=True, capture_output=True)
    page.get_by_role("link", name="quakes", exact=True).click()
    expect(page.locator("#tail .preview")).to_have_text("{mag: 5.1}")


def test_five_thousand_queues_can_be_searched_and_sorted(page, launch):
    bus = launch().bus("demo")
    bus.send(*(message(queue=f"q{n}") for n in range(5000)))
    bus.fill(7, "q4321")
    page.goto(bus.daemon.url)
    rows = page.locator("tbody tr")
    expect(rows).to_have_count(100)
    click(page, "Messages")
    expect(rows.first).to_contain_text(re.compile(r"q4321\s*8"))
    page.get_by_label("Search queues").fill("Q499")
    page.reload()
    expect(rows).to_have_count(11)
    expect(rows.first.locator(".rate")).to_have_text("0/s")
    bus.fill(500, "q4995")
    expect(rows.first).to_contain_text(re.compile(r"q4995\s*501.*\d\d/s"))


def test_the_tail_has_history_pauses_and_outlives_a_restart(page, launch):
    bus = launch().bus()
    bus.fill(150)
    visit(page, bus)
    expect_tail(page, range(50, 150))
    click(page, "Show earlier")
    expect_tail(page, range(150))
    bus.fill(2)
    expect(page.get_by_text("152 messages")).to_be_visible()
    expect_tail(page, range(150))
    click(page, "Resume")
    expect_tail(page, range(152))
    bus.daemon.kill()
    expect(page.locator("#connection")).to_contain_text("Disconnected")
    bus.daemon.start()
    bus.fill(1)
    expect_tail(page, range(153))
    expect(page.locator("#connection")).to_have_text("Connected")


def test_a_filter_that_asks_too_much_is_told_in_place_also_on_a_slow_page(page, launch):
    bus = launch("--max-filter-steps", 1000).bus()
    bus.send(message(list(range(30_000))))
    page.add_init_script(READ_LATE)
    visit(page, bus)
    page.get_by_label("Filter").fill('{"data": -1}')
    page.keyboard.press("Enter")
    expect(page.locator("#filter-error")).to_contain_text("max_filter_steps")


def test_a_download_whose_filter_asks_too_much_says_so(page, launch):
    bus = launch("--max-filter-steps", 1000).bus()
    bus.send(message(-1))
    visit(page, bus, filter='{"data": -1}')
    expect_tail(page, [0])
    click(page, "Pause")
    bus.send(message(list(range(30_000))))
    click(page, "Download selection")
    expect(page.locator("#filter-error")).to_contain_text("message 1 of 'Q' (max_filter_steps)")


def test_the_buttons_wait_until_the_queue_is_known(page, any_bus):
    page.route("**/info?*", lambda route: route.abort())
    visit(page, any_bus)
    expect(page.locator("#connection")).to_contain_text("Disconnected")
    buttons = page.get_by_role("button", name=re.compile("Pause|Download selection"))
    expect(buttons).to_have_count(0)
    page.unroute_all()
    expect(buttons).to_have_count(2)


def test_a_window_ends_or_says_why_it_stays_open(page, any_bus):  # field faults 58 and 62
    any_bus.fill(1)
    visit(page, any_bus)
    page.get_by_label("From (UTC), by arrival").fill("2021-01-01")
    page.get_by_label("To (UTC)").fill("2021-01-02")
    click(page, "Apply")
    expect(page.get_by_text("End of the window")).to_be_visible()
    expect_tail(page, [])
    any_bus.send(message(starttime="2020-01-01"))
    page.reload()
    expect(page.locator("#note")).to_contain_text("--no-keep")


def test_it_says_when_the_store_has_been_replaced(page, launch):  # field fault 59
    bus = launch(database="memory://").bus()
    bus.fill(5)
    visit(page, bus)
    expect_tail(page, range(5))
    click(page, "Pause")
    bus.daemon.restart()
    bus.fill(8)
    click(page, "Resume")
    expect(page.locator("#note")).to_contain_text("replaced or restored")
    expect_tail(page, range(8))


def test_a_selection_is_in_the_url_and_in_the_curl_line_and_its_errors_are_in_place(page, any_bus):
    any_bus.send(*(message({"n": n, "m": -n, "s": MARKUP}, topic="ab"[n % 2], starttime=at(n)) for n in range(1000)))
    visit(page, any_bus)
    for label, text, cause in (("Filter", '{"$where": 1}', "$where"), ("From (UTC)", "01/02/2026", "either way round")):
        page.get_by_label(label).fill(text)
        page.keyboard.press("Enter")
        expect(page.get_by_label(label)).to_have_accessible_description(re.compile(re.escape(cause)))
        page.get_by_label(label).fill("")
    page.get_by_label("Topics").fill("a")
    page.get_by_label("Filter").fill(json.dumps({"data.n": {"$lt": 7}, "data.s": MARKUP}))
    click(page, "Apply")
    page.get_by_label("Field to chart").select_option("data.m")
    page.reload()
    expect_tail(page, [0, 2, 4, 6])
    expect(page.get_by_role("img", name="data.m, from -6 to 0")).to_be_visible()
    click(page, "Pause")
    click(page, "Copy as curl")
    printed = subprocess.run(
        page.evaluate("navigator.clipboard.readText()"), shell=True, check=True, capture_output=True, timeout=30
    )
    assert seqs(map(json.loads, printed.stdout.splitlines())) == [0, 2, 4, 6]
    visit(page, any_bus, starttime=at(10), endtime=at(259))
    expect_tail(page, range(10, 210))
    click(page, "Continue")
    expect_tail(page, range(10, 260))
    expect(page.get_by_text("End of the window")).to_be_visible()
    expect(page.locator("#latest .seq")).to_have_text(["998", "999"])


def test_json_folds_and_binary_is_hex_by_keyboard(page, any_bus):
    any_bus.send(message({"outer": {"inner": 2**63 - 1}}), message(b"\0\xffAB" * 500), form="bson")
    visit(page, any_bus)
    expect(page.locator("#tail .preview").last).to_contain_text("2.0 KB · 00 ff 41 42")
    page.locator("#tail summary").first.focus()
    page.keyboard.press("Enter")
    tree = page.locator("#tail .tree").first
    expect(tree).to_contain_text("outer: 1 field")
    expect(tree).not_to_contain_text("inner")
    for key in ("Tab", "Tab", "Enter"):
        page.keyboard.press(key)
    expect(tree).to_contain_text("inner: 9223372036854775807")


def test_markup_in_every_field_stays_text_also_at_phone_width(page, launch):
    bus = launch().bus("demo")
    session = bus.open({MARKUP: {"wait": True}}, cid=MARKUP)
    session.send(
        message({MARKUP: MARKUP, f"{MARKUP}n": 1, "__proto__": 2}, MARKUP, topic=MARKUP, type=MARKUP, **{MARKUP: 1})
    )
    page.set_viewport_size({"width": 360, "height": 700})

    def check(locator):
        expect(locator.first).to_contain_text(MARKUP)
        assert (page.locator("main img").count(), page.evaluate("document.documentElement.scrollWidth")) == (0, 360)

    page.goto(bus.daemon.url)
    check(page.locator("tbody"))
    page.locator("tbody a").click()
    page.locator("#tail summary").click()
    for part in ("h1", "#tail .tree", "#latest", "option"):
        check(page.locator(part))
    page.get_by_label("Filter").fill(json.dumps({f"${MARKUP[:28]}": 1}))
    page.keyboard.press("Enter")
    expect(page.locator("#filter-error")).to_contain_text(MARKUP[:28])
    page.get_by_role("link", name="Publish here").click()
    page.get_by_label("Data").fill(MARKUP)
    click(page, "Publish")
    check(page.locator("main [role=status]"))
    assert payloads(bus.read(MARKUP))[-1] == MARKUP
    page.get_by_role("link", name="Readers").click()
    check(page.locator("tbody tr"))
    expect(page.locator("tbody tr").first.locator("td").last).to_have_text("2")


def test_signing_in_shows_only_what_the_user_may_read(page, launch):
    ann = user("ann", read=["demo/mine"]) + output("passwd", input="pä55".encode()).decode()
    daemon = launch(config=user("admin", admin=True) + ann)
    daemon.bus("demo", **bearer("admin")).send(message(1, "mine"), message(2, "secret"))
    page.goto(daemon.url)
    page.get_by_label("User").fill("ann")
    page.get_by_label("Password").fill("wrong")
    page.keyboard.press("Enter")
    expect(page.get_by_text("the user name or password is wrong")).to_be_visible()
    page.get_by_label("Password").fill("pä55")
    page.keyboard.press("Enter")
    expect(page.locator("tbody a")).to_have_text(["mine"])
    visit(page, daemon.bus("demo"), "secret")
    expect(page.get_by_text("may not read the queue")).to_be_visible()
    click(page, "Sign out ann")
    page.get_by_label("Password").fill("admin")
    page.keyboard.press("Enter")
    expect(page.locator("#tail .preview")).to_have_text("2")


def test_a_flood_leaves_the_tab_usable_and_its_memory_bounded(page, launch):
    bus, done = launch("--no-fsync").bus(), Event()
    bus.fill(1)
    visit(page, bus)
    devtools = page.context.new_cdp_session(page)

    def flood():
        while not done.wait(0.05):
            bus.send(*(message({"n": n, "text": "x" * 200}) for n in range(500)))

    def footprint_past(seq):
        while int(page.locator("#tail .seq").last.inner_text()) < seq:
            page.wait_for_timeout(100)
        devtools.send("HeapProfiler.collectGarbage")
        heap = devtools.send("Runtime.getHeapUsage")
        return (heap["usedSize"] + heap.get("backingStorageSize", 0)) / 2**20

    with ThreadPoolExecutor(1) as pool:
        flooding = pool.submit(flood)
        try:
            early, late = footprint_past(5000), footprint_past(60_000)
            click(page, "Pause")
            expect(page.get_by_text("Paused")).to_be_visible()
        finally:
            done.set()
        flooding.result()
    assert (late - early < 8, page.locator("#tail .message").count()) == (True, 200)


def test_the_newest_row_opens_in_view_stays_there_and_is_copied_exactly(page, any_bus):
    any_bus.fill(150)
    any_bus.send(message({"n": 2**63 - 1, "raw": b"\0\xff", "s": MARKUP, "list": [1.5, None]}), form="bson")
    visit(page, any_bus)
    expect_tail(page, range(51, 151))
    page.locator("#tail summary").last.click()
    any_bus.fill(40)
    expect_tail(page, range(51, 191))
    expect(page.locator("#tail .tree").first).to_be_in_viewport(ratio=0.95)
    click(page, "Copy as JSON")
    expect(page.get_by_role("button", name="Copied")).to_be_visible()
    assert json.loads(page.evaluate("navigator.clipboard.readText()")) == any_bus.read()[150]


def test_jumping_to_a_number_a_window_by_arrival_and_downloading_the_selection(page, any_bus):
    any_bus.send(*(message(n, topic="ab"[n % 2]) for n in range(1000)))
    visit(page, any_bus)
    for text, cause in (("x", "expected a message's number"), ("1001", "will be 1000")):
        page.get_by_label("Jump to number").fill(text)
        page.keyboard.press("Enter")
        expect(page.locator("#seq-error")).to_contain_text(cause)
    page.get_by_label("Topics").fill("a")
    page.get_by_label("Jump to number").fill("300")
    page.keyboard.press("Enter")
    expect_tail(page, range(300, 700, 2))
    expect(page.locator("#tail .seq").first).to_be_in_viewport()
    name, lines = downloaded(page, "Download selection")
    assert (name, payloads(map(json.loads, lines.splitlines()))) == ("Q.jsonl", list(range(300, 1000, 2)))
    any_bus.fill(2)
    visit(page, any_bus, starttime=any_bus.info()["arrival"])
    expect_tail(page, [1000, 1001])


def test_the_chart_passes_over_ids_and_spreads_a_batch_and_examples_are_the_queues_own(page, any_bus):
    rows = [{"eventId": 70 * n, "row": n, "mag": n % 7} for n in range(50)]
    any_bus.send(*(message(each, topic=("chile", "japan")[each["row"] % 2]) for each in rows))
    visit(page, any_bus)
    line = page.get_by_role("img", name="data.mag, from 0 to 6").locator("polyline")
    assert len({point.split(",")[0] for point in line.get_attribute("points").split()}) == 50
    expect(page.get_by_label("Topics")).to_have_attribute("placeholder", "e.g. chile, japan")
    expect(page.get_by_label("Filter")).to_have_attribute("placeholder", re.compile(r'e.g. {"data.(row|mag)": '))


def test_only_an_admin_is_offered_to_drop_a_queue_and_must_confirm(page, launch):
    daemon = launch(config=user("admin", admin=True) + '[anonymous]\nread = ["demo/*"]')
    bus = daemon.bus("demo", **bearer("admin"))
    bus.send(message(1, MARKUP))
    with page.expect_response("**/whoami"):
        visit(page, bus, MARKUP)
    expect_tail(page, [0])
    expect(page.get_by_role("button", name="Drop queue")).to_have_count(0)
    click(page, "Sign in")
    page.get_by_label("Password").fill("admin")
    page.keyboard.press("Enter")
    for text, key in ((MARKUP, "Escape"), ("Q", "Enter")):
        click(page, "Drop queue")
        page.keyboard.type(text)
        page.keyboard.press(key)
    assert bus.info(MARKUP)["count"] == 1
    page.get_by_label("Type its name").fill(MARKUP)
    page.keyboard.press("Enter")
    expect(page.get_by_text("There are no queues")).to_be_visible()
