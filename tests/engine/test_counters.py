"""What a Prometheus sees of counters and histograms, on an engine that is fed by hand."""

import pytest

from sketchd.engine.counters.new_keys import LONGEST_PAUSE_MS
from sketchd.engine.counters.readings import Readings
from sketchd.engine.engine import Engine
from sketchd.engine.gaps.gaps import Cause, OffsetGap
from sketchd.engine.time.read_progress import ReadProgress
from sketchd.serve.routes import Routes
from sketchd.serve.scrapers import LONGEST_WAIT_MS
from sketchd.serve.status import Status, StatusHolder
from tests.support.cluster import Shards
from tests.support.engines import Rig, config_of, figures, records_of
from tests.support.scrapes import Scraper
from tests.support.served import Served

COUNTER = {"name": "c", "type": "counter", "by": ["k"]}
HISTOGRAM = {"name": "h", "type": "histogram", "by": ["k"], "value": "v", "buckets": [10]}
A, B, OVERFLOW = (f'sketch_c_total{{k="{key}"}}' for key in ("a", "b", "__overflow__"))


class Scraped(Rig):
    """Each scrape comes a second after the one before, and sees a fresh view, for which a snapshot has been stored."""

    def __init__(self, *sketches, **options):
        super().__init__(*sketches or (COUNTER, HISTOGRAM), **options)
        self.prometheus, self.takes_snapshots = Scraper(), True
        self._begin()

    def read(self, keys, **fields):
        return self.send(*({"k": key, "v": 5, **fields} for key in keys))

    def scrape(self, times=1, *, by=None, caught_up=True):
        for _ in range(times):
            self.now_ms += 1000
            self.engine.note_progress({"events": ReadProgress(self.now_ms, is_caught_up=True)} if caught_up else {})
            self.engine.shard.note_scraped(self._holder.scrapers.scraped_ms(self.now_ms))
            self.view()
            for keys in self.engine.shard.new_keys if self.takes_snapshots else ():
                keys.begin_snapshot()()
            self._holder.status = Status(self.view())
            shown = (by or self.prometheus).scrape(self._routes)
        return shown

    def restart(self, saved, config=None):
        self.engine = Engine(config or self.engine.config, self.now_ms, lambda *rejects: None)
        self.engine.restore(saved)
        return self._begin()

    def reload(self, config):
        old, self.engine = self.engine, Engine(config, self.now_ms, lambda *rejects: None)
        self.engine.take_over(old)
        return self

    def _begin(self):
        self._holder = StatusHolder()
        self._routes = Routes(self._holder)
        self.engine.note_progress({})
        return self


def test_history_is_left_out_while_it_is_read_and_is_no_increase():
    rig = Scraped().read("aab")
    assert rig.scrape(caught_up=False) == {}
    assert rig.read("a").scrape().items() >= {A: 3, B: 1, 'sketch_h_sum{k="a"}': 15}.items()
    assert not any(rig.prometheus.increase.values())


def test_if_kafka_has_deleted_history_the_series_start_from_0():
    rig = Scraped()
    rig.engine.note_gaps([OffsetGap(Cause.TRIMMED, "events", 0, 500, 0)], rig.now_ms)
    assert rig.read("aab").scrape()[A] == 0
    assert rig.read("a").scrape(3)[A] == 1
    assert rig.restart(rig.engine.save()).read("a").scrape()[A] == 2
    assert figures(rig.view(), "c")["a"].estimate == 4


def test_a_new_key_shows_0_to_every_prometheus_before_any_sees_its_value():
    rig, slow, curl = Scraped(), Scraper("slow"), Scraper(None)
    rig.scrape(2, by=slow)
    rig.read("aa").scrape(5)
    assert set(rig.scrape(by=curl).values()) == {0}
    rig.scrape(2, by=slow)
    assert rig.scrape()[A] == rig.scrape(by=slow)[A] == rig.scrape(by=curl)[A] == 2
    for scraper in (rig.prometheus, slow):
        assert scraper.increase[A] == scraper.increase['sketch_h_bucket{k="a",le="10"}'] == 2
        assert not scraper.resets


