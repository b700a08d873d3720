import pytest
from playwright.sync_api import expect, sync_playwright

from tests.rig import PATIENCE, find_chromium

expect.set_options(timeout=PATIENCE * 1000)


@pytest.fixture(scope="package")
def browser():
    binary = find_chromium()
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=binary, args=["--disable-gpu", "--disable-quic", "--no-proxy-server"]
        )
        yield browser
        browser.close()


@pytest.fixture
def page(browser):
    """A script error, a breach of the page's policy, a dialog, or a request to another host fails the test."""
    context = browser.new_context(permissions=["clipboard-read", "clipboard-write"])
    page, faults = context.new_page(), []
    page.on("pageerror", faults.append)
    page.on("dialog", faults.append)
    page.on("console", lambda line: "Content Security" in line.text and faults.append(line.text))
    page.on("request", lambda request: request.url.startswith("http://127.0.0.1:") or faults.append(request.url))
    yield page
    context.close()
    assert faults == []
