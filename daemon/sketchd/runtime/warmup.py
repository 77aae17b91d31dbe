"""Loads the kernels that a config needs, or compiles them, before any event waits for one."""

import contextlib
import logging
import threading
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from numba.core import event

from sketchd.cluster.shuffle.combiner import sum_groups
from sketchd.columnar.format_int import integer_texts
from sketchd.columnar.id_table import IdTable
from sketchd.columnar.jit import cache_folder
from sketchd.columnar.strings import StringArray
from sketchd.config.compile.plan import Config, Plan
from sketchd.config.model.conditions import Condition
from sketchd.engine.counters.readings import Readings
from sketchd.engine.engine import Engine
from sketchd.engine.gaps.below_zero import lowest_total
from sketchd.engine.table.row_format import Values, encode_rows
from sketchd.engine.table.row_store import KEY_SPACE, TableRows
from sketchd.engine.table.table import Table
from sketchd.engine.updates.sample_rates import warm_up_sampling
from sketchd.engine.view import Estimates, SketchView, View
from sketchd.events.columns import Column
from sketchd.events.expressions.numeric import in_plain_form
from sketchd.events.expressions.temporal import subtract
from sketchd.events.files.lines import FileEnvelope
from sketchd.events.formats.base import handler_of
from sketchd.events.json.composites import elements_of
from sketchd.events.records import Records
from sketchd.events.registry.frame_groups import group_frames
from sketchd.events.values.substrings import has_prefix
from sketchd.events.values.timestamps import TimeParser
from sketchd.kafka.fetch.fetched import spans_by_partition
from sketchd.kafka.fetch.native.batches import warm_up_kernels
from sketchd.kafka.fetch.value_buffer import ValueBuffer
from sketchd.log_limit import LogLimit
from sketchd.serve.api.subsets import SubsetQuery, subset_sums
from sketchd.serve.metrics import Format, MetricsPage
from sketchd.serve.recent_values import RecentValues
from sketchd.serve.status import Status
from sketchd.sketches.core.answers import Answers
from sketchd.sketches.core.comparison import Comparison, Side
from sketchd.sketches.core.sketch_array import SketchArray
from sketchd.sketches.core.updates import Updates, value_items

_SLOW_S = 3.0
_KERNEL_LOGGERS = (__name__, "sketchd.columnar.kernel_cache")

log = logging.getLogger(__name__)


class _CompileNotice(event.Listener):  # type: ignore[misc]
    """Logs once that kernels are being compiled. Numba tells it of each that is not in the cache."""

    def __init__(self) -> None:
        self._limit = LogLimit()

    def on_start(self, compilation: object) -> None:
        if self._limit.allows():
            log.info("compiling kernels for this CPU into %s; it takes up to a minute, once", cache_folder())

    def on_end(self, compilation: object) -> None:
        pass


def warm_up(config: Config, on_slow: Callable[[], None] = lambda: None) -> None:
    """Run each kernel once. Another thread calls `on_slow` if that takes long, even if nothing is compiled."""
    timer = threading.Timer(_SLOW_S, on_slow)
    timer.daemon = True
    timer.start()
    try:
        with event.install_listener("numba:compile", _CompileNotice()), _only_logging_of_kernels():
            _run_kernels(config)
    finally:
        timer.cancel()


@contextlib.contextmanager
def _only_logging_of_kernels() -> Iterator[None]:
    """Drop what this thread logs about the made-up events. During a reload, other threads still log about real ones."""
    thread = threading.get_ident()

    def is_real(record: logging.LogRecord) -> bool:
        return record.thread != thread or record.name in _KERNEL_LOGGERS

    with contextlib.ExitStack() as filters:
        for handler in logging.root.handlers:
            handler.addFilter(is_real)
            filters.callback(handler.removeFilter, is_real)
        yield


