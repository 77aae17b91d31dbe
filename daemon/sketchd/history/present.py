"""Copies what a range needs from the thread that owns the sketches. All further work is done on another."""

from dataclasses import dataclass

import numpy as np

from sketchd.config.compile.plan import Plan
from sketchd.engine.gaps.charges import LATE, with_late_to_come
from sketchd.engine.keyed.sketch import KeyedSketch
from sketchd.engine.recording.bookmark import Hole
from sketchd.engine.recording.recorder import Recorder, period_of
from sketchd.events.records import NO_TIME
from sketchd.history.open_panes import OpenPane, open_panes
from sketchd.history.panes import Period, Summary
from sketchd.history.question import Question
from sketchd.history.rows import KEY, Rows, labels_of
from sketchd.history.selector import Selector
from sketchd.sketches.core.sparse import Vectors


@dataclass(frozen=True, kw_only=True)
class Present:
    """Has all of a sketch's history that is not in the file, as of one moment between two batches."""

    plan: Plan
    edges_ms: list[int]
    """These are the starts of the question's steps, and the end of the last."""
    clock_ms: int | None
    series: str
    run: str
    writes: int
    holes: list[Hole]
    is_signed: bool
    summaries: list[Summary]
    rows: list[Rows]
    """These two have the open panes, with only the keys that the question may select."""

    @classmethod
    def of(cls, recorder: Recorder, question: Question) -> "Present":
        """Raises RangeError if the question has no range that can be answered."""
        clock, bookmark, is_behind = recorder.clock, recorder.bookmark, recorder.is_behind
        edges_ms = question.edges_ms(now_ms=(clock.unhindered_ms if is_behind else clock.time_ms) + 1)
        periods = {pane: Period(*period_of(pane)) for pane in recorder.panes}
        panes = [pane for pane, one in periods.items() if one.start_ms < edges_ms[-1] and one.end_ms > edges_ms[0]]
        opened = list(open_panes(recorder, panes))
        rows = [_selected(recorder, opened, Selector(question, recorder.plan))] if opened else []
        return cls(
            plan=recorder.plan,
            edges_ms=edges_ms,
            clock_ms=None if clock.time_ms == NO_TIME else clock.time_ms,
            series=bookmark.series,
            run=bookmark.runs[-1][0] if bookmark.runs else "",
            writes=bookmark.writes,
            holes=recorder.holes(),
            is_signed=recorder.sketch.completeness.is_signed,
            summaries=[pane.summary for pane in opened],
            rows=rows if is_behind else rows + _late(recorder.sketch),
        )


def _selected(recorder: Recorder, panes: list[OpenPane], selector: Selector) -> Rows:
    store, periods = recorder.store, [pane.summary.period for pane in panes]
    cells, spared = np.concatenate([pane.cells for pane in panes]), np.concatenate([pane.spared for pane in panes])
    periods_ms = np.repeat([(one.start_ms, one.end_ms - 1) for one in periods], [len(one.cells) for one in panes], 0)
    columns = selector.columns(labels_of(store, cells))
    at = np.flatnonzero(selector.matches(columns, len(cells)).any(axis=0))
    return Rows.copied(recorder.plan, store, cells[at], spared[at], periods_ms[at])


def _late(sketch: KeyedSketch) -> list[Rows]:
    """Return the late events that may still be on their way, as the charges of a pane that is the sketch's window."""
    if not sketch.window.shape or (charged := sketch.charges().own) is None:
        return []
    charged = with_late_to_come(charged, is_often_late=sketch.window.clock.is_often_late)
    ids = np.flatnonzero(charged[:, LATE])
    charged[:, :LATE] = 0
    keys = np.zeros(len(ids), KEY)
    keys["hash"], keys["times_ms"] = sketch.keys.hashes(ids), (-NO_TIME, NO_TIME)
    rows = Rows(
        plan=sketch.plan,
        keys=keys,
        labels=sketch.keys.labels(ids),
        periods_ms=np.tile([sketch.window.span.start_ms, sketch.window.clock.time_ms], (len(ids), 1)),
        charged=charged[ids],
        entries=Vectors(len(ids)).entries(np.arange(len(ids))),
        saved=[],
        first_rows=np.zeros(1, np.int64),
    )
    return [rows]
