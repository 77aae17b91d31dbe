"""Extracts one sketch's updates from a batch of events."""

import enum
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sketchd.columnar.arrays import Floats, Hashes, Ints, Mask
from sketchd.columnar.hashing import combine
from sketchd.columnar.strings import StringArray, pack
from sketchd.config.compile.plan import Plan
from sketchd.config.compile.sketch_spec import SketchSpec
from sketchd.engine.updates.sample_rates import rates_of, sampled_updates
from sketchd.engine.updates.unusable import UnusableEvents, amounts_of
from sketchd.events.batch import Events
from sketchd.events.expressions.truth import Undecided
from sketchd.events.kinds import ABSENT, COMPOSITE
from sketchd.events.values.joining import csv_rows
from sketchd.sketches.core.fixed_point import MAX_WEIGHT
from sketchd.sketches.core.updates import TextSource, Updates, no_text, value_items
from sketchd.sketches.sampling.subset_sum import event_records

MAX_ITEM_BYTES = 64 << 10
MAX_LABEL_BYTES = 64 << 10


class Skip(enum.StrEnum):
    """Says why a readable event does not count in one sketch."""

    MISSING_ITEM = enum.auto()
    MISSING_WEIGHT = enum.auto()
    MISSING_VALUE = enum.auto()
    NOT_A_NUMBER = enum.auto()
    NOT_SCALAR = enum.auto()
    NOT_AN_ADDRESS = enum.auto()
    NOT_COMPUTED = enum.auto()
    TOO_LONG = enum.auto()
    NEGATIVE_WEIGHT = enum.auto()
    NO_TIME = enum.auto()
    LATE = enum.auto()
    FUTURE = enum.auto()


ABSENT_FIELD = (Skip.MISSING_ITEM, Skip.MISSING_WEIGHT, Skip.MISSING_VALUE)
"""Events often lack a field on purpose, so an answer does not lack those that are skipped for these reasons."""


@dataclass(frozen=True, slots=True)
class KeyedUpdates:
    """Holds updates, each with its key."""

    rows: Ints
    """These are the positions of their events in the batch."""
    keys: Hashes
    labels_at: TextSource
    """This gives the packed labels of the keys at some positions."""
    updates: Updates
    events: Ints | None = None
    """Where updates were summed on their way, or retract a table's rows, this says how many events each counts as."""
    weight_range: tuple[float, float] | None = None
    """Where updates were summed, these are the lowest and the highest weight of an event, if they are known."""

    def take(self, at: Ints) -> "KeyedUpdates":
        return KeyedUpdates(
            rows=self.rows[at],
            keys=self.keys[at],
            labels_at=lambda inner: self.labels_at(at[inner]),
            updates=self.updates.take(at),
            events=None if self.events is None else self.events[at],
            weight_range=self.weight_range,
        )

    def count(self, marked: Mask) -> int:
        """Count the events behind the marked updates."""
        return int(np.count_nonzero(marked) if self.events is None else self.events[marked].sum())


class Extracted(NamedTuple):
    """Holds what a batch of events means to one sketch."""

    plan: Plan
    keyed: KeyedUpdates
    skipped: Counter[Skip]
    unusable: UnusableEvents | None

    def of_events(self, kept: Mask) -> "Extracted":
        """Return only what the marked events of the batch mean."""
        keyed, unusable = self.keyed, self.unusable
        unusable = unusable and unusable.take(np.flatnonzero(kept[unusable.rows]))
        return self._replace(keyed=keyed.take(np.flatnonzero(kept[keyed.rows])), unusable=unusable)


