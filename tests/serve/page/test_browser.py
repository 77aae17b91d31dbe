"""The page of a real daemon, in headless Chromium."""

import os
import re
import signal

import pytest
from playwright.sync_api import expect

from tests.support.browser import CUT_OFF, MARKUP, SCRIPT, refresh, watched_page
from tests.support.daemon import Daemon, config_for, counting
from tests.support.gateway import Gateway

PATHS = [f"/api/v2/{'organizations/and/their/projects/' * 8}{end}" for end in ("list", "edit")]
ADDRESSES = [f"2001:db8:85a3:1234:5678:8a2e:370:733{end}" for end in "45"]
SKETCHES = [
    {"name": "hits", "type": "total", "by": ["shop"], "max_keys": 2000},
    {"name": "users", "type": "distinct", "item": "user", "error": 0.1, "help": MARKUP},
    {"name": "sent", "type": "subset_sum", "weight": "bytes", "keep": ["shop", "status"], "size": 4096},
    {"name": "ms", "type": "quantile", "value": "ms", "by": ["path", "ip"], "where": {"ms": {"exists": True}}},
]
EVENTS = [
    *({"shop": f"shop-{n:04}", "user": n, "status": 200, "bytes": 10} for n in range(2, 998)),
    *(
        {"shop": f"shop-{n:04}", "user": n, "status": 200, "bytes": 10, "ms": 123456, "path": path, "ip": ADDRESSES[n]}
        for n, path in enumerate(PATHS)
    ),
    *[{"shop": SCRIPT, "status": 503, "bytes": 7, "user": 1}] * 3,
    *[{"shop": MARKUP, "status": 500, "bytes": 5, "user": 1}] * 2,
    "a secret that is not JSON",
]


@pytest.fixture(scope="module")
def topic(kafka):
    topic = kafka.create_topic()
    kafka.produce(topic, EVENTS)
    return topic


@pytest.fixture(scope="module")
def daemon(kafka, topic, tmp_path_factory):
    config = {"kafka": kafka.client_config(), "streams": [{"name": "s", "topics": [topic], "sketches": SKETCHES}]}
    with Daemon(tmp_path_factory.mktemp("daemon"), config) as daemon:
        daemon.wait_for(lambda m: m.sum("sketchd_events_total") == len(EVENTS) and m.value("sketchd_caught_up"))
        yield daemon


@pytest.fixture
def page(browser, daemon):
    with watched_page(browser, daemon) as page:
        page.goto(daemon.url)
        yield page


def test_it_shows_health_and_rejects_but_not_their_content(page, topic):
    expect(page.locator("#state")).to_contain_text("Caught up")
    expect(page.locator(".tile", has_text="Lag").locator("b")).to_have_text("0")
    expect(page.locator(".tile", has_text="Snapshot age").locator("b")).to_contain_text(" s")
    expect(page.locator("#rejects")).to_contain_text("it is not valid JSON")
    expect(page.locator("#rejects")).to_contain_text(topic)
    assert "a secret" not in page.content()


def test_markup_in_keys_help_and_queries_is_shown_as_text(page, daemon):
    expect(page.locator("#sketch-hits bdi")).to_contain_text([SCRIPT, MARKUP])
    expect(page.locator("#sketch-users > p")).to_have_text(MARKUP)
    page.get_by_role("link", name="hits").click()
    for text in (SCRIPT, MARKUP):
        page.get_by_role("searchbox").fill(text)
        page.keyboard.press("Enter")
        expect(page.locator("#series bdi")).to_have_text([text])
        expect(page.get_by_role("searchbox")).to_have_value(text)
        assert page.locator("main script, main img").count() == 0
    assert page.goto(f"{daemon.url}/?sketch={SCRIPT}").status == 404
    expect(page.locator(".notice")).to_contain_text(SCRIPT)


def test_a_link_to_an_unknown_sketch_does_not_say_that_the_daemon_is_gone(page, daemon):
    page.goto(f"{daemon.url}/?sketch=hit")
    refresh(page)
    expect(page.locator(".notice")).to_contain_text('Did you mean "hits"?')
    expect(page.locator("#state")).to_be_visible()


