"""The page for a range of time, without a browser."""

import re
from types import SimpleNamespace
from urllib.parse import parse_qs

import pytest

from sketchd.config.model.retention import DAY_MS, HOUR_MS, MINUTE_MS
from sketchd.history import ranges
from sketchd.serve.page.charts import Axis
from sketchd.serve.page.history import steps_in
from sketchd.serve.page.times import TimeRange
from sketchd.serve.routes import Request, Routes
from sketchd.serve.status import StatusHolder
from tests.history.test_ranges import KINDS
from tests.support.engines import NOW_MS
from tests.support.history import HistoryRig

NOW = "2027-01-15T08:00:00Z"
COUNT = "{name: n, type: total, by: [k], window: 5m, retain: 7d}"


def rig_with(folder, *sketches):
    """Each of the last 120 minutes has ten events. The clock is half a minute further."""
    rig = HistoryRig(folder, *sketches)
    rig.now_ms += 30_000
    ages_ms = range(1, 2 * HOUR_MS, 6000)
    events = ({"ts": NOW_MS - ms, "k": "ab"[n % 2], "u": n % 7, "w": n % 100 + 1} for n, ms in enumerate(ages_ms))
    return rig.send(*events).settle()


def ask(rig, query):
    return Routes(rig.holder).answer(Request("/", parse_qs(query, keep_blank_values=True)))


def html(rig, query):
    response = ask(rig, query)
    if "Location" in response.headers:
        response = ask(rig, response.headers["Location"][1:])
    assert response.status == 200
    return b"".join(response.body).decode()


def text(rig, query):
    return " ".join(re.sub(r"<[^>]*>", " ", html(rig, query)).split())


@pytest.mark.parametrize(
    ("asked", "fixed"),
    [
        ("from=now-1h", f"from=2027-01-15T07:00:00Z&to={NOW}"),
        ("from=2027-01-15T07:05&to=", f"from=2027-01-15T07:05:00Z&to={NOW}"),
        ("from=2027-01-15T08:05%2B01:00&to=2099-01-01T00:00Z", "from=2027-01-15T07:05:00Z&to=2027-01-15T08:00:30Z"),
        ("from=now-4350m&q=a%0d%0ab", f"from=2027-01-12T07:00:00Z&q=a%0D%0Ab&to={NOW}"),
        ("span_from=now-10m&span_to=now-5m", "span_from=2027-01-15T07:50:00Z&span_to=2027-01-15T07:55:00Z"),
    ],
)
def test_times_that_could_mean_something_else_later_are_redirected_to_fixed_ones(tmp_path, asked, fixed):
    rig = rig_with(tmp_path, COUNT)
    assert ask(rig, f"sketch=n&{asked}").headers == {"Location": f"?sketch=n&{fixed}"}
    assert ask(rig, f"sketch=n&{fixed}").status == 200


@pytest.mark.parametrize("query", ["sketch=n&from=now-1h", "sketch=n&span_from=now-1h&only=differs"])
def test_a_link_that_is_opened_during_a_start_waits_for_the_sketches(query):
    starting = SimpleNamespace(holder=StatusHolder())
    assert "sketchd is loading its state" in text(starting, query)


def test_an_address_gives_the_same_answer_after_further_events(tmp_path):
    rig = rig_with(tmp_path, COUNT)
    address = ask(rig, "sketch=n&from=now-1h").headers["Location"][1:]
    rig.now_ms += HOUR_MS
    rig.send(*[{"ts": NOW_MS + 40_000, "k": "a"}] * 9).settle()
    assert "a 300 exact" in text(rig, address)


def test_the_preset_of_the_whole_history_is_complete_and_a_longer_range_warns(tmp_path):
    rig = rig_with(tmp_path, COUNT)
    assert "a 600 exact" in text(rig, "sketch=n&from=now-7d")
    longer = text(rig, "sketch=n&from=now-8d")
    assert "a 600 at least 600 (filling)" in longer
    assert "The history does not have the events up to" in longer
    assert 'data-points="0 0 Infinity filling;' in html(rig, "sketch=n&from=now-8d")