def _run_kernels(config: Config) -> None:
    IdTable().assign(np.ones(1, np.uint64))
    elements_of(StringArray.of(["[]"]))
    group_frames(StringArray.blank(1), None, False)
    warm_up_kernels()
    spans_by_partition(np.zeros(1, np.int64))
    _run_streams(config)
    for plan in config.plans:
        _run_dense(SketchArray(plan.method))
        if plan.stream.is_sampled:
            warm_up_sampling(plan)
        if plan.counts_rows and plan.method.reads == "weights":
            _run_below_zero(SketchArray(plan.method))
        if _has_conditions(plan):
            in_plain_form(Column.constant("1", 1, seed=0))  # only a tie between long numbers gets there
    if config.settings.cluster:
        one = np.ones(1, np.int64)
        sum_groups(one, 2, one.view(np.uint64), np.ones(1), one, may_sum=True)


def _has_conditions(plan: Plan) -> bool:
    """Return whether a sketch has conditions, or keeps fields that a query may put conditions on."""
    return bool(any(plan.sketch.conditions) or plan.sketch.keep or plan.stream.retract_when)


def _run_streams(config: Config) -> None:
    engine = Engine(config, 0, lambda *rejects: None)
    lines = np.arange(1)
    for stream in config.settings.streams:
        handler_of(stream.format).warm_up(stream)
        if any(expression.may_read_times for expression in stream.derived.values()):
            moment = Column.constant("2000-01-01", 1, seed=0)
            subtract(moment, moment, TimeParser())
        for value in handler_of(stream.codec).warm_up_values:
            values = ValueBuffer()
            values.extend([value])
            engine.ingest(Records("", values.texts(), lines, lines, FileEnvelope("", lines)), 0, into=stream.name)
    for table in engine.shard.tables.values():
        _run_table(table)
    view = engine.refresh(0)
    engine.save()
    RecentValues().record(view, caught_up=True)
    for sketch in view.sketches:
        _run_scrapes(sketch)
        if sketch.plan.sketch.keep:
            field = sketch.plan.sketch.keep[0]
            query = SubsetQuery(key={}, where={field: Condition(gt=0, prefix="0")}, group_by=[field], limit=1)
            subset_sums(engine.sketches[sketch.plan.name], query)


def _run_scrapes(sketch: SketchView) -> None:
    """Write one key in each format."""
    labels, zero = StringArray.blank(1), np.zeros(1, np.int64)
    readings = Readings(labels, zero, np.ones(1), zero, zero + 1, np.ones(1))
    sketch = replace(sketch, estimates=Estimates(sketch.plan, Answers.exact(np.zeros(1)), labels), readings=(readings,))
    for format_ in Format:
        list(MetricsPage(Status(View(0, sketches=(sketch,))), format_=format_))


def _run_table(table: Table) -> None:
    """Run the kernels that only a row, a tombstone or a restore reaches."""
    rows = table.state.rows
    encode_rows([Values(np.zeros(1, np.uint8), integer_texts(np.zeros(1, np.int64)))], 1)
    has_prefix("a", StringArray.blank(1))
    rows.rows_between(0, KEY_SPACE)
    TableRows.load(rows.save(), len(rows.unknown), 0)


def _run_below_zero(array: SketchArray) -> None:
    array.reserve(1)
    lowest_total(array, np.zeros(1, np.int64), -np.ones(1))


def _run_dense(array: SketchArray) -> None:
    cells, group = np.arange(2), np.zeros(2, np.int64)
    array.reserve(2)
    updates = Updates.of(value_items(np.ones(2)), np.ones(2))
    array.update(cells, updates)
    dense = array.dense_sums(cells, group, 1)
    dense.update(group, updates)
    dense.estimate(array.texts)
    array.answers(cells, group, 1)
    if isinstance(array.method, Comparison):
        side = Side(array, cells, group, 1)
        array.method.between(side, side, group[:1])
        array.method.between_rows(side.rows(), side.rows(), (array.texts, array.texts))
