"""One process of a cluster: a router, an owner of shards, and what they publish."""

import logging
import threading
import time
from concurrent.futures import wait

from sketchd.cluster.clients import Clients
from sketchd.cluster.deadlines import in_background
from sketchd.cluster.exhibit import Exhibit
from sketchd.cluster.holding import Holding
from sketchd.cluster.ledger import Ledger
from sketchd.cluster.owner import Owner
from sketchd.cluster.router import Router
from sketchd.cluster.watch import Watch
from sketchd.config.plan import Config
from sketchd.engine.reader import OnRejects
from sketchd.kafka.source import CAUGHT_UP_WITHIN_S
from sketchd.serve.status import Board, ClusterStatus, Status

_POLL_S = 0.1
_REFRESH_SHARE = 0.2
_STOP_S = 10.0

log = logging.getLogger(__name__)


class Instance:
    """The calling thread owns the shards. The router and the watch have a thread each."""

    def __init__(self, config: Config, ledger: Ledger, board: Board, on_rejects: OnRejects) -> None:
        self.config = config
        self.reload_failed = False
        self._clients = Clients(config.settings)
        self._board = board
        self._exhibit = Exhibit(config, _wall_ms())
        self._watch = Watch(self._clients, ledger)
        self._router = Router(config, self._watch, on_rejects)
        self._owner = Owner(config, self._on_released)
        self._refresh_due_s = time.monotonic()
        self._taken_ms = 0
        self._stopping = threading.Event()
        self._threads = [
            in_background("router", lambda: self._router.run(self._stopping)),
            in_background("watch", lambda: self._watch.run(self._stopping)),
        ]

    def step(self) -> None:
        """Raises what the other threads have raised."""
        for thread in self._threads:
            if thread.done():
                thread.result()
        self._owner.step(min(max(self._refresh_due_s - time.monotonic(), 0), _POLL_S))
        for holding in self._owner.holdings.values():
            holding.follow(self._watch.reading)
        cluster = self._board.status.cluster
        is_confirmed_anew = cluster is not None and cluster.confirmed_until_s < self._owner.membership.confirmed_until_s
        if time.monotonic() >= self._refresh_due_s:
            self._refresh()
        elif is_confirmed_anew:
            self._publish()
        self._board.mailbox.answer(self._owner)

    def finish(self) -> None:
        """Commit what has been read, and take last snapshots. Nothing is lost if either fails."""
        self._stopping.set()
        self._owner.finish()

    def close(self) -> None:
        self._stopping.set()
        self._watch.wake()
        self._owner.close()
        wait(self._threads, _STOP_S)

    def _refresh(self) -> None:
        started_s, self._taken_ms = time.monotonic(), _wall_ms()
        for number, holding in self._owner.holdings.items():
            if holding.offset >= holding.goal:
                if holding.views is None:
                    log.info("shard %d has caught up, and is exported", number)
                holding.was_recent = _is_recent(holding.input_s)
                holding.views = holding.shard.refresh(self._taken_ms, caught_up=holding.was_recent)
        self._publish()
        status = self._board.status
        self._board.history.record(status.view, caught_up=status.caught_up)
        took_s = time.monotonic() - started_s
        self._refresh_due_s = started_s + max(self.config.settings.server.refresh_ms / 1000, took_s / _REFRESH_SHARE)

    def _on_released(self, holdings: list[Holding]) -> None:
        self._exhibit.note_released(holdings)
        self._publish()

    def _publish(self) -> None:
        """From the views that there are; nothing is estimated here."""
        owner, report, now_s = self._owner, self._router.report, time.monotonic()
        shown = {number: h for number, h in sorted(owner.holdings.items()) if h.views is not None}
        view = self._exhibit.view(list(shown.values()), report.tally, self._taken_ms)
        has_all = owner.membership.has_joined and len(shown) == len(owner.owned)
        is_confirmed = not shown or now_s < owner.membership.confirmed_until_s
        is_recent = (
            all(holding.was_recent for holding in shown.values()) if shown else _is_recent(self._watch.reading.input_s)
        )
        self._board.status = Status(
            view=view,
            ready=self._board.status.ready or (has_all and is_confirmed and report.has_begun),
            caught_up=has_all and is_recent,
            lag=report.lag,
            lost={**report.lost, self._clients.shuffle: owner.lost},
            snapshots=owner.checkpoints.status(owner.holdings.values()),
            reload_failed=self.reload_failed,
            dead_letters=report.dead_letters,
            cluster=ClusterStatus(
                shards=self._clients.shards,
                exported={number: number in shown for number in owner.owned},
                lag_s={number: now_s - holding.shuffle_s for number, holding in owner.holdings.items()},
                withheld=frozenset(n for h in shown.values() for n in h.views or () if not h.shard.find(n)),
                shuffled_bytes=report.shuffled_bytes,
                failed_transactions=report.failed_transactions,
                confirmed_until_s=owner.membership.confirmed_until_s,
                unconfirmed_view=self._exhibit.without_series(view),
                shuffle_topic=self._clients.shuffle,
            ),
        )


def _is_recent(time_s: float) -> bool:
    return time.monotonic() - time_s < CAUGHT_UP_WITHIN_S


def _wall_ms() -> int:
    return time.time_ns() // 1_000_000
