"""A top by distinct, from the config to the metrics."""

import numpy as np
import pytest

from sketchd.config.load.loader import ConfigError
from sketchd.engine.gaps.gaps import Cause
from tests.support.engines import Rig, config_of, figures
from tests.support.metrics import Metrics
from tests.support.replays import by_name, command_runner
from tests.support.replays import config_of as file_config_of
from tests.support.served import Served

SCANNERS = {"name": "scanners", "type": "top", "item": "src", "distinct": "port"}
FEW = [{"src": "a", "port": 443}] * 50 + [{"src": "b", "port": port} for port in (21, 22, 23)]
MANY = [{"src": f"s{n}", "port": port} for n in range(1, 400) for port in range(2_000 // n)]


def test_who_reaches_the_most_ports():
    text = Served(SCANNERS, events=FEW).get("/metrics")
    metrics = Metrics(text)
    for suffix in ("", "_lower", "_upper"):
        assert metrics.by(f"sketch_scanners{suffix}", "item") == {"b": 3, "a": 1}
    assert metrics.by("sketch_scanners_variance", "item") == {"b": 0, "a": 0}
    assert "# HELP sketch_scanners The values of src with the most distinct port." in text


def test_five_scanners_lead_100_000_sources_in_under_a_mebibyte():
    """The other sources reach one to three ports each, and ten busy ones send far more events than any scanner."""
    random, rig = np.random.default_rng(0), Rig(SCANNERS)
    others = np.repeat(np.arange(5, 100_000), random.integers(1, 4, 99_995))
    sources = np.concatenate([np.repeat(np.arange(5), 3_000), others, np.repeat(np.arange(5, 15), 5_000)])
    ports = np.concatenate([np.tile(np.arange(3_000), 5), random.integers(0, 65_536, len(others)), [443] * 50_000])
    for batch in np.array_split(random.permutation(len(sources)), 30):
        pairs = zip(sources[batch].tolist(), ports[batch].tolist(), strict=True)
        rig.send(*(f'{{"src":"10.{n >> 16}.{n >> 8 & 255}.{n & 255}","port":{port}}}' for n, port in pairs))
        assert rig.sketch("scanners").memory_bytes < 1 << 20
    listed = list(figures(rig.view(), "scanners").items())
    assert {item for item, _ in listed[:5]} == {f"10.0.0.{n}" for n in range(5)}
    assert min(series.lower for _, series in listed[:5]) > max(series.upper for _, series in listed[5:])


def test_a_window_counts_a_value_once_however_many_of_its_panes_have_it():
    rig = Rig(SCANNERS | {"by": ["site"], "window": "10s", "step": "5s"})
    for ports in ((1, 2, 3), (3, 4), (4, 5)):
        rig.now_ms += 5_000
        rig.send(*({"site": "x", "src": "a", "port": port} for port in ports), {"site": "y", "src": "a", "port": 1})
    assert rig.estimates("scanners") == {("x", "a"): 3, ("y", "a"): 1}


def test_both_sides_may_be_lists_of_fields_or_elements_of_an_array():
    rig = Rig(SCANNERS | {"item": ["src", "dst"], "distinct": ["proto", "ports[]"]})
    rig.send(*({"src": "a", "dst": "b", "proto": proto, "ports": [53, 80, 53]} for proto in ("tcp", "udp")))
    assert rig.estimates("scanners") == {"a,b": 4}


def test_an_event_without_a_usable_value_is_skipped_and_the_field_is_named():
    served = Served(SCANNERS, events=[{"src": "a"}, {"src": "a", "port": {"n": 1}}, {"src": "a", "port": 1}])
    assert dict(served.engine.sketches["scanners"].counters.skipped.items()).items() >= {
        ("missing_item", 1),
        ("not_scalar", 1),
    }
    reply = served.api("scanners/estimates")
    assert [series["estimate"] for series in reply["series"]] == [1]
    assert all('"port"' in warning for warning in reply["warnings"][1:])
    assert reply["warnings"][0].startswith("Some events were unreadable.")
    assert reply["warnings"]


def test_each_lost_event_adds_at_most_one_value_whatever_its_weight():
    served = Served(SCANNERS | {"weight": "port"}, events=FEW)
    served.miss(Cause.LOST, records=7)
    first = served.api("scanners/estimates")["series"][0]
    assert (first["estimate"], first["lower"], first["upper"], first["incomplete"]) == (3, 3, 10, ["lost"])


def test_the_status_page_lists_the_items_and_names_an_error_that_would_tell_a_crowd_apart():
    crowd = [{"src": f"s{n}", "port": 80} for n in range(2_000)]
    scan = [{"src": "<scanner>", "port": port} for port in range(1_000)]
    page = Served(SCANNERS | {"size": 200}, events=crowd + scan).get("/")
    assert "&lt;scanner&gt;" in page
    assert "would do in place of the size" in page


def test_the_api_counts_the_values_of_any_item():
    def bounds(events, *items):
        reply = Served(SCANNERS | {"size": 8_000}, events=events).api("scanners/frequency", {"item": items})
        return [(series["lower"], series["upper"]) for series in reply["series"]]

    assert bounds(FEW, "b", "a", "c") == [(3, 3), (1, 1), (0, 0)]
    (lower, upper), (nothing, little) = bounds(MANY, "s20", "c")
    assert 50 < lower < upper < 150
    assert nothing == 0 < little < 10


def test_an_audit_compares_with_the_true_distinct_counts(tmp_path):
    config = file_config_of(SCANNERS | {"k": 3})
    audit = by_name(command_runner(tmp_path)("audit", config, MANY + MANY, "--output", "json"))["scanners"]
    exact = {series["labels"]["item"]: series["exact"] for series in audit["series"]}
    assert exact == {"s1": 2_000, "s2": 1_000, "s3": 666}
    assert (audit["estimated"], audit["missed_items"]) == (3, 0)
    assert 0 < audit["worst_error"] < audit["target_error"]


@pytest.mark.parametrize(
    ("options", "stream", "message"),
    [
        ({"deletions": True}, {}, 'a "top" by "distinct" cannot follow deletions. Set "deletions: false"'),
        ({}, {"format": "debezium"}, 'a "top" by "distinct" cannot follow deletions'),
        (
            {"method": "misra_gries"},
            {},
            'cannot rank items by "distinct". Use "distinct_sample", or leave out "method"',
        ),
        ({"width": 100}, {}, 'method "distinct_sample" has no "width"; its size is set by "error" or "size"'),
        ({"type": "distinct"}, {}, 'type "distinct" has no "distinct". It is for "top"'),
    ],
)
def test_what_it_cannot_do_is_refused(options, stream, message):
    with pytest.raises(ConfigError, match=message):
        config_of(SCANNERS | options, stream=stream)


def test_a_top_by_distinct_has_no_changes():
    with pytest.raises(ConfigError, match='a "top" by "distinct" cannot be subtracted'):
        config_of("{name: n, type: top, item: i, distinct: port, window: 1m, closed: true, against: previous}")
