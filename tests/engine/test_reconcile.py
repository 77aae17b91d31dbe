"""What becomes of earlier state is decided from definitions alone."""

import pytest

from sketchd.engine.reconcile import Inventory, reconcile
from sketchd.engine.saved_state import TableLayout


def with_table(key="id", **fields):
    """Sketch `a` reads the field x, and sketch `b` the field y."""
    layout = TableLayout({"key": key}, {name: {"form": form} for name, form in fields.items()})
    return Inventory({"a": 1, "b": 2}, {"orders": layout}, {"orders": {"a": ["x"], "b": ["y"]}})


def test_a_sketch_is_kept_taken_from_an_equal_one_or_started_empty_and_the_rest_is_set_aside():
    earlier = Inventory({"twin": 1, "kept": 1, "old_name": 2, "edited": 3, "gone": 4})
    outcome = reconcile(earlier, Inventory({"kept": 1, "new_name": 2, "copy": 2, "edited": 5, "new": 6}))
    assert outcome.sources == {"kept": "kept", "new_name": "old_name", "copy": "old_name"}
    assert outcome.sketches_set_aside == {"twin", "edited", "gone"}


def test_a_rebuilt_sketch_has_no_source():
    inventory = Inventory({"a": 1, "twin": 1})
    outcome = reconcile(inventory, inventory, rebuilt=["a"])
    assert (outcome.sources, outcome.sketches_set_aside) == ({"twin": "twin"}, {"a"})


@pytest.mark.parametrize(
    ("wanted", "options", "sources", "keeps_rows", "is_set_aside"),
    [
        (with_table(x=1, y=1), {}, {"a", "b"}, True, False),
        (with_table(x=1, y=1, z=1), {}, {"a", "b"}, True, False),
        (with_table(x=1, y=2), {}, {"a"}, True, True),
        (with_table("code", x=1, y=1), {}, set(), False, True),
        (with_table(x=1, y=1), {"rebuilt": ["a"]}, {"b"}, True, False),
        (with_table(x=1, y=1), {"rebuilt": ["a"], "rebuilt_tables": ["orders"]}, set(), False, True),
    ],
)
def test_a_tables_sketch_goes_on_only_with_its_rows_and_fields(wanted, options, sources, keeps_rows, is_set_aside):
    outcome = reconcile(with_table(x=1, y=1), wanted, **options)
    assert set(outcome.sources) == sources
    assert ("orders" in outcome.kept_tables, "orders" in outcome.tables_set_aside) == (keeps_rows, is_set_aside)
