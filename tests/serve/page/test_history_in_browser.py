"""Ranges of time, the readout and what differs, on the page of a real daemon in headless Chromium."""

import datetime
import re
import time
from urllib.parse import parse_qs, urlsplit

import pytest
from playwright.sync_api import expect

from sketchd.config.model.retention import MINUTE_MS
from sketchd.history.question import format_time
from tests.support.browser import CUT_OFF, MARKUP, SCRIPT, refresh, watched_page
from tests.support.daemon import Daemon, config_for

MINUTES, INCIDENT = 50, range(30, 40)
START_MS = (time.time_ns() // 10**6 // MINUTE_MS - 120) * MINUTE_MS  # so old that they count as an import
RETAINED = {"window": "1m", "retain": "1d"}
SKETCHES = [
    {"name": "hits", "type": "total", "by": {"store": "shop"}, **RETAINED},
    {"name": "users", "type": "distinct", "item": "user", "error": 0.2, **RETAINED},
    {"name": "mix", "type": "subset_sum", "by": ["shop"], "keep": ["version"], **RETAINED},
]


def at(minute):
    return format_time(START_MS + minute * MINUTE_MS)


def clock(minute, zone=datetime.UTC):
    return f"{datetime.datetime.fromisoformat(at(minute)).astimezone(zone):%H:%M}"


def events():
    """In each minute, one shop has 60 events and the other 20. An incident adds 60 of a new version to the first."""
    for minute in range(MINUTES):
        kinds = [(MARKUP, "1")] * 60 + [("quiet", "1")] * 20 + [(MARKUP, SCRIPT)] * (60 if minute in INCIDENT else 0)
        for n, (shop, version) in enumerate(kinds):
            yield {"ts": START_MS + minute * MINUTE_MS + 400 * n, "shop": shop, "version": version, "user": n}


@pytest.fixture(scope="module")
def daemon(kafka, tmp_path_factory):
    topic = kafka.create_topic()
    kafka.produce(topic, events())
    retained = {"name": "s", "topics": [topic], "time": "ts", "delay": "0s", "sketches": SKETCHES}
    plain = {"name": "plain", "topics": [topic], "sketches": [{"name": "n", "type": "total"}]}
    with Daemon(tmp_path_factory.mktemp("daemon"), config_for(kafka, retained, plain)) as daemon:
        daemon.wait_for(lambda metrics: metrics.value("sketchd_caught_up"))
        yield daemon


@pytest.fixture
def page(browser, daemon):
    with watched_page(browser, daemon, timezone_id="Asia/Kolkata", has_touch=True) as page:
        yield page


def show(page, daemon, sketch="hits"):
    page.goto(f"{daemon.url}/?sketch={sketch}&from={at(0)}&to={at(MINUTES)}")
    expect(page.locator(".chart").first).to_be_visible()


def place(page, minute, row=0):
    ticks = page.locator(".ticks").nth(row)
    ticks.scroll_into_view_if_needed()
    box = ticks.bounding_box()
    return box["x"] + box["width"] * (minute + 0.5) / MINUTES, box["y"] + box["height"] / 2


def drag(page, first, last, row=0, midway=lambda: None):
    page.mouse.move(*place(page, first, row))
    page.mouse.down()
    page.mouse.move(*place(page, (first + last) // 2, row))
    midway()
    page.mouse.move(*place(page, last, row))
    page.mouse.up()


def expect_the_incident(page):
    expect(page.locator("#differs tr", has_text=SCRIPT).locator(".number")).to_contain_text(["0.0%", "50.0%", "+50.0"])
    query = parse_qs(urlsplit(page.url).query)
    assert (query["span_from"], query["span_to"]) == ([at(INCIDENT.start)], [at(INCIDENT.stop)])


def test_a_preset_leads_to_an_address_with_absolute_times(page, daemon):
    page.goto(daemon.url)
    page.locator("#sketch-hits").get_by_role("link", name="3h").click()
    expect(page.locator("#series td.number b")).to_have_text(["3,600", "1,000"])
    query = parse_qs(urlsplit(page.url).query)
    start, end = (datetime.datetime.fromisoformat(query[name][0]) for name in ("from", "to"))
    assert (end - start, end.second, end.tzinfo) == (datetime.timedelta(hours=3), 0, datetime.UTC)
    page.get_by_role("link", name="Live").click()
    expect(page.locator("#series")).to_have_attribute("data-live", "")


def test_typed_times_are_in_utc_and_a_search_and_a_subset_keep_the_range(page, daemon):
    page.goto(f"{daemon.url}/?sketch=mix")
    page.get_by_label("From (UTC)", exact=True).fill(at(25)[:16])
    page.get_by_label("To (UTC)", exact=True).fill(at(32)[:16])
    page.get_by_role("button", name="Show").click()
    expect(page.locator("#series td.number b")).to_have_text(["540", "140"])
    page.get_by_role("searchbox").fill("quiet")
    page.keyboard.press("Enter")
    expect(page.locator("#series td.number b")).to_have_text(["140"])
    page.get_by_label("Where").fill("version: {ne: 1}")
    page.keyboard.press("Enter")
    expect(page.locator("#sums td.number b")).to_have_text(["120"])


def test_the_readout_follows_the_mouse_a_finger_and_the_keys_and_names_the_zones(page, daemon):
    show(page, daemon)
    readout, india = page.locator("#readout"), datetime.timezone(datetime.timedelta(hours=5.5))
    page.mouse.move(*place(page, 30))
    expect(readout).to_contain_text(re.compile(f"120exact.*{clock(30)}.*{clock(31)} UTC.*{clock(31, india)} GMT.5:30"))
    page.touchscreen.tap(*place(page, 5, row=1))
    expect(readout).to_contain_text(re.compile(f"20exact.*{clock(5)}"))
    page.keyboard.press("Shift+Tab")
    expect(readout).to_contain_text(re.compile(f"60exact.*{clock(MINUTES - 1)}"))
    page.keyboard.press("PageUp")
    expect(readout).to_contain_text(re.compile(f"120exact.*{clock(39)}"))
    page.keyboard.press("Escape")
    expect(readout).to_be_hidden()


def test_a_tick_stands_at_its_time_and_an_interval_is_a_band(page, daemon):
    show(page, daemon, "users")
    tick = page.locator(".ticks text").filter(has_text=":").first
    box = tick.bounding_box()
    page.mouse.move(box["x"] + box["width"] / 2 + 3, box["y"] - 20)
    expect(page.locator("#readout small").first).to_contain_text(re.compile(rf", {tick.text_content()}\s?–"))
    expect(page.locator("#readout span")).to_have_text(re.compile(r"[\d.]+ to [\d.]+"))
    line, band = (page.locator(f"path.{part}").evaluate("path => path.getBBox().height") for part in ("line", "band"))
    assert band > line


def test_a_drag_says_what_differs_in_that_key_and_its_address_says_so_again(page, daemon):
    show(page, daemon)
    asked = []
    page.on("request", lambda request: asked.append(request.url))
    drag(page, 39, 30, midway=lambda: refresh(page))
    expect_the_incident(page)
    refresh(page)
    [only_range] = [url for url in asked if "from=" in url]
    assert only_range.endswith("only=differs")
    said = page.locator("#differs").inner_text()
    assert MARKUP in said
    assert page.locator("main script, main img").count() == 0
    page.goto(page.url)
    expect(page.locator("#differs")).to_have_text(said, use_inner_text=True)

    drag(page, 30, 39, row=1)
    expect(page.locator("#differs")).to_contain_text("Nothing differs by more than chance")
    drag(page, 0, 9)
    expect(page.locator("#differs")).to_contain_text("No events were counted before the span")
    page.get_by_role("link", name="Clear").click()
    expect(page.locator("#differs")).to_contain_text("Drag across a chart")


def test_the_readout_and_a_span_end_with_a_shorter_last_step(page, daemon):
    end = format_time(START_MS + 39 * MINUTE_MS + 58_000)
    page.goto(f"{daemon.url}/?sketch=hits&from={at(0)}&to={end}")
    page.locator(".chart").first.focus()
    expect(page.locator("#readout")).to_contain_text(re.compile(f"120exact.*{clock(39)}:00.*{clock(39)}:58 UTC"))
    for key in ("Shift+PageUp", "Enter"):
        page.keyboard.press(key)
    expect(page.locator("#differs table")).to_be_visible()
    assert parse_qs(urlsplit(page.url).query)["span_to"] == [end]


def test_a_span_can_be_chosen_with_the_keys(page, daemon):
    show(page, daemon)
    page.locator(".chart").first.focus()
    for key in ("PageUp", "Shift+PageUp", "Shift+ArrowRight", "Enter"):
        page.keyboard.press(key)
    expect_the_incident(page)
    expect(page.locator("#differs")).to_be_focused()


def test_a_finger_can_drag_on_a_phone_and_nothing_is_cut_off(page, daemon):
    page.set_viewport_size({"width": 390, "height": 800})
    page.emulate_media(color_scheme="dark")
    show(page, daemon)
    screen = page.context.new_cdp_session(page)
    for kind, minutes in (("touchStart", [30]), ("touchMove", [35]), ("touchMove", [39]), ("touchEnd", [])):
        points = [dict(zip("xy", place(page, minute), strict=True)) for minute in minutes]
        screen.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
    expect_the_incident(page)
    expect(page.locator("#differs table")).to_be_in_viewport()
    page.touchscreen.tap(*place(page, MINUTES - 1))
    expect(page.locator("#readout")).to_be_in_viewport(ratio=1)
    for width in (390, 920, 1400):
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate(CUT_OFF) == []
        assert page.evaluate("document.documentElement.scrollWidth") <= width


def test_a_live_chart_holds_still_under_a_drag_and_says_how_to_get_an_answer(page, daemon):
    page.goto(f"{daemon.url}/?sketch=n")

    def refresh_in_vain():
        refresh(page)
        expect(page.locator("#stale")).to_contain_text("Paused")

    drag(page, 5, MINUTES - 1, midway=refresh_in_vain)
    expect(page.locator("#differs .notice")).to_contain_text("That takes a subset_sum with retain")
    refresh(page)
    expect(page.locator("#stale")).to_be_hidden()
    assert page.locator("#series table").evaluate("table => table.style.getPropertyValue('--span-to')") not in ("", "0")