def test_neither_a_single_request_nor_a_prometheus_that_has_gone_is_waited_for_long():
    rig = Scraped()
    rig.scrape(by=Scraper(None))
    rig.scrape(by=Scraper("once"))
    rig.scrape(2)
    assert [rig.read("a").scrape()[A] for _ in range(4)] == [0, 0, 3, 4]
    rig.scrape(2, by=Scraper("gone"))
    assert rig.read("b").scrape(10)[B] == 0
    assert rig.scrape(10)[B] == 1


def test_a_key_that_nobody_has_scraped_for_long_starts_at_its_value():
    rig = Scraped()
    rig.scrape()
    rig.read("a").view()
    rig.now_ms += LONGEST_WAIT_MS
    assert rig.scrape()[A] == 1


def test_a_key_that_is_born_in_a_backlog_is_new_too():
    rig = Scraped()
    rig.scrape()
    rig.now_ms += 61_000
    assert rig.read("a").scrape(caught_up=False) == {}
    rig.scrape(3)
    assert rig.prometheus.increase[A] == 1


def test_after_a_crash_nothing_shows_until_the_lost_events_are_read_again():
    rig = Scraped().read("a")
    rig.scrape()
    saved, rig.takes_snapshots = rig.engine.save(), False
    assert rig.read("aab").scrape(9).items() >= {A: 3, B: 0}.items()
    assert rig.restart(saved).read("a").scrape(caught_up=False) == {}
    rig.takes_snapshots = True
    assert rig.read("abbc").scrape().items() >= {A: 3, B: 0}.items()
    rig.scrape(2)
    assert (rig.prometheus.total_increase("sketch_c_total"), rig.prometheus.resets) == (5, {})


def test_a_key_that_a_snapshot_has_but_no_scrape_has_seen_is_still_new():
    rig = Scraped()
    rig.scrape()
    rig.read("a").view()
    assert rig.restart(rig.engine.save()).scrape()[A] == 0


