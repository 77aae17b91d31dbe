"""Decides when the estimates are refreshed, and publishes what scrapes read."""

import contextlib
from collections.abc import Iterator, Mapping

from sketchd.clock import Clock
from sketchd.engine.view import View
from sketchd.kafka.source.source import SourceProgress
from sketchd.serve.status import ClusterStatus, LookupStatus, SnapshotStatus, Status, StatusHolder

_POLL_S = 0.1
# Refreshes are spaced out to take no more than this share of the time. In a backlog, catching up matters more.
_REFRESH_SHARE, _REFRESH_SHARE_BEHIND = 0.2, 0.1


class Publisher:
    """Schedules the refreshes and publishes the status. Only the thread that owns the sketches may use it."""

    def __init__(self, holder: StatusHolder, clock: Clock) -> None:
        self.holder = holder
        self.reload_failed = False
        self.fetch_path: str | None = None
        self.lookups: tuple[LookupStatus, ...] = ()
        self._clock = clock
        self._due_s = clock.monotonic_s()

    @property
    def is_due(self) -> bool:
        return self._clock.monotonic_s() >= self._due_s

    @property
    def poll_timeout_s(self) -> float:
        """The thread may wait this long for records, without making a refresh or a query late."""
        return min(max(self._due_s - self._clock.monotonic_s(), 0), _POLL_S)

    def make_due(self) -> None:
        self._due_s = self._clock.monotonic_s()

    @contextlib.contextmanager
    def refreshing(self, every_ms: int) -> Iterator[None]:
        """Time a block that estimates and publishes. Then record its recent values, and schedule the next one."""
        started_s = self._clock.monotonic_s()
        yield
        status = self.holder.status
        self.holder.recent_values.record(status.view, caught_up=status.caught_up)
        share = _REFRESH_SHARE if status.caught_up else _REFRESH_SHARE_BEHIND
        self._due_s = started_s + max(every_ms / 1000, (self._clock.monotonic_s() - started_s) / share)
        self.holder.refresh_due_s = self._due_s

    def publish(
        self,
        view: View,
        progress: SourceProgress,
        snapshots: SnapshotStatus,
        dead_letters: Mapping[tuple[str, str], int],
        *,
        ready: bool = True,
        cluster: ClusterStatus | None = None,
    ) -> None:
        """Replace the status. A daemon that has been ready stays so."""
        self.holder.status = Status(
            view=view,
            ready=ready or self.holder.status.ready,
            caught_up=progress.caught_up and not any(stream.is_behind for stream in view.streams),
            lag=progress.lag,
            lost=progress.lost,
            kafka_problems=progress.problems,
            snapshots=snapshots,
            reload_failed=self.reload_failed,
            dead_letters=dead_letters,
            cluster=cluster,
            fetch_path=self.fetch_path,
            history=self.holder.history.status if self.holder.history else None,
            lookups=self.lookups,
        )