class EventFilter:
    """Marks the events that still count. Each of the others is counted under the first reason that applies to it."""

    def __init__(self, events: Events, kept: Mask, skipped: Counter[tuple[Skip, str | None]]) -> None:
        self.kept = kept
        self.unusable: Mask | None = None
        """This marks the events that would have counted but for a value that is present and unusable."""
        self._columns = events.columns
        self._unreported = events.unreported
        self._skipped = skipped

    def drop(self, reason: Skip, field: str | None, mask: Mask) -> None:
        if mask.any():
            reported = self.kept if self._unreported is None else self.kept & ~self._unreported
            if count := int(np.count_nonzero(mask & reported)):
                self._skipped[reason, field] += count
            if reason not in ABSENT_FIELD:
                self.note_unusable(mask)
            self.kept &= ~mask

    def note_unusable(self, mask: Mask | None) -> None:
        if mask is not None and (marked := mask & self.kept).any():
            self.unusable = marked if self.unusable is None else self.unusable | marked

    def drop_undecided(self, tests: Iterable[Undecided]) -> None:
        for test in tests:
            self.drop(Skip(test.why), test.field, test.events)

    def drop_absent(self, field: str, missing: Skip) -> None:
        column = self._columns[field]
        if column.invalid is not None:
            self.drop(Skip.NOT_COMPUTED, field, column.invalid)
        self.drop(missing, field, column.kinds == ABSENT)

    def drop_unusable_texts(self, field: str, limit_bytes: int) -> None:
        column = self._columns[field]
        self.drop(Skip.NOT_SCALAR, field, column.kinds == COMPOSITE)
        if column.longest > limit_bytes:
            self.drop(Skip.TOO_LONG, field, column.texts.lengths > limit_bytes)

    def numbers(self, field: str, missing: Skip, largest: float) -> Floats:
        """Return the field's numbers, with 0 for each event that is dropped here."""
        column = self._columns[field]
        usable = np.abs(column.numbers) <= largest
        if usable.all():
            return column.numbers
        self.drop_absent(field, missing)
        self.drop(Skip.NOT_A_NUMBER, field, ~usable)
        return np.where(usable, column.numbers, 0)


def key_fields(spec: SketchSpec) -> tuple[str, ...]:
    """Return a key's fields in the order of hashing and storing. It is sorted, so that `by` may be reordered."""
    return tuple(sorted(spec.sketch.by.values()))


def extract_updates(
    plan: Plan, events: Events, skipped: Counter[tuple[Skip, str | None]]
) -> tuple[KeyedUpdates, UnusableEvents | None]:
    """Extract a sketch's updates and its unusable events. `skipped` counts all that it skips, by reason and field."""
    if plan.sketch.array:
        events = events.of_elements(plan.sketch.array)
    where = events.judge(plan.sketch.where)
    kept_events = EventFilter(events, where.may_hold, skipped)
    if plan.sketch.has_window and events.untimed is not None:
        kept_events.drop(Skip.NO_TIME, None, events.untimed)
    kept_events.drop_undecided((*where.undecided, *events.unsigned))
    items, text_at = _items(plan, events, kept_events)
    for field in plan.sketch.distinct_fields:
        kept_events.drop_absent(field, Skip.MISSING_ITEM)
        kept_events.drop_unusable_texts(field, MAX_ITEM_BYTES)
        items = combine(items, events.columns[field].hashes)
    weights = _weights(plan, events, kept_events)
    rates = _rates(plan, events, weights, kept_events) if plan.stream.is_sampled else None
    fields = key_fields(plan)
    for field in fields:
        kept_events.drop_unusable_texts(field, MAX_LABEL_BYTES)
        kept_events.note_unusable(events.columns[field].invalid)  # they count under an empty label, not their own

    def labels_at(at: Ints) -> StringArray:
        return pack([events.columns[field].texts.take(at) for field in fields], len(at))

    rows = np.arange(len(events)) if events.within is None else events.within[1]
    updates = Updates.of(items, weights, text_at)
    keyed = KeyedUpdates(rows=rows, keys=events.keys(fields), labels_at=labels_at, updates=updates)
    unusable = None if kept_events.unusable is None else _unusable(plan, events, keyed, kept_events.unusable)
    if not kept_events.kept.all():
        keyed = keyed.take(np.flatnonzero(kept_events.kept))
    if rates is None:
        return keyed, unusable
    sampled = sampled_updates(plan, keyed.updates, rates=rates[kept_events.kept], keys=keyed.keys, rows=keyed.rows)
    return replace(keyed, updates=sampled), unusable


