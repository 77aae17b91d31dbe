"""One process of a cluster: a router, an owner of shards, and what they publish."""

import logging
import threading
import time
from concurrent.futures import wait

from sketchd.cluster.clients import ClusterClients
from sketchd.cluster.coordination.offset_store import OffsetStore
from sketchd.cluster.coordination.progress import ProgressMonitor
from sketchd.cluster.shards.assigned_shard import AssignedShard
from sketchd.cluster.shards.merged_view import MergedView
from sketchd.cluster.shards.owner import Owner
from sketchd.cluster.shuffle.router import Router
from sketchd.config.plan import Config
from sketchd.engine.stream_reader import OnRejects
from sketchd.kafka.source import CAUGHT_UP_WITHIN_S
from sketchd.kafka.timeouts import in_background
from sketchd.serve.status import ClusterStatus, Status, StatusHolder

_POLL_S = 0.1
_REFRESH_SHARE = 0.2
_STOP_S = 10.0

log = logging.getLogger(__name__)


class Instance:
    """The calling thread owns the shards. The router and the watch have a thread each."""

    def __init__(
        self, config: Config, offset_store: OffsetStore, status_holder: StatusHolder, on_rejects: OnRejects
    ) -> None:
        self.config = config
        self.reload_failed = False
        self._clients = ClusterClients(config.settings)
        self._status_holder = status_holder
        self._merged = MergedView(config, _wall_ms())
        self._monitor = ProgressMonitor(self._clients, offset_store)
        self._router = Router(config, self._monitor, on_rejects)
        self._owner = Owner(config, self._on_released)
        self._refresh_due_s = time.monotonic()
        self._taken_ms = 0
        self._stopping = threading.Event()
        self._threads = [
            in_background("router", lambda: self._router.run(self._stopping)),
            in_background("watch", lambda: self._monitor.run(self._stopping)),
        ]

    def step(self) -> None:
        """Raises what the other threads have raised."""
        for thread in self._threads:
            if thread.done():
                thread.result()
        self._owner.step(min(max(self._refresh_due_s - time.monotonic(), 0), _POLL_S))
        for assigned in self._owner.assigned_shards.values():
            assigned.follow(self._monitor.progress)
        cluster = self._status_holder.status.cluster
        is_confirmed_anew = cluster is not None and cluster.confirmed_until_s < self._owner.membership.confirmed_until_s
        if time.monotonic() >= self._refresh_due_s:
            self._refresh()
        elif is_confirmed_anew:
            self._publish()
        self._status_holder.queries.answer(self._owner)

    def finish(self) -> None:
        """Commit what has been read, and take last snapshots. Nothing is lost if either fails."""
        self._stopping.set()
        self._owner.finish()

    def close(self) -> None:
        self._stopping.set()
        self._monitor.wake()
        self._owner.close()
        wait(self._threads, _STOP_S)

    def _refresh(self) -> None:
        started_s, self._taken_ms = time.monotonic(), _wall_ms()
        for number, assigned in self._owner.assigned_shards.items():
            if assigned.offset >= assigned.goal:
                if assigned.views is None:
                    log.info("shard %d has caught up, and is exported", number)
                assigned.was_recent = _is_recent(assigned.input_s)
                assigned.views = assigned.shard.refresh(self._taken_ms, caught_up=assigned.was_recent)
        self._publish()
        status = self._status_holder.status
        self._status_holder.history.record(status.view, caught_up=status.caught_up)
        took_s = time.monotonic() - started_s
        self._refresh_due_s = started_s + max(self.config.settings.server.refresh_ms / 1000, took_s / _REFRESH_SHARE)

    def _on_released(self, assigned_shards: list[AssignedShard]) -> None:
        self._merged.note_released(assigned_shards)
        self._publish()

    def _publish(self) -> None:
        """From the views that there are; nothing is estimated here."""
        owner, report, now_s = self._owner, self._router.report, time.monotonic()
        shown = {number: h for number, h in sorted(owner.assigned_shards.items()) if h.views is not None}
        view = self._merged.view(list(shown.values()), report.tally, self._taken_ms)
        has_all = owner.membership.has_joined and len(shown) == len(owner.owned)
        is_confirmed = not shown or now_s < owner.membership.confirmed_until_s
        is_recent = (
            all(assigned.was_recent for assigned in shown.values())
            if shown
            else _is_recent(self._monitor.progress.input_s)
        )
        self._status_holder.status = Status(
            view=view,
            ready=self._status_holder.status.ready or (has_all and is_confirmed and report.has_begun),
            caught_up=has_all and is_recent,
            lag=report.lag,
            lost={**report.lost, self._clients.shuffle: owner.lost},
            snapshots=owner.checkpoints.status(owner.assigned_shards.values()),
            reload_failed=self.reload_failed,
            dead_letters=report.dead_letters,
            cluster=ClusterStatus(
                shards=self._clients.shards,
                exported={number: number in shown for number in owner.owned},
                lag_s={number: now_s - assigned.shuffle_s for number, assigned in owner.assigned_shards.items()},
                withheld=frozenset(n for h in shown.values() for n in h.views or () if not h.shard.find(n)),
                shuffled_bytes=report.shuffled_bytes,
                failed_transactions=report.failed_transactions,
                confirmed_until_s=owner.membership.confirmed_until_s,
                unconfirmed_view=self._merged.without_series(view),
                shuffle_topic=self._clients.shuffle,
            ),
        )


def _is_recent(time_s: float) -> bool:
    return time.monotonic() - time_s < CAUGHT_UP_WITHIN_S


def _wall_ms() -> int:
    return time.time_ns() // 1_000_000