@pytest.mark.parametrize("kind", KINDS)
def test_every_type_has_its_answers_and_charts(tmp_path, kind):
    rig = rig_with(tmp_path, f"{{name: n, type: {kind}, {KINDS[kind]}, by: [k], retain: 1d}}")
    page = html(rig, "sketch=n&from=now-1h")
    answers = rig.get("n/estimates", f"from=2027-01-15T07:00Z&to={NOW}")["series"]
    assert sorted(re.findall(r'<b title="(.*?)"', page)) == sorted(f"{one['estimate']:,.15g}" for one in answers)
    assert 0 < page.count("data-points") <= len(answers)


@pytest.mark.parametrize(
    ("query", "said"),
    [
        ("sketch=n&from=yesterday", "cannot be &#34;yesterday&#34;"),
        ("sketch=n&from=now-1h&to=now-2h", "must be before"),
        ("sketch=n&to=now", "is missing"),
        ("sketch=n&from=0", "1970-01-01 00:00 to 2027-01-15 08:00 UTC"),
        ("sketch=n&from=now-5h&to=now-4h", "No events in this range."),
        ("sketch=plain&from=now-1h", "keeps no history"),
        ("sketch=n&span_from=soon", "cannot be &#34;soon&#34;"),
        ("sketch=n&span_from=now-1h&span.zone=eu", "has no key label"),
        ("sketch=n&span_from=now-1h&sample=plain", "Use &#34;all&#34; or &#34;heavy&#34;"),
        ("sketch=n&span_from=now-1h&span.k=a", "in all , which cannot be narrowed"),
        ("sketch=heavies&span_from=now-1h", "in heavy (those that its where lets in)"),
        ("sketch=n&from=now-2h&span_from=now-10m&against=range", "against 2027-01-15 06:00 to 07:50 UTC"),
    ],
)
def test_it_says_what_it_has_answered_or_why_it_cannot(tmp_path, query, said):
    heavy = "where: {w: {gt: 50}}, retain: 1d"
    rig = rig_with(
        tmp_path,
        COUNT,
        "{name: plain, type: total}",
        f"{{name: heavies, type: total, {heavy}}}",
        f"{{name: heavy, type: subset_sum, keep: [u], {heavy}}}",
        "{name: all, type: subset_sum, keep: [u], retain: 1d}",
    )
    assert said in text(rig, query)


def test_charts_that_are_refused_get_longer_steps_or_leave_the_answers_alone(tmp_path, monkeypatch):
    rig = rig_with(tmp_path, COUNT)
    monkeypatch.setattr(ranges, "MAX_SUMS", 50)
    assert "Steps of 5m" in text(rig, "sketch=n&from=now-2h")
    monkeypatch.setattr(ranges, "MAX_SUMS", 5)
    assert re.search(
        "There are no charts, because this range has more.* a 600 exact", text(rig, "sketch=n&from=now-2h")
    )


@pytest.mark.parametrize(("days", "step_ms"), [(0.1, MINUTE_MS), (1, 10 * MINUTE_MS), (3, HOUR_MS), (30, DAY_MS)])
def test_steps_are_whole_panes_of_equal_length_and_the_last_reaches_the_end(days, step_ms):
    now_ms = NOW_MS + 1_234_567
    axis = steps_in(TimeRange(now_ms - int(days * DAY_MS), now_ms), now_ms, most=180)
    assert axis.step_ms == step_ms
    assert axis.from_ms <= axis.times_ms[0] < axis.from_ms + step_ms
    assert 0 < axis.partial_ms == now_ms - axis.times_ms[-1] < step_ms
    assert not (axis.times_ms % (MINUTE_MS if days < 2 else step_ms)).any()


def test_a_chart_of_days_has_today_as_a_dotted_step(tmp_path):
    rig = rig_with(tmp_path, "{name: n, type: total, window: 5m, retain: 90d}")
    page = html(rig, "sketch=n&from=now-30d")
    assert re.search(r'data-points="(0 0 0 ;){30}1200 1200 1200 "', page)
    assert re.search(r'"line partial" d="M989 12 1000 12h0"/><path class="line" d="M0 188 [^"]* 989 188h0"', page)
    assert "Steps of 1d, and a dotted last one of 8h" in page
    assert "partial" not in html(rig, "sketch=n&from=now-1h")


def test_ticks_are_round_times_and_midnight_is_its_date():
    ticks = Axis(NOW_MS - 12 * HOUR_MS, NOW_MS - 4 * HOUR_MS, None).ticks
    assert [label for _, label in ticks] == ["21:00", "22:00", "23:00", "15 Jan", "01:00", "02:00", "03:00"]
    assert ticks[3][0] == 0.5
