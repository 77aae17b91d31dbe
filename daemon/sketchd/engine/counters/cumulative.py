"""Holds a sketch that Prometheus gets as counters: a `counter`, or a `histogram` without a window or retractions.

Prometheus takes any rise of a series for events that have just happened, and any fall for a start from 0. So a series
must rise by the events of the live stream, and by nothing else:

- It is left out while history or a backlog is read. After a crash, it thus returns no lower than it was.
- A key that is there when the series first appear starts at its total, which is no rise. Later ones show 0 first.
- Where a key's total changes for another reason, its series does not follow. The difference is the key's offset.
- It is left out until a snapshot has such a change.
"""

from dataclasses import replace

import numpy as np

from sketchd.columnar.arrays import Hashes, Ints, State, nest, stored, unnest
from sketchd.columnar.id_table import NO_ID
from sketchd.columnar.strings import StringArray
from sketchd.config.compile.sketch_spec import SketchSpec
from sketchd.engine.counters.amounts import AmountsByKey, amounts_in, negated
from sketchd.engine.counters.new_keys import NewKeys
from sketchd.engine.counters.reading_sketch import ReadingSketch
from sketchd.engine.gaps.completeness import Completeness
from sketchd.engine.gaps.gaps import NO_REASON, Reason
from sketchd.engine.keyed.sketch import KeyedSketch
from sketchd.engine.keyed.span_cells import SpanCells
from sketchd.engine.updates.extract import KeyedUpdates
from sketchd.engine.view import SketchView
from sketchd.events.records import NO_TIME
from sketchd.sketches.core.sparse import Entries
from sketchd.sketches.core.updates import Updates
from sketchd.sketches.quantiles.histogram import Histogram

_PREFIX = "series"


