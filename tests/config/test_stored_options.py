"""An option that is not written follows the stored state."""

import json

import pytest
from msgspec.structs import replace

from sketchd.cluster.shuffle.spec_format import read_spec, spec_id_of, write_spec
from sketchd.config.compile.catalog import TYPES
from sketchd.config.compile.stored_options import StoredOptions, follow_stored, followed_options
from sketchd.config.problems import ConfigError
from tests.support.engines import config_of

USERS = {"name": "users", "type": "distinct", "item": "u", "window": "1h"}
OF_ITEMS = {"name": "n", "item": "u"}
QUESTIONS = {
    "mean": [{"name": "n", "value": "v"}],
    "ratio": [{"name": "n", "of": {"v": 1}}],
    "total": [{"name": "n"}],
    "top": [OF_ITEMS, OF_ITEMS | {"distinct": "v"}, OF_ITEMS | {"window": "1h", "against": "previous"}],
    "frequency": [OF_ITEMS | {"watch": "x"}],
    "moment": [OF_ITEMS | {"p": 2}, OF_ITEMS | {"p": 3}],
    "distance": [OF_ITEMS | {"window": "1h", "against": "previous", "p": 2, "normalize": True, "noise": True}],
    "turnover": [OF_ITEMS | {"window": "1h"}],
    "quantile": [{"name": "n", "value": "v"}],
    "subset_sum": [{"name": "n"}],
    "counter": [{"name": "n"}],
    "histogram": [{"name": "n", "value": "v"}],
}


def stored(*sketches, **settings):
    return [StoredOptions.of(plan) for plan in config_of(*sketches, **settings).plans]


def followed(state, *sketches, **settings):
    return follow_stored(config_of(*sketches, **settings), state).plans


def keeps(state, sketch, **settings):
    return StoredOptions.of(*followed(state, sketch, **settings)).has_definition_of(*state)


def without_sizing(state):
    return [replace(one, sizing=None) for one in state]


def sketch_with(kind, method):
    """Return a sketch that this method answers."""
    for question in QUESTIONS.get(kind, [OF_ITEMS]):
        sketch = question | {"type": kind, "method": method.name}
        try:
            if type(config_of(sketch).plans[0].method) is method:
                return sketch
        except ConfigError:
            continue
    raise AssertionError(f"add a question for {method} to QUESTIONS")


METHODS = [
    pytest.param(name, method, id=f"{name}-{method.__name__}")
    for name, kind in TYPES.items()
    for method in kind.methods
    if method.passes == 1
]


@pytest.mark.parametrize(("kind", "method"), METHODS)
def test_every_method_keeps_its_size_at_another_confidence_and_when_it_is_left_out(kind, method):
    sketch = sketch_with(kind, method)
    bare = {option: value for option, value in sketch.items() if option != "method"}
    error = 0.1 if kind == "histogram" else 0.07  # the latter would give the default grid
    sized = sketch | {"error": error} if "error" in TYPES[kind].options else sketch
    for before, after in [(sketch, sketch), (sized, sized), (sized, bare)]:
        for state in (stored(before), without_sizing(stored(before))):
            [plan] = followed(state, after, confidence=0.99)
            assert StoredOptions.of(plan).has_definition_of(*state)
            assert plan.method.confidence == 0.99
            assert keeps([StoredOptions.of(plan)], after, confidence=0.9)
            assert spec_id_of(read_spec(write_spec(plan))) == spec_id_of(plan)
        assert followed(stored(before), after, confidence=0.99)[0].target_error == stored(before)[0].sizing.error


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ({"error": 0.05}, {"error": 0.01}), ({}, {"error": 0.1}), ({"size": 64}, {"error": 0.02}),
        ({"error": 0.05}, {"size": 64}), ({"size": 64}, {"size": 128}), ({"method": "kmv"}, {"method": "hll"}),
        ({"step": "20m"}, {"step": "10m"}), ({}, {"deletions": True}), ({"deletions": True}, {"deletions": False}),
        ({"step": "20m"}, {"window": "30m"}), ({"step": "20m"}, {"window": "2h"}), ({"step": "20m"}, {"item": "v"}),
        ({"method": "kmv", "error": 0.05}, {"error": 0.1}),
    ],
    ids=str,
)  # fmt: skip
@pytest.mark.parametrize("confidence", [0.95, 0.99])
def test_a_sketch_that_asks_for_something_else_gets_the_defaults(before, after, confidence):
    config = config_of(USERS | after, confidence=confidence)
    for state in (stored(USERS | before), without_sizing(stored(USERS | before))):
        assert follow_stored(config, state).plans == config.plans
        assert not keeps(state, USERS | after, confidence=confidence)


def test_a_method_that_ignores_the_retractions_is_not_followed_once_they_count():
    stream = {"retract_when": {"op": "d"}}
    assert not keeps(stored(USERS | {"deletions": False}, stream=stream), USERS, stream=stream)


def test_an_edit_of_error_is_told_from_one_of_confidence_that_gives_the_same_size():
    kmv = USERS | {"method": "kmv"}
    state = stored(kmv | {"error": 0.05}, confidence=0.99)
    assert keeps(state, kmv | {"error": 0.05})
    assert not keeps(state, kmv | {"error": 0.06})


def steps(state, *sketches):
    return {plan.name: plan.sketch.pane_ms // 60_000 for plan in followed(state, *sketches)}


def named(name, **options):
    return USERS | {"name": name} | options


def test_each_sketch_follows_its_own_name_first():
    state = stored(named("a", step="20m"), named("b", step="30m"), named("c"))
    assert steps(state, named("b"), named("a")) == {"a": 20, "b": 30}


def test_a_renamed_sketch_and_a_copy_follow_too():
    state = stored(named("a", step="20m"), named("b", step="30m"))
    assert steps(state, named("a", step="20m"), named("renamed")) == {"a": 20, "renamed": 30}
    assert steps(state, named("copy"), named("b")) == {"copy": 30, "b": 30}


def test_a_sketch_that_is_added_beside_another_does_not_take_up_its_written_options():
    [_, added] = followed(stored(named("a", size=64)), named("a", size=64), named("added"))
    assert added.with_defaults is None


def test_a_rebuilt_sketch_gets_the_defaults_and_the_others_keep_their_options():
    config, state = config_of(named("a"), named("b")), stored(named("a", step="20m"), named("b", step="20m", size=64))
    adapted = follow_stored(config, state)
    assert follow_stored(adapted, state, rebuilt=["a"]).plans == (config.plans[0], adapted.plans[1])
    assert followed_options(adapted.plans[1:]).startswith("b (step 20m instead of ")
    assert followed_options(adapted.plans[1:]).endswith(
        f", size 64 instead of {config.plans[1].method.layout['size']})"
    )


@pytest.mark.parametrize(
    "damage",
    [{"step_ms": 7}, {"step_ms": "x"}, {"method": "other"}, {"layout": []}, {"layout": {"size": 2**60}}],
    ids=str,
)
def test_options_that_make_no_sense_are_not_followed(damage):
    config = config_of(USERS)
    state = [StoredOptions.of_definition("users", config.plans[0].definition | damage, None)]
    assert follow_stored(config, state).plans == config.plans


def test_a_spec_that_leaves_out_its_step_has_the_one_in_its_definition():
    """Releases up to 0.2.0 sent only the options that were written, and had another default."""
    sent = json.loads(write_spec(config_of(USERS | {"step": "20m"}).plans[0]))
    del sent["sketch"]["step_ms"]
    assert read_spec(json.dumps(sent).encode()).sketch.panes == 3


@pytest.mark.parametrize("edit", [{"timezone": "Europe/Berlin"}, {"time_format": "%d.%m.%Y %H:%M"}])
def test_another_reading_of_times_empties_a_sketch_that_subtracts_them(edit):
    sketch, stream = {"name": "n", "type": "mean", "value": "took"}, {"fields": {"took": "ended - began"}}
    assert keeps(stored(sketch, stream=stream), sketch, stream=stream)
    assert not keeps(stored(sketch, stream=stream), sketch, stream=stream | edit)
    assert keeps(stored(sketch | {"value": "v"}, stream=stream), sketch | {"value": "v"}, stream=stream | edit)

    of_release = [replace(one, times=None, sizing=None) for one in stored(sketch, stream=stream)]
    assert keeps(of_release, sketch, stream=stream)
    upgraded = [StoredOptions.of(*followed(of_release, sketch, stream=stream))]
    assert keeps(upgraded, sketch, stream=stream)
    assert not keeps(upgraded, sketch, stream=stream | edit)
