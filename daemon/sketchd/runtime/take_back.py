"""Finds, among the state that was set aside, that which sketches can go on from.

A file stays valid for good, because it says at which offsets its sketches stopped. So it is never removed here, and a
crash may fall anywhere: the next start finds it again, or has the sketch in its snapshot.
"""

import functools
import logging
from collections.abc import Iterator
from typing import NamedTuple

from sketchd.columnar.arrays import StateError
from sketchd.config.compile.plan import Config, Plan
from sketchd.config.compile.reading import reading_fingerprint
from sketchd.config.compile.stored_options import follow_stored
from sketchd.config.compile.table_plan import TablePlan, table_plans
from sketchd.config.model.stream import Stream
from sketchd.engine.earlier_state import EarlierState, FromSnapshot
from sketchd.engine.engine import Engine
from sketchd.engine.gaps.gaps import BackfillCursor
from sketchd.engine.gaps.topics_read import Consumed
from sketchd.engine.returning import Returning, ReturningState, has_expired
from sketchd.engine.saved_state import Reading, TableLayout
from sketchd.engine.stream_state import RunMode, StreamState
from sketchd.engine.time.stream_clock import StreamClock
from sketchd.snapshots.folder import SnapshotFolder
from sketchd.snapshots.snapshot import Positions, Snapshot, TopicPosition, read_description, read_snapshot

_MOST_FILES = 200

log = logging.getLogger(__name__)


class _Fit(NamedTuple):
    """Says that a file has the state of one sketch, or of a table and some of its sketches."""

    file: str
    described: Snapshot
    plans: list[Plan]
    sources: dict[str, str]
    table: TablePlan | None = None
    is_misread: bool = False
    """The state lacks records that its stream rejected and may now accept, so an older one is better."""


def find_returning(
    folder: SnapshotFolder, engine: Engine, earlier: EarlierState, positions: Positions, *, loads: bool = True
) -> Returning:
    """Return the newest state that each sketch or table in need can take back. Without `loads`, it has no arrays."""
    names = engine.could_take_back(earlier)
    streams = {one.name for one in engine.config.settings.streams if one.table} - engine.reconcile(earlier).kept_tables
    fits: list[_Fit] = []
    for file, described in _candidates(folder, positions) if names or streams else ():
        usable = described.state.only(described.state.sketches.keys() - set(described.discarded), ())
        config = follow_stored(engine.config, earlier.options, retired=usable.options)
        fits += (fit for fit in _sketch_fits(file, described, config, engine.started_ms) if names & fit.sources.keys())
        fits += _table_fits(file, described, config, streams, positions)
    load = functools.lru_cache(maxsize=1)(functools.partial(folder.read, how=read_snapshot))
    sketches: dict[str, ReturningState] = {}
    tables: dict[str, ReturningState] = {}
    for fit in sorted(fits, key=lambda fit: fit.is_misread):
        found, name = (tables, fit.table.stream.name) if fit.table else (sketches, fit.plans[0].name)
        if name in found:
            continue
        try:
            state = _returning(load(fit.file) if loads else fit.described, fit, positions)
            if loads:
                _try_out(state, fit, engine.started_ms)
            found[name] = state
        except (OSError, StateError) as error:
            log.warning("%s cannot take back its state in %s: %s", name, fit.file, error)
    return Returning(sketches, tables)


def _sketch_fits(file: str, described: Snapshot, config: Config, wall_ms: int) -> Iterator[_Fit]:
    """Match the config's sketches with those of one file. State that a backfill would better replace is left out."""
    for plan in config.plans:
        source = _source_of(plan, described)
        if source is None or has_expired(plan, described.taken_ms, wall_ms):
            continue
        failed = _failed_reading(described, plan.stream, config)
        if failed is None or described.state.sketches[source].since_ms < failed.since_ms:
            yield _Fit(file, described, [plan], {plan.name: source}, is_misread=failed is not None)


