import json
import subprocess

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.rig import PATIENCE, find_chromium, tool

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


@pytest.fixture
def node(tmp_path):
    """Runs a script that has the module's names and `bus`, and returns the JSON value that it returns."""

    def run(bus, script, value=None):
        (tmp_path / "busserver.mjs").write_bytes(bus.daemon.http.get("/-/busserver.js").content)
        (tmp_path / "script.mjs").write_text(f"""
            import {{ last, publish, subscribe, work }} from "./busserver.mjs";
            const [bus, value] = {json.dumps([bus.url, value])};
            const all = async (messages) => {{
                const found = [];
                for await (const each of messages) found.push(each.data);
                return found;
            }};
            const failure = (work) => work().then(() => null, (error) => [error.status ?? error.name, error.message]);
            console.log(JSON.stringify(await (async () => {{ {script} }})()));""")
        command = [tool("node", "nodejs"), tmp_path / "script.mjs"]
        result = subprocess.run(command, capture_output=True, timeout=PATIENCE, text=True)
        assert result.returncode == 0, result.stderr
        return json.loads(result.stdout)

    return run
