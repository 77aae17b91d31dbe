"""A shard at its owner: its state, and how far it has come in the shuffle topic."""

import logging
import math
import threading
import time
from dataclasses import dataclass, field

from sketchd.cluster.clients import ClusterClients
from sketchd.cluster.coordination.progress import ClusterProgress
from sketchd.cluster.shards.shard import Shard
from sketchd.cluster.shards.snapshot_topic import SnapshotTopic
from sketchd.columnar.arrays import require
from sketchd.config.plan import Config
from sketchd.engine.state import SavedState
from sketchd.engine.view import SketchView

_MOST_READINGS = 64

log = logging.getLogger(__name__)


@dataclass(eq=False)
class AssignedShard:
    """Times that end in _s are on the monotonic clock."""

    shard: Shard
    offset: int
    """Of the next parcel."""
    goal: int
    """Where the shuffle topic ended at the restore. Before that, it would show less than its last owner did."""
    lost: int = 0
    stored_offset: int | None = None
    stored_ms: int | None = None
    stored_bytes: int = 0
    snapshot_due_s: float = -math.inf
    shuffle_s: float = field(default_factory=time.monotonic)
    """It has all that the shuffle topic held then."""
    input_s: float = -math.inf
    """It has all that the input topics held then."""
    views: dict[str, SketchView] | None = None
    """From the last refresh, once it has reached its goal."""
    was_recent: bool = False
    """Whether those views lacked only the last few seconds of input."""
    _unreached: list[tuple[int, float, float]] = field(default_factory=list)

    @property
    def is_behind(self) -> bool:
        return self.offset < self.goal or bool(self._unreached)

    def follow(self, progress: ClusterProgress) -> None:
        end = progress.shuffle_ends.get(self.shard.number)
        if end is not None and (not self._unreached or self._unreached[-1][1] < progress.started_s):
            if len(self._unreached) >= _MOST_READINGS:
                del self._unreached[1::2]
            self._unreached.append((end, progress.started_s, progress.input_s))
        while self._unreached and self._unreached[0][0] <= self.offset:
            _, started_s, self.input_s = self._unreached.pop(0)
            self.shuffle_s = max(self.shuffle_s, started_s)


def restore(config: Config, store: SnapshotTopic, number: int, given_up: threading.Event) -> AssignedShard:
    """Raises KafkaException and StateError."""
    clients, found = ClusterClients(config.settings), store.load(number, given_up)
    start, end = store.watermarks(clients.shuffle, number)
    state = found.snapshot.state if found else SavedState()
    assigned = AssignedShard(Shard(config, number, state, time.time_ns() // 1_000_000, clients.session_ms), 0, end)
    if found:
        position = found.snapshot.positions.get(clients.shuffle)
        require(position is not None and number in position.offsets, "it is the snapshot of another shard")
        assigned.offset = assigned.stored_offset = found.snapshot.positions[clients.shuffle].offsets[number]
        assigned.stored_ms, assigned.stored_bytes = found.snapshot.taken_ms, found.size_bytes
    if assigned.offset < start:
        message = "shard %d: offsets %d to %d of %s were deleted, and no snapshot covers them; their events are lost"
        log.error(message, number, assigned.offset, start - 1, clients.shuffle)
    elif assigned.offset > end:
        message = "shard %d: %s was cut back from offset %d to %d; events may be lost, or counted twice"
        log.error(message, number, clients.shuffle, assigned.offset, end)
    nearest = min(max(assigned.offset, start), end)
    assigned.offset, assigned.lost = nearest, abs(nearest - assigned.offset)
    return assigned
