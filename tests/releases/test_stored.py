"""What a release stored opens, whole, in every later one. Snapshot files are tested in tests/snapshots/."""

import gzip
import json
import math
import re
from collections import Counter

import pytest

from sketchd.sketches import Sketch
from tests.releases import cluster, saved
from tests.releases.configs import definitions
from tests.releases.recorded import RELEASES, assert_kept, each_release, read_json, sketchd
from tests.support.cluster import all_series, differences, settled

TOO_NARROW = ("exact_carts", "l0", "priority")
"""The first two take retractions and started at `latest`. The last is just past its size."""
SAVED = [
    pytest.param(release / "saved" / f"{name}.gz", case, id=f"{release.name}-{name}")
    for release in RELEASES
    for name, case in read_json(release / "saved.json").items()
]


@each_release
def test_every_sketch_keeps_the_definition_that_its_state_is_stored_under(release):
    assert_kept(release / "definitions.json", definitions(release))


@pytest.mark.parametrize(("path", "case"), SAVED)
def test_a_saved_sketch_loads_and_goes_on_counting(path, case):
    sketch = Sketch.load(saved.method_of(case), gzip.decompress(path.read_bytes()))
    expected = [(label, pytest.approx(figures, rel=1e-9, nan_ok=True)) for label, figures in case["answers"]]
    assert saved.go_on(sketch, case["updates"]) == expected


@each_release
def test_every_method_was_saved_while_exact_and_once_dense(release):
    """A small sketch is exact, so its intervals have no width. A total is always exact."""
    cases = read_json(release / "saved.json")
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
    cluster.load(kafka, recording["topics"])
    config = cluster.config_of(release, kafka)
    files = cluster.exported(config, tmp_path / "before")
    assert all(cluster.uncovered_records(recording["topics"], files))
    assert all(partition["start"] for partition in recording["topics"]["recorded.shuffle"]["partitions"])
    set_aside = {name: path.read_bytes() for name, path in files.items() if f"aside-{cluster.SET_ASIDE}" in name}
    assert set_aside
    for path in files.values():
        sketchd("snapshot", "verify", path)

    daemon = start_daemon(config)
    assert_as_recorded(all_series(settled([daemon])), recording["before"])
    cluster.send(kafka, recording["later_events"])
    [metrics] = settled([daemon])
    assert_as_recorded(all_series([metrics]), recording["after"])
    assert metrics.by("sketch_exact_weight", "k") == exact_weights(recording)
    assert metrics.sum("sketchd_events_total") == sum(len(values) for *_, values in recording["later_events"])
    assert metrics.sum("sketchd_lost_events_total") == 0
    assert cluster.beginnings([metrics]) == recording["beginnings"]

    assert daemon.stop() == 0
    files = cluster.exported(config, tmp_path / "after")
    assert {name: path.read_bytes() for name, path in files.items() if "aside" in name} == set_aside


def assert_as_recorded(found, recorded):
    """Every series is there with its recorded value, but an interval that was too narrow may have widened."""
    values = dict(found)

    def corrected(name, value):
        now = values.get(name, value)
        part = re.match(rf"sketch_(?:{'|'.join(TOO_NARROW)})_(lower|upper|variance)", name)
        is_wider = part and {"lower": now < value, "upper": now > value, "variance": math.isnan(now)}[part[1]]
        return name, now if is_wider else value

    assert differences(found, [corrected(*series) for series in recorded], cluster.EXACT) == []


def exact_weights(recording):
    events = [json.loads(r["value"]) for part in recording["topics"]["requests"]["partitions"] for r in part["records"]]
    events += [event for topic, _, values in recording["later_events"] if topic == "requests" for event in values]
    cents = Counter()
    for event in events:
        cents[event["k"]] += round(100 * event["w"])
    return {key: total / 100 for key, total in cents.items()}