def _unusable(plan: Plan, events: Events, of_all: KeyedUpdates, marked: Mask) -> UnusableEvents:
    """Collect what can be read of the marked events. `of_all` has the key of every event."""
    at, weight = np.flatnonzero(marked), plan.sketch.weight
    if isinstance(weight, str):
        column = events.columns[weight].take(at)
        weights = np.where(np.abs(column.numbers) <= _largest_weight(plan), column.numbers, np.nan)
        weights[(column.kinds == ABSENT) & (True if column.invalid is None else ~column.invalid)] = 0
    else:
        weights = np.full(len(at), weight)
    retracts = np.zeros(len(at), np.bool_) if events.retracted is None else events.retracted[at]
    either_sign = np.any([np.zeros(len(at), np.bool_), *(test.events[at] for test in events.unsigned)], axis=0)
    if plan.retracts_in_place and plan.stream.follows_table:  # the row was as unusable when it was added
        amounts = amounts_of(weights, either_sign) * np.where(retracts, -1, 1)[:, None]
    else:
        amounts = amounts_of(np.where(retracts, -weights, weights), either_sign)
    if plan.stream.follows_table and plan.stream.time and plan.sketch.has_window and events.untimed is not None:
        # A row may well have no time yet, and is then in no window. Nor can a retraction find the pane of its charge.
        amounts[events.untimed[at] & (events.columns[plan.stream.time].is_missing[at] | retracts)] = 0
    has_key = np.ones(len(at), np.bool_)
    for field in key_fields(plan):
        label = events.columns[field].take(at)
        has_key &= (label.kinds != COMPOSITE) & (label.texts.lengths <= MAX_LABEL_BYTES)
        has_key &= True if label.invalid is None else ~label.invalid
    keyed = of_all.take(at)
    unusable = UnusableEvents(keyed.rows, amounts, keyed.keys, has_key, keyed.labels_at)
    return unusable.take(np.flatnonzero(amounts.any(axis=1)))


def _weights(plan: Plan, events: Events, kept_events: EventFilter) -> Floats:
    weight = plan.sketch.weight
    if isinstance(weight, str):
        weights = kept_events.numbers(weight, Skip.MISSING_WEIGHT, _largest_weight(plan))
    else:
        weights = np.full(len(events), weight)
    if events.retracted is not None:
        weights = np.where(events.retracted, -weights, weights)
    if plan.is_cumulative or not plan.method.follows_deletions:
        kept_events.drop(Skip.NEGATIVE_WEIGHT, None, weights < 0)
    return weights


def _largest_weight(plan: Plan) -> float:
    # A larger weight would round away the others of its item or counter, and retracting it would not undo that.
    cancels = plan.method.follows_deletions and plan.method.reads in ("items", "values")
    return 2.0**53 if cancels else MAX_WEIGHT


def _rates(plan: Plan, events: Events, weights: Floats, kept_events: EventFilter) -> Floats:
    """Return the sample rates, and drop the events whose weight they would make too large."""
    rates = rates_of(plan, events)
    weight = plan.sketch.weight
    if plan.is_scaled and isinstance(weight, str):
        kept_events.drop(Skip.NOT_A_NUMBER, weight, np.abs(weights) * rates > _largest_weight(plan))
    return rates


def _items(plan: Plan, events: Events, kept_events: EventFilter) -> tuple[Hashes, TextSource]:
    sketch = plan.sketch
    if plan.method.reads == "events":
        return events.identities, _records(plan, events, kept_events)
    if sketch.value is not None:
        return value_items(kept_events.numbers(sketch.value, Skip.MISSING_VALUE, plan.method.largest_value)), no_text
    if sketch.of:
        chosen = events.judge(sketch.of)
        kept_events.drop_undecided(chosen.undecided)
        return value_items(chosen.holds.astype(np.float64)), no_text
    for field in sketch.item_fields:
        kept_events.drop_absent(field, Skip.MISSING_ITEM)
        kept_events.drop_unusable_texts(field, MAX_ITEM_BYTES)
    if isinstance(sketch.item, str):
        return events.columns[sketch.item].hashes, events.columns[sketch.item].texts.take
    if sketch.item is not None:
        items = csv_rows([events.columns[field].texts.emptied(~kept_events.kept) for field in sketch.item])
        kept_events.drop(Skip.TOO_LONG, None, items.lengths > MAX_ITEM_BYTES)
        return items.hashes(events.seed), items.take
    return np.ones(len(events), np.uint64), no_text


def _records(plan: Plan, events: Events, kept_events: EventFilter) -> TextSource:
    """Give a sampled event's subsets and kept fields. A field that is too long to keep is kept as absent."""
    subsets = [events.judge(conditions) for _, conditions in sorted(plan.sketch.subsets.items())]
    kept_events.drop_undecided(test for subset in subsets for test in subset.undecided)
    memberships = np.array([subset.holds for subset in subsets], np.bool_)
    memberships = memberships.reshape(len(subsets), len(events)).T

    def records_at(at: Ints) -> StringArray:
        kept = [events.columns[field].texts.take(at) for field in sorted(set(plan.sketch.keep))]
        short = [texts.emptied(texts.lengths > MAX_ITEM_BYTES) for texts in kept]
        return event_records(memberships[at], short)

    return records_at
