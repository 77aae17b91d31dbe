"""A heavy item must survive merges, restores and the deletion of its rivals."""

import numpy as np
import pytest

from sketchd.sketches import CountMinTop, CountSketchTop, Sketch

TAIL = np.arange(1_000_000, 1_020_000)


@pytest.mark.parametrize("method", [CountMinTop(k=3), CountSketchTop(k=3)], ids=lambda method: method.name)
def test_an_item_that_leads_in_no_pane_leads_in_their_sum(method):
    window = Sketch(method)
    for pane in range(10):
        sketch = Sketch(method)
        sketch.update(["steady"], 300)
        sketch.update(100 * pane + np.arange(50), 1000)
        sketch.update(TAIL)
        window.merge(Sketch.load(method, sketch.save()))
    [(item, estimate), *_] = window.estimates().items()
    assert item == "steady"
    assert estimate.value == pytest.approx(3000, rel=0.1)


def buried(rivals, tail):
    sketch = Sketch(CountSketchTop(k=1))
    sketch.update(["the buried one"], 500)
    sketch.update(tail)
    sketch.update(np.arange(rivals), 1000)
    sketch = Sketch.load(sketch.method, sketch.save())
    sketch.update(np.arange(rivals), -1000)
    return sketch


@pytest.mark.parametrize(("rivals", "tail"), [(100, TAIL), (100_000, TAIL[:50])])
def test_an_item_surfaces_when_its_rivals_are_deleted(rivals, tail):
    sketch = buried(rivals, tail)
    assert list(sketch.estimates()) == ["the buried one"]
    assert not sketch.undersized


def test_an_item_that_cannot_be_named_is_known_to_be_missing_until_it_is_seen_again():
    sketch = buried(100_000, TAIL)
    assert "the buried one" not in sketch.estimates()
    assert sketch.undersized
    sketch.update(["the buried one"])
    assert list(sketch.estimates()) == ["the buried one"]
    assert not sketch.undersized
