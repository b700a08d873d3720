"""The tail neither repeats, skips nor reorders, whatever fails or is clicked while it loads."""

import re

import pytest
from playwright.sync_api import expect

from tests.rig import eventually
from tests.rig.hmb import message

from .steps import click, expect_tail, visit

# While `stall` is unresolved, the page reads no more of any response.
STALLING = """{
    const read = ReadableStreamDefaultReader.prototype.read;
    ReadableStreamDefaultReader.prototype.read = async function () {
        await window.stall?.promise;
        return read.call(this);
    };
}"""


def intercept(page, query):
    """A function that waits for the next request with this in its query, and returns it unanswered."""
    waiting = []
    page.route(re.compile(f"/sub/.*{query}"), lambda route: waiting.append(route))

    def next_request():
        eventually(lambda: page.evaluate("true") and waiting)  # Playwright calls back only during its own calls
        return waiting.pop(0)

    return next_request


def fill_with_a_rare_topic(bus):
    """The console needs two requests to find the three messages of the topic `a`."""
    bus.send(*(message(topic="b" if n % 100 else "a") for n in range(300)))


def test_history_that_is_asked_for_again_is_shown_once(page, any_bus):
    fill_with_a_rare_topic(any_bus)
    next_request = intercept(page, "endseq=199")
    visit(page, any_bus, topics="a")
    next_request().abort()
    next_request().continue_()
    expect_tail(page, [0, 100, 200])


def test_asking_for_earlier_messages_during_the_first_load_shows_them_once(page, any_bus):
    fill_with_a_rare_topic(any_bus)
    next_request = intercept(page, "endseq=199")
    visit(page, any_bus, topics="a")
    first = next_request()
    click(page, "Show earlier")
    next_request().continue_()
    expect_tail(page, [0, 100, 200])
    first.continue_()
    any_bus.send(message(topic="a"))
    click(page, "Resume")
    expect_tail(page, [0, 100, 200, 300])


def test_resuming_during_a_first_load_that_fails_repeats_nothing(page, any_bus):
    any_bus.fill(10)
    next_request = intercept(page, "endseq=9&")
    visit(page, any_bus)
    first = next_request()
    click(page, "Pause")
    click(page, "Resume")
    any_bus.fill(1)
    expect_tail(page, [10])
    click(page, "Pause")
    any_bus.fill(4)
    first.abort()
    page.wait_for_timeout(1000)  # a retry would come within this
    click(page, "Resume")
    expect_tail(page, range(10, 15))
    click(page, "Show earlier")
    next_request().continue_()
    expect_tail(page, range(15))


def test_resuming_while_earlier_messages_load_leaves_no_hole(page, any_bus):
    any_bus.fill(1000)
    next_request = intercept(page, "endseq=899")
    visit(page, any_bus)
    expect_tail(page, range(900, 1000))
    click(page, "Show earlier")
    earlier = next_request()
    any_bus.fill(150)
    click(page, "Resume")
    expect_tail(page, range(950, 1150))
    earlier.continue_()
    click(page, "Show earlier")
    expect_tail(page, range(850, 1150))


def test_what_a_burst_pushes_out_of_an_empty_tail_is_among_the_earlier_messages(page, any_bus):
    with page.expect_response(re.compile("/sub/")):
        visit(page, any_bus)
    expect(page.get_by_role("button", name="Show earlier")).to_be_hidden()
    any_bus.fill(300)
    expect_tail(page, range(100, 300))
    click(page, "Show earlier")
    expect_tail(page, range(300))


def test_heartbeats_take_no_room_in_a_screenful(page, any_bus):
    any_bus.fill(199)
    page.add_init_script(STALLING)
    next_request = intercept(page, "heartbeat=5")
    visit(page, any_bus, seq=0)
    stream = next_request()
    stream.continue_(url=stream.request.url.replace("heartbeat=5", "heartbeat=0.1"))
    page.unroute_all()
    expect_tail(page, range(199))
    page.evaluate("void (window.stall = Promise.withResolvers())")
    page.wait_for_timeout(500)  # so that heartbeats and messages come in one chunk
    any_bus.fill(5)
    page.wait_for_timeout(200)
    page.evaluate("stall.resolve()")
    expect_tail(page, range(200))
    click(page, "Continue")
    expect_tail(page, range(204))


@pytest.mark.parametrize(
    ("selection", "button", "before", "after"),
    [
        ({}, "Show earlier", range(200, 300), range(250, 350)),
        ({"topics": "a"}, "Resume", [0, 100, 200], [0, 100, 200]),
        ({"seq": 290}, "Continue", range(290, 300), range(290, 350)),
    ],
)
def test_it_begins_again_when_the_store_has_been_replaced(page, launch, selection, button, before, after):
    bus = launch(database="memory://").bus()
    fill_with_a_rare_topic(bus)
    visit(page, bus, **selection)
    expect_tail(page, before)
    bus.send(message(topic="a"))
    expect(page.locator("#tail .seq").last).to_have_text("300")
    click(page, "Pause")
    bus.daemon.restart()
    fill_with_a_rare_topic(bus)
    bus.fill(50)
    click(page, button)
    expect(page.locator("#note")).to_contain_text("replaced or restored")
    expect_tail(page, after)
