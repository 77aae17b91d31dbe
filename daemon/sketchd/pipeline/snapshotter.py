"""Takes snapshots, and writes them in the background."""

import contextlib
import functools
import logging
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future
from dataclasses import replace
from typing import Any

from sketchd.clock import Clock
from sketchd.engine.engine import Each, Engine
from sketchd.engine.keyed import KeyedSketch
from sketchd.pipeline.forking import Forked
from sketchd.serve.status import SnapshotStatus
from sketchd.snapshots.folder import Fill, SnapshotFolder
from sketchd.snapshots.snapshot import Positions, Snapshot, write_snapshot

# After a fork, the first write to each page costs a fault. So a state is copied for as long as that is quick.
FORK_ABOVE_BYTES = 512 << 20
SLOW_COPY_S = 0.5

log = logging.getLogger(__name__)


class Checkpoints:
    """At most one snapshot is under way."""

    def __init__(self, folder: SnapshotFolder, helpers: Executor, clock: Clock, restored_ms: int | None) -> None:
        self.folder = folder
        self.status = SnapshotStatus(restored_ms)
        self._helpers = helpers
        self._clock = clock
        self._fork_above_bytes = FORK_ABOVE_BYTES
        self._pending: tuple[Future[SnapshotStatus], Positions] | None = None

    @property
    def busy(self) -> bool:
        return self._pending is not None

    def begin(self, engine: Engine, positions: Positions) -> None:
        """Call this between batches: the copy and the positions then describe the same events."""
        taken_ms, cleanup = self._clock.wall_ms(), contextlib.ExitStack()

        def copy(each: Each) -> Fill:
            return functools.partial(write_snapshot, snapshot=Snapshot(taken_ms, positions, engine.save(each=each)))

        fill: Fill | None = None
        # With a child there are up to three of the state: ours, the pages that we have changed since, and its copy.
        if self._fork_above_bytes < engine.cost_bytes <= engine.config.settings.limits.memory_bytes / 3:
            with contextlib.suppress(OSError):
                fill = cleanup.enter_context(contextlib.closing(Forked(lambda file: copy(_then_discard)(file)))).copy_to
        if fill is None:
            started_s = self._clock.monotonic_s()
            fill = copy(self._helpers.map)
            if self._clock.monotonic_s() - started_s > SLOW_COPY_S:
                self._fork_above_bytes = min(self._fork_above_bytes, engine.cost_bytes // 2)
        self._pending = self._helpers.submit(self._write, fill, taken_ms, cleanup), positions

    def collect(self, *, wait: bool = False) -> Positions | None:
        """The positions of a snapshot that has reached the disk since the last call."""
        if self._pending is None or not (wait or self._pending[0].done()):
            return None
        (written, positions), self._pending = self._pending, None
        try:
            self.status = written.result()
        except OSError as error:
            self.status = replace(self.status, failures=self.status.failures + 1)
            log.error("could not write a snapshot: %s. The earlier ones are kept", error.strerror)
            return None
        return positions

    def _write(self, fill: Fill, taken_ms: int, cleanup: contextlib.ExitStack) -> SnapshotStatus:
        started_s = self._clock.monotonic_s()
        with cleanup:
            size_bytes = self.folder.save(fill)
        return SnapshotStatus(taken_ms, self.status.failures, size_bytes, self._clock.monotonic_s() - started_s)


def _then_discard(copy: Callable[[KeyedSketch], Any], sketches: Iterable[KeyedSketch]) -> Iterator[Any]:
    """For the child. Once it has let go of a page, the daemon can change that page without copying it."""
    for sketch in sketches:
        yield copy(sketch)
        sketch.discard()
