"""Headless Chromium, for the tests of the status page."""

import contextlib
import shutil
import time
from urllib.parse import urlsplit

from playwright.sync_api import expect, sync_playwright

SCRIPT = "<script>alert(1)</script>"
MARKUP = '"><img src=x onerror=alert(2)>{{7*7}}'
CUT_OFF = """() => [...document.querySelectorAll("main :is(bdi, b, small, td, code, .chart)")].filter((part) => {
    const frame = part.closest(".figure, .labels, .tile, .card, .panel, section");
    const [inner, outer] = [part, frame].map((element) => element.getBoundingClientRect());
    return inner.right > Math.min(outer.right, innerWidth) + 1;
}).map((part) => part.outerHTML)"""
_QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]

expect.set_options(timeout=60_000)


@contextlib.contextmanager
def chromium():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=_QUIET)


@contextlib.contextmanager
def watched_page(browser, daemon, **options):
    """Whatever a test does: no dialog, no error, nothing that the page's policy had to block, no outside request."""
    page, troubles, hosts = browser.new_page(**options), [], set()
    page.on("dialog", lambda dialog: (troubles.append(dialog.message), dialog.dismiss()))
    page.on("pageerror", troubles.append)
    page.on("console", lambda message: "Content Security" in message.text and troubles.append(message.text))
    page.on("request", lambda request: hosts.add(urlsplit(request.url).netloc))
    with page:
        yield page
    assert (troubles, hosts - {""}) == ([], {daemon.address})  # the browser's own icons have no host


def refresh(page):
    """Have the page refresh itself now, as its timer does, and wait until the daemon has answered."""
    again = "async () => { trouble = await refresh(); showTrouble(); return trouble !== 'No answer' }"
    deadline = time.monotonic() + 30
    while not page.evaluate(again):  # the daemon may be over its budget of time
        assert time.monotonic() < deadline
        time.sleep(0.5)