def test_a_thousand_keys_can_be_paged_and_searched(page):
    page.get_by_role("link", name="All 1,000 series").click()
    expect(page.locator("#series")).to_contain_text("Page 1 of 25")
    first = set(page.locator("#series bdi").all_inner_texts())
    page.get_by_role("link", name="Next").click()
    expect(page.locator("#series")).to_contain_text("Page 2 of 25")
    assert len(first | set(page.locator("#series bdi").all_inner_texts())) == 80
    page.get_by_role("searchbox").fill("SHOP-077")
    page.keyboard.press("Enter")
    expect(page.locator("#series bdi")).to_have_text([f"shop-077{n}" for n in range(10)])


def test_the_form_answers_subset_queries_and_explains_bad_ones(page):
    page.get_by_label("Where").fill("status: {gte: 500}")
    page.get_by_label("shop").check()
    page.get_by_role("button", name="Estimate").click()
    expect(page.locator("#sums bdi")).to_have_text([SCRIPT, MARKUP])
    expect(page.locator("#sums td.number b")).to_have_text(["31", "21", "10"])
    page.get_by_label("Where").fill("stauts: 500")
    page.keyboard.press("Enter")
    expect(page.locator("#sums")).to_contain_text('Did you mean "status"?')


def test_a_value_that_no_event_has_is_pointed_out_beside_the_tests_that_there_are(page):
    page.get_by_label("Where").fill("status: 5xx")
    page.keyboard.press("Enter")
    expect(page.locator("#sums .notice")).to_contain_text('No sampled event has the value "5xx" in "status"')
    expect(page.get_by_text("status: {gte: 500, lt: 600}")).to_be_visible()


def test_more_groups_can_be_shown_and_a_search_keeps_the_question(page, daemon):
    page.goto(f"{daemon.url}/?sketch=sent&where=status:+200&group_by=shop")
    expect(page.locator("#sums bdi")).to_have_count(20)
    page.get_by_role("link", name="Show 100 groups").click()
    expect(page.locator("#sums bdi")).to_have_count(100)
    page.get_by_role("searchbox").fill("nothing")
    page.keyboard.press("Enter")
    expect(page.locator("#series")).to_contain_text("Nothing matches")
    expect(page.get_by_label("Where")).to_have_value("status: 200")
    expect(page.locator("#sums bdi")).to_have_count(100)


def test_it_is_light_or_dark(page):
    backgrounds = set()
    for scheme in ("light", "dark"):
        page.emulate_media(color_scheme=scheme)
        backgrounds.add(page.evaluate("getComputedStyle(document.body).backgroundColor"))
    assert len(backgrounds) == 2


@pytest.mark.parametrize(
    "query", ["", "sketch=ms", "sketch=sent&where=status:+5xx", "sketch=sent&where=&group_by=shop"]
)
def test_nothing_is_cut_off_on_a_phone_a_tablet_or_a_desktop(page, daemon, query):
    page.goto(f"{daemon.url}/?{query}")
    expect(page.locator(".chart").first).to_be_attached()
    for width in (390, 920, 1400):
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate(CUT_OFF) == []
        assert page.evaluate("document.documentElement.scrollWidth") <= width
    if query in ("", "sketch=ms"):
        ends = {text[-4:] for text in page.locator("bdi").all_inner_texts()}
        assert ends >= {"list", "edit", "7334", "7335"}


def hits_of(page, shop):
    return page.locator("#sketch-hits .row", has_text=shop).locator("b")


def send_hits(kafka, topic, shop, count):
    kafka.produce(topic, [{"shop": shop, "user": 1, "status": 200, "bytes": 0}] * count)


def test_it_follows_events_without_disturbing_the_form_or_the_focus(page, kafka, topic):
    page.get_by_label("Where").fill("half typed")
    page.get_by_role("link", name="hits").focus()
    page.keyboard.press("Tab")
    send_hits(kafka, topic, "shop-0001", 1)
    expect(hits_of(page, "shop-0001")).to_have_text("2")
    expect(page.get_by_role("link", name="All 1,000 series")).to_be_focused()
    expect(page.get_by_label("Where")).to_have_value("half typed")
    assert page.evaluate("document.querySelector('#sketch-users .band').getBBox().height") > 0


