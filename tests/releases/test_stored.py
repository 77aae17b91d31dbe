"""What a release stored opens, whole, in every later one. Snapshot files are tested in tests/snapshots/."""

import gzip
import json
import math
import re
from collections import Counter

import pytest

from tests.releases import cluster, one_process, saved, topics
from tests.releases.configs import definitions
from tests.releases.recorded import RELEASES, assert_kept, each_release, read_json, sketchd
from tests.support.cluster import all_series, differences, settled

TOO_NARROW = ("exact_carts", "l0", "priority")
"""Release 0.1.0 gave these too narrow intervals.

The first two take retractions and started at `latest`. The last is just past its size.
"""
TOO_WIDE_IF_SAMPLED = ("CountMinTop", "CountSketchTop", "MisraGries", "DDSketch")
"""Release 0.2.0 gave each of their answers all of the room for a heavy tail."""
SLIDING = r"\w+_recent|lossy_latest"
"""These are the sketches whose windows now reach into one more pane than those of releases up to 0.2.0 did."""
MOST_IN_A_PANE = 2 * 72  # five seconds of a busy key's requests, at a weight of 2
SAVED = [
    pytest.param(release / "saved" / f"{name}.gz", case, id=f"{release.name}-{name}")
    for release in RELEASES
    for name, case in read_json(release / "saved.json").items()
]


@each_release
def test_every_sketch_keeps_the_definition_that_its_state_is_stored_under(release):
    assert_kept(release / "definitions.json", definitions(release, read_json(release / "definitions.json")))


@pytest.mark.parametrize(("path", "case"), SAVED)
def test_a_saved_sketch_loads_and_goes_on_counting(path, case):
    sketch = saved.class_of(case).load(saved.method_of(case), gzip.decompress(path.read_bytes()))
    expected = [(label, pytest.approx(figures, rel=1e-9, nan_ok=True)) for label, figures in case["answers"]]
    found = saved.go_on(sketch, case["updates"])
    if case.get("sampled") and case["class"] in TOO_WIDE_IF_SAMPLED:
        for (_, figures), (_, (estimate, _, lower, upper)) in zip(found, case["answers"], strict=True):
            assert lower * (1 - 1e-9) <= figures[2] < estimate < figures[3] <= upper * (1 + 1e-9)
            figures[2:] = lower, upper
    assert found == expected


@each_release
def test_every_method_was_saved_while_exact_and_once_dense(release):
    """A small sketch is exact, so its intervals have no width. A total is always exact."""
    cases = {name: case for name, case in read_json(release / "saved.json").items() if not case.get("sampled")}
    methods = {fact.partition(".")[0] for fact in read_json(release / "library.json") if fact.endswith(".seed")}
    assert cases.keys() == {f"{name}-{form}" for name in methods for form in saved.FORMS}
    for name, case in cases.items():
        assert case["answers"], name
        if case["class"] not in ("Total", "L0Sample"):  # an L0Sample knows the weights of its draws in either form
            is_exact = all(lower == upper for _, (*_, lower, upper) in case["answers"])
            assert is_exact == name.endswith("-small"), name


@each_release
def test_a_killed_cluster_goes_on_from_its_topics(release, start_kafka, start_daemon, tmp_path):
    """The input and the cluster's three topics are loaded into a new Kafka, each record at its old offset.

    Only the topic ids in the positions topic are rewritten. Padding, which is deleted or aborted, takes the offsets
    of deleted records and of surplus transaction markers. The groups' offsets are not loaded, as nothing rests on them.
    """
    kafka, recording = start_kafka(), cluster.read(release)
    topics.load(kafka, recording["topics"])
    config = cluster.config_of(release, kafka)
    files = cluster.exported(config, tmp_path / "before")
    assert all(cluster.uncovered_records(recording["topics"], files))
    assert all(partition["start"] for partition in recording["topics"]["recorded.shuffle"]["partitions"])
    set_aside = {name: path.read_bytes() for name, path in files.items() if f"aside-{cluster.SET_ASIDE}" in name}
    assert set_aside
    for path in files.values():
        sketchd("snapshot", "verify", path)

    daemon = start_daemon(config)
    assert_as_recorded(release, settled([daemon]), recording, "before")
    topics.send_at_once(kafka, recording["later_events"])
    [metrics] = settled([daemon])
    assert_as_recorded(release, [metrics], recording, "after")
    assert metrics.by("sketch_exact_weight", "k") == sums_by_key(events_of(recording, "requests"), "w")
    assert metrics.sum("sketchd_events_total") == sum(len(values) for *_, values in recording["later_events"])
    assert metrics.sum("sketchd_lost_events_total") == 0
    assert cluster.beginnings([metrics]) == recording["beginnings"]

    assert daemon.stop() == 0
    files = cluster.exported(config, tmp_path / "after")
    assert {name: path.read_bytes() for name, path in files.items() if "aside" in name} == set_aside


