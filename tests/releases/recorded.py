"""The folders of the recorded releases, and the comparison of what one offered with what today's code offers.

An interface is described by facts: a flat mapping from a phrase, such as "sketchd audit --rows: default", to a value.
"""

import json
import operator
from pathlib import Path

import pytest
from click.testing import CliRunner

from sketchd.cli.main import main

ROOT = Path(__file__).parents[2]
INPUTS = Path(__file__).with_name("inputs")
RELEASES = sorted(Path(__file__).parent.glob("[0-9]*"))

each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)

# A fact with one of these endings restricts the user, so it may be relaxed or go. Each test takes (now, then).
_RESTRICTIONS = {
    ": requires": lambda now, then: set(now) <= set(then),
    ": minimum": operator.le,
    ": exclusiveMinimum": operator.le,
    ": maximum": operator.ge,
    ": exclusiveMaximum": operator.ge,
}

# These facts have changed on purpose, to these values. CHANGELOG.md has the step for each.
_CORRECTED = {"GET /api/v1/sketches/drift/estimates: field .series[].noise": "null"}  # unknown without a window


def broken_promises(then, now):
    """Returns a sentence for each recorded fact that no longer holds. New facts break nothing."""
    broken, (then, now) = [], json.loads(json.dumps([then, now], default=repr))
    for fact, value in then.items():
        is_relaxed = next((test for ending, test in _RESTRICTIONS.items() if fact.endswith(ending)), None)
        if fact not in now:
            broken += [] if is_relaxed else [f"{fact} is gone"]
        elif not (is_relaxed or operator.eq)(now[fact], value):
            broken.append(f"{fact} was {value!r}, and is now {now[fact]!r}")
    return broken


def assert_kept(path, now):
    """Fails unless every fact that is recorded in this file still holds."""
    then = read_json(path)
    assert then, f"{path.name} is empty"
    broken = broken_promises({fact: _CORRECTED.get(fact, value) for fact, value in then.items()}, now)
    assert not broken, "\n".join([f"This breaks what release {path.parent.name} promised:", *broken])


def read_json(path):
    return json.loads(path.read_text(encoding="utf-8"))


def write_json(path, mapping):
    """Writes one entry on each line, so that two releases can be compared with diff."""
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in sorted(mapping.items()))
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def sketchd(*arguments, env=None):
    """Runs the command, which must succeed, and returns its standard output."""
    result = CliRunner().invoke(main, list(map(str, arguments)), env=env, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout
