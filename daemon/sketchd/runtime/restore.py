"""Starts an engine from the snapshot folder, and keeps the state that its config has no use for."""

import logging
from collections.abc import Callable, Iterable
from dataclasses import replace

from sketchd.config.compile.plan import Config, Plan
from sketchd.config.compile.stored_options import followed_options
from sketchd.engine.earlier_state import FromSnapshot
from sketchd.engine.engine import Engine
from sketchd.engine.gaps.gaps import Reason
from sketchd.engine.gaps.topics_read import Consumed
from sketchd.engine.reconcile import Reconciliation
from sketchd.runtime.state_changes import Definitions, Fate, StateChange, state_changes
from sketchd.runtime.take_back import cursors_at, find_returning
from sketchd.snapshots.folder import Overlap, SnapshotError, SnapshotFolder
from sketchd.snapshots.snapshot import Positions, Snapshot

log = logging.getLogger(__name__)


def restore(folder: SnapshotFolder, new_engine: Callable[[], Engine]) -> tuple[Engine, Positions, int | None]:
    """Return an engine with the newest snapshot's state, its positions, and when it was taken, if there is one."""

    def use(snapshot: Snapshot) -> tuple[Engine, Snapshot, Reconciliation]:
        engine = new_engine()
        returning = find_returning(folder, engine, FromSnapshot(snapshot.state), snapshot.positions)
        return engine, snapshot, engine.restore(snapshot.state, consumed_at(snapshot.positions), returning)

    loaded = folder.load(use)
    if loaded is None:
        folder.claim(None, Overlap.WHOLE)
        return new_engine(), {}, None
    engine, snapshot, outcome = loaded
    folder.claim(snapshot, overlap_of(engine.config, snapshot, outcome))
    unused = snapshot.state.only(outcome.sketches_set_aside | outcome.sketches_copied, outcome.tables_set_aside)
    set_aside(folder, replace(snapshot, state=unused), outcome)
    log_state_changes(engine, outcome, snapshot.state.definitions)
    return engine, snapshot.positions, snapshot.taken_ms


def overlap_of(config: Config, snapshot: Snapshot, outcome: Reconciliation) -> Overlap:
    streams, topics = config.settings.streams, snapshot.positions
    reads_any = not topics or any(stream.reads(topic) for stream in streams for topic in topics)
    if reads_any and not (outcome.sketches_set_aside or outcome.tables_set_aside):
        return Overlap.WHOLE
    has_any = outcome.sources or any(plan.name in snapshot.state.sketches for plan in config.plans)
    return Overlap.PART if reads_any or has_any else Overlap.NONE


def consumed_at(positions: Positions) -> Consumed:
    """Describe the records that a sketch lacks if it starts at these positions."""
    return {topic: cursor for topic, cursor in cursors_at(positions).items() if cursor.ends}


def set_aside(folder: SnapshotFolder, unused: Snapshot, outcome: Reconciliation) -> None:
    """Store the state that `outcome` sets aside or copies, before new snapshots push it out. Raises SnapshotError."""
    tables = [f"the table of {stream}" for stream in unused.state.tables]
    if not (unused.state.sketches or tables):
        return
    try:
        file = folder.set_aside(replace(unused, discarded=tuple(sorted(outcome.misread.values()))))
    except OSError as error:
        names = ", ".join([*unused.state.sketches, *tables])
        raise SnapshotError(f"cannot set aside the state of {names}: {error.strerror}.") from None
    if names := ", ".join([*sorted(outcome.sketches_set_aside), *tables]):
        log.warning("the state of %s fits no sketch of this config; it is kept in %s", names, file)
    if names := ", ".join(sorted(outcome.sketches_copied)):
        log.info("records are now read in another way; a copy of the state of %s is kept in %s", names, file)


def log_stored_options(config: Config, before: Iterable[Plan] = ()) -> None:
    """Name the sketches that go on with stored options, except those that did so among the plans `before`."""
    known = {(plan.name, plan.fingerprint) for plan in before if plan.with_defaults}
    if listed := followed_options(plan for plan in config.plans if (plan.name, plan.fingerprint) not in known):
        advice = '"sketchd rebuild CONFIG SKETCH" fills a sketch anew with the defaults'
        if config.settings.cluster:
            advice = "To move one to the defaults, write them in the config, which empties it"
        log.info("these sketches keep stored options: %s. %s", listed, advice)


def log_state_changes(engine: Engine, outcome: Reconciliation, before: Definitions) -> list[StateChange]:
    """Log and return what has become of the sketches that do not simply go on. `before` has the earlier definitions."""
    changes = state_changes(engine.config, outcome, before)
    for change in (change for change in changes if change.fate != Fate.REMOVED):
        log.log(logging.WARNING if change.fate == Fate.EMPTIED else logging.INFO, "%s", change.text)
        if any(gap.reason == Reason.UNMATCHED for gap in engine.sketches[change.name].completeness.shown_gaps()):
            log.error("sketch %s lacks events that may yet be retracted, so its bounds are open", change.name)
    return changes
