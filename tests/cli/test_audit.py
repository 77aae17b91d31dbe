import re
from collections import Counter

import numpy as np
import pytest

from sketchd.config.model.values import parse_size
from sketchd.sketches import HyperLogLog
from sketchd.sketches.core.answers import Answers
from tests.support.replays import EVENTS, by_name, command_runner, config_of

USERS = {"name": "users", "type": "distinct", "item": "user", "by": "shop", "error": 0.1}


@pytest.fixture
def sketchd(tmp_path):
    return command_runner(tmp_path)


def test_exact_answers_are_those_of_the_window_and_the_key(sketchd):
    scope = {"by": "shop", "window": "2h", "step": "1h"}
    config = config_of(
        USERS | scope,
        {"name": "top", "type": "top", "item": "user", "k": 30, "width": 32, **scope},
        {"name": "any", "type": "sample", "item": "user", "text_bytes": 2, **scope},
        {"name": "median", "type": "quantile", "value": "ts", "percentiles": 50, **scope},
        time="ts",
    )
    result = by_name(sketchd("audit", config, EVENTS, "--output", "json"))
    missed = 0
    for at, shop in enumerate("ab"):
        events = [e for e in EVENTS if e["shop"] == shop and e["ts"] // 3600 >= EVENTS[-1]["ts"] // 3600 - 1]
        counts = Counter(event["user"] for event in events)
        assert result["users"]["series"][at]["exact"] == len(counts)
        assert result["median"]["series"][at]["exact"] == np.percentile(
            [e["ts"] for e in events], 50, method="inverted_cdf"
        )
        top = [series for series in result["top"]["series"] if series["labels"]["shop"] == shop]
        assert [series["exact"] for series in top] == [counts[series["labels"]["item"]] for series in top]
        missed += 30 - sum(series["exact"] >= counts.most_common(30)[-1][1] for series in top)
    assert result["top"]["missed_items"] == missed
    assert (result["any"]["answers"], result["any"]["estimated"]) == (20, 0)
    assert all(series["exact"] == series["estimate"] > 0 for series in result["any"]["series"])


@pytest.mark.parametrize("reach", [0, 5])
def test_a_wrong_answer_is_shown_even_if_it_claims_to_be_exact(sketchd, monkeypatch, reach):
    def wrong(self, rows, texts):
        value = np.full(len(rows), 6_000.0)
        return Answers.of(value, value, value - reach, value + reach)

    monkeypatch.setattr(HyperLogLog, "estimate", wrong)
    events = [{"user": n} for n in range(5_000)] + [{"user": 1, "shop": "small"}]
    output = sketchd("audit", config_of(USERS), events)
    assert re.search(r"6,000 .* 5,000 +\+20% +outside", output)
    assert re.search(r"users +hll +2 +1 +0 \(0%\) +20% +20% +10%", output)


def test_no_events_are_no_failure(sketchd):
    config = config_of(
        USERS, {"name": "top", "type": "top", "item": "user"}, {"name": "q", "type": "quantile", "value": "n"}
    )
    assert "0 records read" in sketchd("audit", config, [])


def test_exact_answers_stay_within_the_memory_limit(sketchd):
    config = config_of(USERS, USERS | {"name": "times", "item": "ts"}) | {"limits": {"memory": "1MiB"}}
    events = [{"user": n % 10, "ts": n} for n in range(40_000)]
    assert 'outgrew limits.memory (1 MiB), most of all those of "times"' in sketchd("audit", config, events, status=1)


@pytest.mark.parametrize("method", ["hll", "kmv", "l0"])
def test_the_error_that_check_says_fits_does_and_a_smaller_one_does_not(sketchd, method):
    def checked(error):
        other = {"name": "top", "type": "top", "item": "user", "by": "shop"}
        output = sketchd(
            "check", config_of(USERS | {"method": method, "error": error}, other) | {"limits": {"memory": "500MiB"}}
        )
        least = re.search(r"^users +0\.\d+ .* (\S+) *$", output, re.MULTILINE)[1]
        return parse_size(re.search(r"At most (\S+ \S+)", output)[1].replace(" ", "")), float(least)

    _, least = checked(0.1)
    assert checked(least)[0] <= 200 << 20 < checked(0.9 * least)[0]  # sketches get 40% of the limit


def test_check_says_when_no_error_fits(sketchd):
    assert re.search(
        r"^users +0.1 .* none *$",
        sketchd("check", config_of(USERS | {"max_keys": 100_000}) | {"limits": {"memory": "1MiB"}}),
        re.MULTILINE,
    )