def test_it_says_that_it_is_paused_while_text_is_selected(page, kafka, topic):
    page.locator("#sketch-hits bdi").first.select_text()
    expect(page.locator("#stale")).to_contain_text("Paused")
    expect(page.locator("#state")).to_be_hidden()
    send_hits(kafka, topic, "shop-0997", 1)
    refresh(page)
    assert page.evaluate("getSelection().toString()") == SCRIPT
    page.evaluate("getSelection().removeAllRanges()")
    expect(hits_of(page, "shop-0997")).to_have_text("2")
    expect(page.locator("#stale")).to_be_hidden()


def test_a_click_with_a_refresh_inside_it_is_not_lost(page):
    page.get_by_role("link", name="hits").hover()
    page.mouse.down()
    refresh(page)
    page.mouse.up()
    expect(page.get_by_role("heading", level=1)).to_have_text("hits")


def test_it_tells_an_outage_from_a_backlog_and_from_a_daemon_that_is_gone(browser, kafka, start_daemon):
    topic = kafka.create_topic()
    kafka.produce(topic, [{}] * 5)
    with Gateway(kafka) as gateway, browser.new_page(viewport={"width": 390, "height": 400}) as page:
        config = config_for(kafka, counting(topic))
        config["kafka"]["bootstrap.servers"] = gateway.bootstrap
        daemon = start_daemon(config)
        page.goto(daemon.url)
        state, count = page.locator("#state"), page.locator("#sketch-n b")
        lag = page.locator(".tile", has_text="Lag").locator("b")
        expect(count).to_have_text("5")
        expect(state).to_contain_text("Caught up")
        count.scroll_into_view_if_needed()

        gateway.freeze()
        expect(state).to_contain_text("Waiting for Kafka")
        expect(state).to_be_in_viewport()
        expect(lag).to_have_text("unknown")
        expect(page.locator("#notices")).to_contain_text("Kafka does not answer (")

        gateway.fetching.clear()
        kafka.produce(topic, [{}] * 700)
        gateway.thaw()
        expect(lag).to_have_text("700")
        expect(state).to_contain_text("Behind")

        gateway.fetching.set()
        expect(count).to_have_text("705")
        expect(state).to_contain_text("Caught up")
        expect(lag).to_have_text("0")
        expect(page.locator("#notices .notice")).to_have_count(0)

        daemon.stop()
        expect(page.get_by_role("alert")).to_have_text("No answer")
        expect(page.get_by_role("alert")).to_be_in_viewport()
        expect(state).to_be_hidden()
        expect(page.locator("#sketches")).to_have_css("opacity", "0.5")


def test_it_names_a_missing_topic_and_tells_when_the_ingest_thread_is_stuck(browser, kafka, start_daemon):
    topic = kafka.create_topic()
    daemon = start_daemon(config_for(kafka, counting(topic, f"{topic}-typo")))
    with watched_page(browser, daemon) as page:
        page.goto(daemon.url)
        expect(page.locator("#notices")).to_contain_text(f"Topic {topic}-typo does not exist.")

        config = daemon.config_path.read_text()
        daemon.config_path.unlink()
        os.mkfifo(daemon.config_path)  # a reload hangs on it, as on a disk that does not answer
        os.kill(daemon.pid, signal.SIGHUP)
        expect(page.locator("#state .pill")).to_have_text("Stalled")
        expect(page.locator("#notices")).to_contain_text("stopped refreshing")
        expect(page.locator("#sketches")).to_have_css("opacity", "0.5")

        daemon.config_path.write_text(config)
        expect(page.locator("#sketches")).to_have_css("opacity", "1")
        expect(page.locator("#state")).not_to_contain_text("Stalled")


def test_it_says_so_before_a_request_that_hangs_has_timed_out(page, daemon):
    page.clock.install()
    page.reload()
    page.route(f"{daemon.url}/", lambda route: None)
    page.clock.run_for(12_000)
    expect(page.locator("#stale")).to_contain_text(re.compile(r"answer\s+updated [1-9]\d s ago"))
    page.unroute_all(behavior="ignoreErrors")
