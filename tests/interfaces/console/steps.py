"""What a user does in the console, and what all its tests look for."""

from urllib.parse import urlencode

from playwright.sync_api import expect

MARKUP = "<img src=x onerror=alert(1)>'\"`id`"


def visit(page, bus, queue="Q", **query):
    page.goto(f"{bus.daemon.url}/#/queue?{urlencode({'bus': bus.name, 'queue': queue, **query})}")


def expect_tail(page, numbers):
    expect(page.locator("#tail .seq")).to_have_text([str(each) for each in numbers])


def click(page, name):
    page.get_by_role("button", name=name).last.click()


def downloaded(page, button):
    with page.expect_download() as download:
        click(page, button)
    return download.value.suggested_filename, download.value.path().read_bytes()
