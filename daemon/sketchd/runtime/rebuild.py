"""Sets a sketch's state aside, so that it is filled anew: in a stopped daemon's folder, or by asking a running one."""

import functools
import logging
import math

from sketchd.clock import Clock
from sketchd.config.compile.plan import Config
from sketchd.engine.earlier_state import FromMemory
from sketchd.engine.engine import Engine
from sketchd.runtime.restore import consumed_at, restore
from sketchd.snapshots.folder import SnapshotError, SnapshotFolder
from sketchd.snapshots.snapshot import Positions, Snapshot, write_snapshot

_LOOK_EVERY_S = 1.0

log = logging.getLogger(__name__)


def rebuild(folder: SnapshotFolder, engine: Engine, name: str, positions: Positions, wall_ms: int) -> None:
    """Keep a sketch's state in the folder, and empty the sketch. After a SnapshotError, nothing has changed."""
    if name not in engine.sketches:
        raise SnapshotError(f"cannot rebuild sketch {name}, because the running config lacks it.")
    outcome = engine.reconcile(FromMemory(engine.shard), name)
    unused = engine.save(outcome.sketches_set_aside, outcome.tables_set_aside)
    try:
        file = folder.set_aside(Snapshot(wall_ms, positions, unused, discarded=tuple(unused.sketches)))
    except OSError as error:
        raise SnapshotError(f"cannot set aside the state of {name}: {error.strerror}.") from None
    engine.rebuild(name, consumed_at(positions), wall_ms)
    also = ", with its incomplete table and all the sketches of that" if outcome.tables_set_aside else ""
    log.info("sketch %s is rebuilt%s; its state is kept in %s", name, also, file)


def rebuild_stored(folder: SnapshotFolder, config: Config, name: str, clock: Clock) -> None:
    """Add a snapshot in which the sketch is empty, to a folder that the caller has locked. Raises SnapshotError."""
    engine, positions, taken_ms = restore(folder, lambda: Engine(config, clock.wall_ms(), lambda *rejects: None))
    if taken_ms is None:
        raise SnapshotError("there is no snapshot, so the sketch has no state. The next start reads its topics anew.")
    rebuild(folder, engine, name, positions, clock.wall_ms())
    try:
        folder.save(functools.partial(write_snapshot, snapshot=Snapshot(clock.wall_ms(), positions, engine.save())))
    except OSError as error:
        raise SnapshotError(f"cannot write a snapshot: {error.strerror}. The sketch keeps its state.") from None


class RebuildRequests:
    """Follows the requests that `sketchd rebuild` leaves in a running daemon's folder."""

    def __init__(self, folder: SnapshotFolder, clock: Clock) -> None:
        self._folder = folder
        self._clock = clock
        self._due_s = -math.inf
        self._taken: set[str] = set()

    def take(self) -> list[str]:
        """Return the names of the sketches that have newly been asked for."""
        if self._clock.monotonic_s() < self._due_s:
            return []
        self._due_s = self._clock.monotonic_s() + _LOOK_EVERY_S
        try:
            return [name for name in self._folder.rebuild_requests() if name not in self._taken]
        except OSError:  # the next snapshot fails too, and says why
            return []

    def note_done(self, name: str) -> None:
        """Note that the next snapshot to begin will have a request's outcome."""
        self._taken.add(name)

    @property
    def needs_snapshot(self) -> bool:
        """This is true while a request stays in the folder until a snapshot has its outcome."""
        return bool(self._taken)

    def refuse(self, name: str) -> None:
        """Remove a request that has changed nothing, so that its command need not wait for a snapshot."""
        self._taken.add(name)
        self._remove(name)

    def confirm(self) -> None:
        """Remove the requests whose outcome a snapshot now has."""
        for name in sorted(self._taken):
            self._remove(name)

    def _remove(self, name: str) -> None:
        try:
            self._folder.remove_request(name)
            self._taken.remove(name)
        except OSError as error:
            log.error("cannot remove the request to rebuild %s: %s", name, error.strerror)