def test_if_no_snapshot_can_be_stored_a_new_key_shows_late_and_does_not_go_back():
    rig = Scraped()
    rig.scrape()
    saved, rig.takes_snapshots = rig.engine.save(), False
    assert rig.read("a").scrape(LONGEST_PAUSE_MS // 1000)[A] == 0
    assert rig.scrape(5)[A] == rig.restart(saved).read("a").scrape()[A] == 1


def test_what_a_new_key_has_gathered_in_a_long_outage_is_no_burst():
    rig = Scraped()
    rig.scrape()
    rig.now_ms += 3_600_000
    assert rig.restart(rig.engine.save()).read("a" * 99).scrape()[A] == 99


@pytest.mark.parametrize("restarts", [False, True])
def test_keys_that_are_shed_put_no_jump_into_the_overflow_key(restarts):
    rig = Scraped(*(sketch | {"max_keys": 3} for sketch in (COUNTER, HISTOGRAM))).read("aaabbbccd")
    rig.scrape()
    for sketch in rig.engine.sketches.values():
        sketch.shed(1)
    rig = rig.restart(rig.engine.save()) if restarts else rig
    assert rig.scrape()[OVERFLOW] == 1
    rig.read("abcee").scrape(3)
    totals = map(rig.prometheus.total_increase, ["sketch_c_total", "sketch_h_count", "sketch_h_sum"])
    assert list(totals) == [5, 5, 25]
    assert figures(rig.view(), "c")["__overflow__"].estimate == 11


def crash_before_a_snapshot(rig, change, read_again):
    """Make a change that Prometheus gets time to see, and go on from the snapshot before it."""
    saved, rig.takes_snapshots = rig.engine.save(), False
    change()
    rig.scrape(5)
    rig.restart(saved).takes_snapshots = True
    read_again()
    rig.scrape(5)
    assert not rig.prometheus.resets
    return rig.prometheus.total_increase("sketch_c_total")


def test_a_crash_just_after_a_first_start_hides_no_increase():
    rig = Scraped(COUNTER).read("a")
    rig.takes_snapshots = False
    assert rig.scrape(3) == {}  # or a restart would take keys that came meanwhile for history
    assert rig.scrape(LONGEST_PAUSE_MS // 1000) == {A: 1}


def test_a_crash_just_after_a_shed_takes_no_series_back():
    def shed():
        rig.engine.sketches["c"].shed(1)
        rig.read("xyaaaa")  # the new keys take the places, so these go to the overflow key

    rig = Scraped(COUNTER | {"max_keys": 2}).read("aabbc")
    rig.scrape()
    assert crash_before_a_snapshot(rig, shed, lambda: rig.read("xyaaaa")) == 6


def test_a_crash_just_after_a_refill_takes_no_series_back():
    def refill():
        rig.reload(config_of(COUNTER | {"where": {"v": 5}})).scrape()
        rig.read("aa")

    rig = Scraped(COUNTER).read("aaa")
    rig.scrape()
    saved, config, rig.takes_snapshots = rig.engine.save(), rig.engine.config, False
    refill()
    assert rig.scrape(3) == {}
    rig.restart(saved, config).takes_snapshots = True
    assert rig.read("aa").scrape()[A] == 5


def test_a_crash_just_after_an_idle_key_has_returned_is_no_burst():
    def come_back():
        rig.scrape(12)
        rig.read("a")

    rig = Scraped(COUNTER | {"idle": "10s"}).read("a" * 100)
    rig.scrape()
    assert crash_before_a_snapshot(rig, come_back, lambda: rig.read("a")) == 1


@pytest.mark.parametrize("sketch", [COUNTER, HISTOGRAM, HISTOGRAM | {"window": "1m"}])
def test_a_sketch_that_loses_export_false_stays_within_the_limit_on_series(sketch):
    rig = Scraped(sketch | {"export": False}, limits={"series": 20})
    rig.read(key for key in range(50) for _ in range(key + 1)).scrape()
    shown = rig.reload(config_of(sketch, limits={"series": 20})).scrape(2)
    assert 15 < len(shown) <= 20
    assert rig.sketch(sketch["name"]).keys == 50


def test_an_idle_key_that_returns_counts_from_0():
    rig = Scraped(COUNTER | {"idle": "10s"}).read("aaa")
    rig.scrape()
    rig.reload(config_of(COUNTER | {"idle": "10s", "weight": 2}))
    assert rig.scrape(12) == {}
    rig.read("aaaa").scrape(3)
    assert rig.prometheus.increase[A] == 8


@pytest.mark.parametrize("other_keys", ["", "b"])
def test_a_key_that_goes_idle_and_returns_between_two_scrapes_is_no_burst(other_keys):
    """An edit has left the series far above the key's total, so a fall to that difference would count as new events."""
    counter, stream = COUNTER | {"idle": "10s"}, {"time": "ts", "clock": "event"}
    rig = Scraped(counter, stream=stream)
    rig.read("a" * 1000, ts=rig.now_ms).scrape(3)
    rig.reload(config_of(counter | {"weight": 2}, stream=stream)).read("aaa", ts=rig.now_ms).scrape(3)
    for _ in range(30):
        rig.now_ms += 3000
        rig.read(other_keys, ts=rig.now_ms)
    assert rig.read("a", ts=rig.now_ms).scrape(4)[A] == 2
    assert rig.prometheus.increase[A] == 8


def test_an_edit_goes_on_from_the_series_at_a_reload_and_from_0_at_a_restart():
    rig, edited = Scraped().read("aaa"), config_of(COUNTER | {"weight": 2}, HISTOGRAM | {"buckets": [10, 20]})
    rig.scrape()
    saved = rig.engine.save()
    shown = rig.reload(edited).read("a").scrape(3)
    assert (shown[A], shown['sketch_h_count{k="a"}']) == (5, 1)
    rig.restart(saved, edited).read("aaa").scrape(4)
    assert rig.prometheus.samples[A][-4:] == [0, 6, 6, 6]


def test_the_history_of_a_further_topic_is_no_increase():
    rig = Scraped().read("aaa")
    rig.scrape()
    rig.reload(config_of(COUNTER, HISTOGRAM, stream={"topics": ["events", "more"]}))
    rig.engine.ingest(records_of([{"k": "a", "v": 1}] * 50, topic="more"), rig.now_ms)
    assert rig.scrape()[A] == 3
    assert rig.read("a").scrape()[A] == 4


def test_a_negative_weight_is_skipped_and_marked():
    rig = Scraped(COUNTER | {"weight": "w"}, HISTOGRAM | {"weight": "w"}).read("a", w=2.5).read("a", w=-1)
    assert rig.scrape().items() >= {A: 2.5, 'sketch_h_count{k="a"}': 2.5, 'sketch_h_sum{k="a"}': 12.5}.items()
    assert rig.skipped("c") == rig.skipped("h") == {"negative_weight": 1}
    assert figures(rig.view(), "c")["a"].incomplete == ("unreadable",)


def test_a_value_that_would_overflow_the_sum_is_skipped():
    rig = Scraped(HISTOGRAM).read("aa", v=1.7e308).read("a")
    assert (rig.scrape()['sketch_h_sum{k="a"}'], rig.skipped("h")) == (5, {"not_a_number": 2})


def test_a_sampled_stream_is_scaled_up():
    shown = Scraped(stream={"sample_rate": "rate"}).read("a" * 50, rate=10).read("a", rate=2.5).scrape()
    assert (shown[A], shown['sketch_h_count{k="a"}'], shown['sketch_h_sum{k="a"}']) == (502.5, 502.5, 2512.5)


def test_a_window_counts_its_straddling_pane_in_part_and_in_whole_events():
    window = {"window": "1m", "step": "1m"}
    rig = Scraped(HISTOGRAM | window | {"buckets": [50]}, {"name": "n", "type": "total"} | window)
    for second in range(60):
        rig.read("a", v=1.5**second).scrape()
    rig.now_ms += 38_000
    shown = rig.scrape()
    assert shown['sketch_h_count{k="a"}'] == round(shown["sketch_n"]) == pytest.approx(20, abs=1)
    assert shown['sketch_h_bucket{k="a",le="50"}'] % 1 == 0
    assert rig.scrape(30)['sketch_h_count{k="a"}'] == 0
    rig.now_ms += 61_000
    assert rig.scrape(caught_up=False).keys() == {"sketch_n_lower", "sketch_n_upper"}


def test_a_histogram_of_a_table_follows_its_rows():
    rig = Scraped(HISTOGRAM, stream={"format": "debezium", "table": {"key": "id"}})
    rig.send(*({"op": "c", "after": {"id": n, "k": "a", "v": n + 0.1}} for n in range(100)))
    rig.send(*({"op": "d", "before": {"id": n}} for n in range(5, 99)))
    assert list(rig.scrape().values()) == [5, 6, 109.6, 6]


def test_in_a_cluster_a_key_is_new_until_a_snapshot_says_that_it_was_scraped():
    shards = Shards(config_of(COUNTER, cluster={"shards": 3}))

    def values(scraped_ms):
        for shard in shards.shards:
            shard.note_scraped(scraped_ms)
        return Readings.concatenate(shards.view().sketches[0].readings).sums.tolist()

    assert values(0) == []
    shards.hand_over()
    shards.send(shards.router(), records_of({"k": n % 9} for n in range(90)))
    assert values(0) == [0] * 9
    shards.hand_over()
    assert values(shards.now_ms) == [0] * 9
    shards.hand_over()
    assert values(0) == [10] * 9


def test_the_api_and_the_page_show_totals_and_percentiles_with_bounds():
    served = Served(COUNTER, HISTOGRAM, events=[{"k": n % 2, "v": n} for n in range(1, 1001)])
    assert served.api("c/merged")["series"][0]["estimate"] == 1000
    for series, truth in zip(served.api("h/merged")["series"], (500, 900, 990), strict=True):
        assert truth / 1.091 <= series["lower"] <= truth <= series["upper"] <= truth * 1.091
    assert "sketch_c_total" in served.get("/", {"sketch": "c"})


@pytest.mark.parametrize("window", [{}, {"window": "1m"}])
def test_keys_are_read_in_runs_and_their_readings_count_towards_the_memory(window, monkeypatch):
    rig = Scraped(HISTOGRAM | window).send(*({"k": n % 20, "v": 1.1 ** (n % 199)} for n in range(4000)))
    before = rig.engine.shard.cost_bytes
    whole = rig.scrape()
    assert rig.engine.shard.cost_bytes > before + 20 * 199 * 24
    monkeypatch.setattr("sketchd.sketches.core.sketch_array._SCRATCH_BYTES", 20_000)
    assert rig.restart(rig.engine.save()).scrape() == whole