def _table_fits(
    file: str, described: Snapshot, config: Config, streams: set[str], positions: Positions
) -> Iterator[_Fit]:
    """Match the tables of these streams with those of one file, if their topics have not been read since.

    A backfill cannot replace stored rows, so a table that has missed changes is better read anew.
    """
    state = described.state
    discarded = {state.definitions.get(name, {}).get("stream") for name in described.discarded}
    for table in table_plans(config):
        stream, layout = table.stream, state.layouts.get(table.stream.name)
        if stream.name not in streams - discarded or layout != TableLayout(table.definition, table.fields):
            continue
        then, now = cursors_at(described.positions), cursors_at(positions)
        has_missed = any(then.get(topic) != now.get(topic) for topic in {*then, *now} if stream.reads(topic))
        if not (has_missed or _failed_reading(described, stream, config)):
            plans = config.plans_of(stream)
            sources = {plan.name: source for plan in plans if (source := _source_of(plan, described))}
            yield _Fit(file, described, plans, sources, table)


def _source_of(plan: Plan, described: Snapshot) -> str | None:
    equals = [name for name, definition in described.state.definitions.items() if definition == plan.definition]
    usable = [name for name in equals if name not in described.discarded]
    return plan.name if plan.name in usable else next(iter(usable), None)


def _failed_reading(described: Snapshot, stream: Stream, config: Config) -> Reading | None:
    """Return the stream's reading in a file, if that had failed and the config has another."""
    reading = described.state.readings.get(stream.name)
    is_edited = reading is not None and reading.fingerprint != reading_fingerprint(stream, config.settings)
    return reading if reading and is_edited and reading.has_failed else None


def _candidates(folder: SnapshotFolder, positions: Positions) -> Iterator[tuple[str, Snapshot]]:
    """Describe the files from which reading has gone on to these positions, the newest first."""
    try:
        files = sorted(folder.set_aside_files(), reverse=True)[:_MOST_FILES]
    except OSError:  # the folder has gone
        return
    for file in files:
        try:
            described = folder.read(file, read_description)
        except (OSError, StateError) as error:
            log.warning("cannot take back the state in %s: %s", file, error)
            continue
        if all(_leads_to(then, positions.get(topic)) for topic, then in described.positions.items()):
            yield file, described


def _leads_to(then: TopicPosition, now: TopicPosition | None) -> bool:
    """Return whether no record before one position can be read again from the other.

    That is false if a crash or a restored backup has taken the offsets back.
    """
    if now is None:
        return not any(then.offsets.values())
    if now.epoch != then.epoch:
        return now.epoch > then.epoch
    is_same_topic = None in (then.id, now.id) or then.id == now.id
    return is_same_topic and all(offset <= now.offsets.get(number, 0) for number, offset in then.offsets.items())


def cursors_at(positions: Positions) -> Consumed:
    """Describe the records before these positions. A topic is listed even if it has none."""
    return {
        topic: BackfillCursor(one.epoch, {number: offset for number, offset in one.offsets.items() if offset})
        for topic, one in positions.items()
    }


def _returning(snapshot: Snapshot, fit: _Fit, positions: Positions) -> ReturningState:
    then = snapshot.positions
    return ReturningState(
        saved=snapshot.state.only(fit.sources.values(), [fit.table.stream.name] if fit.table else []),
        sources=fit.sources,
        taken_ms=snapshot.taken_ms,
        left_at=cursors_at(then),
        remade=frozenset(topic for topic in then.keys() & positions if positions[topic].epoch != then[topic].epoch),
    )


def _try_out(found: ReturningState, fit: _Fit, wall_ms: int) -> None:
    """Load the state once on the side, because a reload cannot turn back halfway. Raises StateError."""
    stream = fit.table.stream if fit.table else fit.plans[0].stream
    if fit.table:
        rows, row_gaps = FromSnapshot(found.saved).table_of(stream.name)
        state = StreamState(stream, StreamClock(stream), RunMode.ONE_PROCESS, (fit.table, rows))
        row_gaps.enter_into(state.gaps)
    else:
        state = StreamState(stream, StreamClock(stream), RunMode.ONE_PROCESS)
    for plan in fit.plans:
        state.add_sketch(plan.name, plan, wall_ms)
    found.fill_sketches(state, wall_ms)