@pytest.mark.parametrize("release", RELEASES[1:], ids=lambda folder: folder.name)  # the first had no gaps or tables
def test_a_process_keeps_its_gaps_and_ends_its_backfills(release, start_kafka, start_daemon, tmp_path):
    """Only the topic ids in the snapshot are rewritten, because its topics are loaded into a new Kafka."""
    kafka, recording, state = start_kafka(), one_process.read(release), tmp_path / "state"
    one_process.load(kafka, recording, state)
    sketchd("snapshot", "verify", state)

    def config(properties=None):
        return one_process.config_of(release, kafka, properties) | {"snapshots": {"path": str(state), "every": "1h"}}

    daemon = start_daemon(config(one_process.NO_FETCHES))
    assert_same_while_behind(one_process.answers(daemon), recording["before"])
    daemon.kill()

    topics.send(kafka, recording["later_events"])
    daemon.configure(config())
    one_process.wait_for_the_end(daemon.start(), recording["later_events"])
    assert_same_answers(one_process.answers(daemon), recording["after"])
    metrics = daemon.scrape()
    assert metrics.by("sketch_added_weight", "k") == sums_by_key(events_of(recording, "requests"), "v")
    assert metrics.by("sketch_added_to_table", "k") == sums_by_key(rows_after(events_of(recording, "orders")), "v")
    assert metrics.sum("sketchd_events_total") == sum(len(values) for *_, values in recording["later_events"])
    assert metrics.sum("sketchd_lost_events_total") == 0
    assert not list(state.glob("set-aside-*"))

    daemon.restart().wait_caught_up()
    assert_same_answers(one_process.answers(daemon), recording["after"])


def assert_same_while_behind(found, recorded):
    """A sliding window is also `filling`, because the release has dropped the pane in which it begins."""
    estimates = [pair for pair in recorded["series"] if not re.match(r"\w+_(lower|upper|variance|noise)\b", pair[0])]
    assert differences(found["estimates"], recorded.get("estimates", estimates)) == []
    assert found["marks"].keys() == recorded["marks"].keys()
    for key, marks in recorded["marks"].items():
        added = {"behind", "filling"} if re.match(f"({SLIDING}) ", key) else {"behind"}
        assert set(found["marks"][key]) == {*marks, *added}, key
    kept = {name: value for name, value in recorded["state"].items() if not re.search(f'filling.*"({SLIDING})"', name)}
    assert {name: found["state"].get(name) for name in kept} == kept


def assert_same_answers(found, recorded):
    assert differences(found["series"], with_corrections(found["series"], recorded["series"])) == []
    assert found["marks"] == recorded["marks"]
    assert {name: found["state"].get(name) for name in recorded["state"]} == recorded["state"]


def assert_as_recorded(release, scrapes, recording, moment):
    """Every series is there with its recorded value, but an interval that was too narrow may have widened."""
    found, recorded = all_series(scrapes), recording[moment]
    values = dict(found)

    def corrected(name, value):
        now = values.get(name, value)
        part = re.match(rf"sketch_(?:{'|'.join(TOO_NARROW)})_(lower|upper|variance)", name)
        is_wider = part and {"lower": now < value, "upper": now > value, "variance": math.isnan(now)}[part[1]]
        return name, now if is_wider else value

    if release.name == "0.1.0":
        recorded = [corrected(*series) for series in recorded]
    else:
        assert cluster.marks(scrapes) == recording["marks"][moment]
    assert differences(found, with_corrections(found, recorded), cluster.EXACT) == []


def with_corrections(found, recorded):
    return with_straddling_panes(found, with_raised_bounds(found, recorded))


def with_straddling_panes(found, recorded):
    """The recorded total of a sliding window is that of its whole panes, and so is still its lower bound.

    The pane before those may raise the estimate and the upper bound. It does so by no more than it holds.
    """
    values = dict(found)

    def corrected(name, value):
        now, part = values.get(name, value), re.match(rf"sketch_(?:{SLIDING})(_upper|_variance)?\b", name)
        has_risen = part and value < now <= (math.inf if part[1] == "_variance" else value + MOST_IN_A_PANE)
        return name, now if has_risen else value

    return [corrected(*series) for series in recorded]


def with_raised_bounds(found, recorded):
    """A sampled key's upper bound may have risen, and a noise of one pane is unknown.

    Release 0.2.0 ignored other keys' rates, and took events as independent.
    """
    values = dict(found)

    def corrected(name, value):
        if re.match(r"sketch_sampled(_recent)?_upper", name):
            return name, max(value, values.get(name, value))
        return name, math.nan if name.startswith("sketch_drift_noise") else value

    return [corrected(*series) for series in recorded]


def events_of(recording, name):
    """Returns the recorded and the later events of a topic, those of each partition in their order."""
    events = [json.loads(r["value"]) for part in recording["topics"][name]["partitions"] for r in part["records"]]
    return events + [event for topic, _, values in recording["later_events"] if topic == name for event in values]


def rows_after(changes):
    rows = {(change["after"] or change["before"])["id"]: change["after"] for change in changes}
    return [row for row in rows.values() if row]


def sums_by_key(events, field):
    cents = Counter()
    for event in events:
        cents[event["k"]] += round(100 * event[field])
    return {key: total / 100 for key, total in cents.items()}
