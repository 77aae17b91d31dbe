"""Answers for spans of time from a sketch's history."""

import functools
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sketchd.columnar.arrays import Mask
from sketchd.columnar.strings import StringArray, pack, unpack
from sketchd.config.compile.range_metrics import plan_of_ranges, range_metrics
from sketchd.config.problems import quoted
from sketchd.engine.gaps.gaps import Reason
from sketchd.engine.keyed.keys import OVERFLOW
from sketchd.engine.recording.bookmark import Hole
from sketchd.engine.updates.extract import key_fields
from sketchd.engine.view import Estimates, SketchView, View
from sketchd.history.question import Moment, Question, format_time
from sketchd.history.sums import RangeSums
from sketchd.serve.api.listing import OVERFLOWING
from sketchd.serve.api.ranges import NO_SUCH_KEY, ask_in_parts, hole_warnings
from sketchd.serve.families import families_of
from sketchd.serve.promql.result import Result, Table, tables_of
from sketchd.serve.promql.syntax import Selector
from sketchd.serve.status import StatusHolder
from sketchd.sketches.core.answers import Answers

_BATCH_BYTES = 16 << 20
_BATCH_SUMS = 20_000
_BATCH_GROWTH = 32
_MOST_SHARING = 32  # spans that overlap cut each other's panes apart, so their work grows with their number squared
_NOTABLE_SHARE = 0.1
"""Nearly every range is cut, or ends a little after the clock. From this share of it on, that is worth a warning."""

Span = tuple[int, int]
"""This is a start and an end in milliseconds, without the end itself."""


@dataclass(frozen=True, kw_only=True)
class PastQuery:
    sketch: SketchView
    selector: Selector
    names: Collection[str]
    """These are the sketch's metrics that the selector matches."""
    group_by: Sequence[str]
    times_ms: Mapping[Span, Sequence[int]]
    """This has the times of the samples that each span answers for. The spans ascend."""
    named: bool = True
    takes_parts: bool = True
    """If this is true, a span that ends after the stream's clock is answered up to that. In a graph, it would dip."""