class CumulativeSketch(ReadingSketch):
    """Adds readings to its view. Its estimates, which the API shows, stay the totals of all events."""

    def __init__(self, spec: SketchSpec, completeness: Completeness, since_ms: int) -> None:
        super().__init__(spec, completeness, since_ms)
        self.new_keys = NewKeys()
        self._set_offsets(AmountsByKey())
        self._resume_at: AmountsByKey | None = None
        """While history is read into series that Prometheus has already, this says where they are to go on."""
        self._topics = _topic_hashes(spec)
        """The series have no history to expect from these topics."""
        self._is_current = False
        """If this is true, this process has given readings, so no earlier one has shown higher ones."""

    @property
    def cost_bytes(self) -> int:
        return super().cost_bytes + self._offsets.nbytes + (self._resume_at.nbytes if self._resume_at else 0)

    def view(self, ignoring: Reason = NO_REASON) -> SketchView:
        view, now_ms = super().view(ignoring), self.window.clock.present.wall_ms
        if self._is_reading_history:
            return view
        if self._resume_at is not None:
            self._resume(self._resume_at, now_ms)
        self._topics = _topic_hashes(self.spec)
        if not self.spec.sketch.export:
            return view
        hashes, readings = self._readings(view.estimates)
        if len(self._offsets):
            self._offsets.keep_only(self.keys.hashes(self.keys.ids()))
        shows_zero, is_withheld = self.new_keys.follow(hashes, now_ms)
        self._is_current = True
        readings = replace(readings.zeroed(shows_zero), since_ms=self.new_keys.since_ms)
        return replace(view, readings=(readings.only(self._is_exported(view.estimates, hashes) & ~is_withheld),))

    def shed(self, share: float) -> None:
        """Keep the merged keys' totals out of the overflow key's series."""
        overflow = np.array([self.keys.admit_overflow()])
        hashes, before = self.keys.hashes(overflow), self._totals(overflow)
        super().shed(share)
        if self._has_shown:
            self._offsets.add(hashes, before)
            self._offsets.add(hashes, negated(self._totals(self.keys.find(hashes))))
            self.new_keys.withheld.add(hashes)
            self.new_keys.ask_for_snapshot()

    def replace_series(self, old: KeyedSketch | None) -> None:
        """Take the place of another sketch's series, whatever this sketch has counted or is going to read.

        They go on from those of `old`, if that has shown any. Otherwise it is not known how high they were, and only
        a start from 0 gives the right rates.
        """
        resume_at, new_keys = AmountsByKey(), NewKeys()
        if isinstance(old, CumulativeSketch) and _count_alike(old.spec, self.spec):
            if old._resume_at is not None:
                resume_at, new_keys = old._resume_at, old.new_keys
            elif old._is_current:
                hashes, new_keys = old.keys.hashes(old.keys.ids()), old.new_keys
                resume_at.add(hashes, old._offsets.added_to(hashes, old._totals(old.keys.ids())))
        self._resume_at, self.new_keys = resume_at, new_keys

    def note_history(self) -> None:
        """Note that the next updates come from a backfill."""
        if self._has_shown and self._resume_at is None:
            self.replace_series(self)

    def note_trimmed(self) -> None:
        """Note that Kafka has deleted a part of the history.

        An earlier sketch, whose state is lost, may have counted that part. Its series would then fall to this sketch's
        totals, and Prometheus would take all of those for new events. So they start from 0.
        """
        if not self._has_shown and self._resume_at is None:
            self._topics = self._topics[:0]
            self.replace_series(None)

    def note_live(self, keyed: KeyedUpdates) -> None:
        """Note updates that have been counted, and that came from the live stream."""
        if self._resume_at is None or (self._has_gained_topics and self.window.clock.is_behind):
            return
        keys = self.keys.find(self.keys.apart_from_overflow(keyed.keys, keyed.labels_at)[0])
        keys[keys == NO_ID] = self.keys.overflow_id()
        at = np.flatnonzero(keys != NO_ID)
        keys, slots = np.unique(keys[at], return_inverse=True)
        sums, updates = self.spec.method.new_store(), keyed.updates
        sums.resize(len(keys))
        sums.update(slots, Updates(updates.items, updates.integer, updates.fraction_e18).take(at))
        self._resume_at.add(self.keys.hashes(keys), amounts_in(sums))

    def save(self) -> State:
        return super().save() | nest(_PREFIX, self._save_series())

    def load(self, state: State) -> None:
        super().load(state)
        self._load_series(unnest(_PREFIX, state))
        if self._has_gained_topics:
            self.replace_series(None)

    def take_over(self, old: KeyedSketch, *, share: bool) -> None:
        assert isinstance(old, CumulativeSketch)
        super().take_over(old, share=share)
        self._load_series(old._save_series())
        if share:  # a copy has another name
            self.new_keys, self._is_current = old.new_keys, old._is_current
            self._set_offsets(self._offsets)
        if self._has_gained_topics:
            self.replace_series(self)

    def _save_series(self) -> State:
        state: State = {"topics": self._topics, **self.new_keys.save(), **nest("offsets", self._offsets.save())}
        return state if self._resume_at is None else state | nest("resume_at", self._resume_at.save())

    def _load_series(self, state: State) -> None:
        method = self.spec.method
        buckets = len(method.grid) if isinstance(method, Histogram) else 0
        self._topics = stored(state, "topics", np.uint64, None).copy()
        self.new_keys.load(state)
        self._set_offsets(AmountsByKey.load(unnest("offsets", state), buckets))
        if resume_at := unnest("resume_at", state):
            self._resume_at = AmountsByKey.load(resume_at, buckets)

    @property
    def _has_shown(self) -> bool:
        """This is true if Prometheus may have the series, from this process or from an earlier one."""
        return self.new_keys.read_ms != NO_TIME

    @property
    def _has_gained_topics(self) -> bool:
        reads_history = self.spec.stream.start != "latest" or self.spec.backfills
        return reads_history and not np.isin(_topic_hashes(self.spec), self._topics).all()

    def _totals(self, keys: Ints) -> Entries:
        return amounts_in(self.array.dense_sums(*self.window_cells(keys)))

    def _set_offsets(self, offsets: AmountsByKey) -> None:
        """A key that starts anew loses its offset, or its series would fall to that and not to 0."""
        self._offsets, new_keys = offsets, self.new_keys

        def on_restart(hashes: Hashes) -> None:
            offsets.forget(hashes)
            if len(hashes) and new_keys.read_ms != NO_TIME and new_keys.scraped_ms is not None:
                new_keys.withheld.add(hashes)

        self.store.on_restart = on_restart

    def _resume(self, values: AmountsByKey, now_ms: int) -> None:
        """Set the offsets so that the series have these values."""
        keys = self.keys.ids()
        values.add(self.keys.hashes(keys), negated(self._totals(keys)))
        self._set_offsets(values)
        self._resume_at, self._last = None, None
        self.new_keys.read_ms = now_ms  # no key has gathered any history
        self.new_keys.withheld.add()
        self.new_keys.ask_for_snapshot()

    def _amounts(self, hashes: Hashes, cells: SpanCells) -> Entries:
        return self._offsets.added_to(hashes, amounts_in(self.array.dense_sums(*cells.outer)))


def _topic_hashes(spec: SketchSpec) -> Hashes:
    return StringArray.of(spec.stream.topics).hashes(0)


def _count_alike(one: SketchSpec, other: SketchSpec) -> bool:
    """Return whether two sketches have the same buckets, and the same hash for a key's labels."""
    first, second = ((spec.method.name, spec.method.layout, spec.method.seed) for spec in (one, other))
    return first == second