def add_past(result: Result, holder: StatusHolder, query: PastQuery) -> None:
    """Raises HttpError."""
    plan = query.sketch.plan
    now_ms = _now_ms(holder.status.view, plan.stream.name)
    spans = [span for span in query.times_ms if span[0] <= now_ms]
    if not spans:
        result.warnings.append(f"Stream {quoted(plan.stream.name)} has not reached this time yet.")
        return
    doubts = _Doubts()
    for sums in _in_batches(result, holder, query, spans):
        asked = sums.question.spans_ms[: sums.steps]
        is_shown = (sums.ends_ms == [end_ms for _, end_ms in asked]) | query.takes_parts
        times_ms = [query.times_ms[span] if shown else () for span, shown in zip(asked, is_shown, strict=True)]
        for table in _tables(sums, query):
            by_step = table._replace(key_index=table.key_index // max(sums.groups, 1))
            result.add(by_step, query.selector, times_ms.__getitem__, named=query.named)
        doubts.note(sums, is_shown)
    doubts.report(result, query, (spans[0][0], spans[-1][1]))


def _now_ms(view: View, name: str) -> int:
    """Return a time that a stream's history reaches. While it is behind, it has bounds for the time that it lacks."""
    stream = next(stream for stream in view.streams if stream.name == name)
    return view.taken_ms - stream.delay_ms if stream.is_behind or stream.clock_ms is None else stream.clock_ms


def _in_batches(result: Result, holder: StatusHolder, query: PastQuery, spans: list[Span]) -> Iterator[RangeSums]:
    """Read the spans some at a time, since the sketches of a thousand points would not fit in memory together.

    The newest come first. They are the likeliest to have events, and so tell how much memory a span takes.
    """
    question = _question(result, query)

    def over(some: list[Span]) -> Question:
        return replace(question, start=Moment.at(some[0][0]), end=Moment.at(some[-1][1]), spans_ms=some)

    ask, size, span_bytes, groups = ask_in_parts(holder, query.sketch.plan, over(spans)), 2, 1, 1
    while spans:
        result.check_time()
        spans, sums = spans[:-size], ask(over(spans[-size:]))
        yield sums
        span_bytes, groups = max(span_bytes, sums.nbytes // sums.steps), max(groups, sums.groups)
        answers = groups * sums.plan.method.answers_per_sketch
        size = max(min(_BATCH_BYTES // span_bytes, _BATCH_SUMS // answers, size * _BATCH_GROWTH), 1)
        if len(spans) > _MOST_SHARING and spans[-_MOST_SHARING][1] > spans[-1][0]:
            size = min(size, _MOST_SHARING)


def _question(result: Result, query: PastQuery) -> Question:
    """Turn the matchers into a selection of keys.

    The overflow key stands for any values. Unless it is asked for or shown by itself, it passes no matcher.
    """
    listed, tests = {}, {}
    for label in filter(query.selector.on, query.sketch.plan.sketch.by):
        test, values = result.test_of(query.selector, label), query.selector.values_of(label)
        if values is not None:
            listed[label] = list(filter(test, values))
        elif query.group_by:
            tests[label] = test
        else:
            tests[label] = functools.partial(_passes_as_regular, test)
    return Question(start=Moment(), selections=[listed], tests=tests, group_by=query.group_by)


def _passes_as_regular(test: Callable[[str], bool], value: str) -> bool:
    return value != OVERFLOW and test(value)


def _tables(sums: RangeSums, query: PastQuery) -> Iterator[Table]:
    """Yield the series that /metrics would have if each sum were a key, without the labels that were merged away."""
    plan, by = plan_of_ranges(sums.plan), sums.plan.sketch.by
    names = {plan.metric + end: name for end, name in range_metrics(sums.plan).items() if name in query.names}
    view = replace(query.sketch, estimates=_estimates(sums), present=None, differences=None)
    for family in families_of(view, names):
        for table in tables_of(family):
            labels = {label: own for label, own in table.labels.items() if label in query.group_by or label not in by}
            yield table._replace(name=names[table.name], labels=labels)


def _estimates(sums: RangeSums) -> Estimates:
    """Return the answers of the sums. A group of keys has none where it has no events, as in Prometheus.

    An incomplete sum without events has only bounds, like a key that is behind. Its 0 would be drawn as a fact.
    """
    plan, count = plan_of_ranges(sums.plan), sums.steps * sums.groups
    is_empty = np.bincount(sums.cells.group, minlength=count) == 0
    is_hidden = is_empty & bool(sums.question.group_by)
    reasons = sums.reasons | ((is_empty & (sums.reasons > 0)) * Reason.BEHIND.value).astype(np.uint16)
    answers, labels = sums.answers().without(is_hidden), _packed_labels(sums)
    if plan.is_sample:
        draws = np.bincount(answers.sketch_index, minlength=count).astype(np.float64)
        answers = Answers.exact(draws).without(is_hidden)
    return Estimates(plan, answers, labels.take(np.tile(np.arange(sums.groups), sums.steps)), reasons=reasons)


def _packed_labels(sums: RangeSums) -> StringArray:
    """Return each group's labels as those of a key, with empty values for the fields that were merged away."""
    grouped = sorted({sums.plan.sketch.by[label] for label in sums.question.group_by})
    columns = dict(zip(grouped, unpack(sums.packed_labels, len(grouped)), strict=True))
    return pack([columns.get(field, StringArray.blank(sums.groups)) for field in key_fields(sums.plan)], sums.groups)


class _Doubts:
    """Gathers from the batches of one query what its client must be told."""

    def __init__(self) -> None:
        self._holes: list[Hole] = []
        self._reasons = Reason(0)
        self._cut_share = 0.0
        self._end_ms = 0
        self._has_keys = False

    def note(self, sums: RangeSums, is_shown: Mask) -> None:
        shown, cut = np.repeat(is_shown, sums.groups), sums.reader.cut(sums.cells)
        self._holes += sums.holes
        self._reasons |= Reason(int(np.bitwise_or.reduce(sums.reasons[shown])))
        shares = cut.events / (cut.events + cut.inner_events).clip(1)
        self._cut_share = max(self._cut_share, shares[shown].max(initial=0))
        self._end_ms = max(self._end_ms, int(sums.edges_ms[-1]))
        self._has_keys |= bool(sums.keys_of(0))

    def report(self, result: Result, query: PastQuery, whole: Span) -> None:
        (from_ms, to_ms), plan = whole, query.sketch.plan
        if self._reasons:
            reasons = ", ".join(self._reasons.labels)
            result.warnings.append(f"Sketch {quoted(plan.name)} is incomplete ({reasons}), so go by its bounds.")
        result.warnings += hole_warnings(self._holes, from_ms, min(to_ms, self._end_ms))
        if Reason.OVERFLOWED in self._reasons:
            result.warnings.append(OVERFLOWING)
        if not self._has_keys and any(map(query.selector.on, plan.sketch.by)):
            result.warnings.append(NO_SUCH_KEY)
        if self._cut_share:
            notes = result.warnings if self._cut_share > _NOTABLE_SHARE else result.infos
            notes.append("A range cuts through panes of the history, so its bounds are wider.")
        if query.takes_parts and self._end_ms < to_ms:
            notes = result.warnings if to_ms - self._end_ms > _NOTABLE_SHARE * (to_ms - from_ms) else result.infos
            notes.append(f"The range ends at the stream's clock, {format_time(self._end_ms - 1)}.")
