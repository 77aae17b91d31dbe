"""Holds everything that a scrape shows, as of one moment."""

import math
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

from sketchd.clock import Clock
from sketchd.config.compile.plan import Plan
from sketchd.engine.view import View
from sketchd.events.records import Reject
from sketchd.history.keeper import HistoryStatus, Keeper
from sketchd.serve.query_queue import QueryQueue
from sketchd.serve.rate_limit import TimeBudget
from sketchd.serve.recent_values import RecentValues
from sketchd.serve.scrapers import Scrapers

_REJECTS_KEPT = 10
_STALLED_AFTER_S = 15.0


@dataclass(frozen=True, slots=True)
class SnapshotStatus:
    last_success_ms: int | None = None
    failures: int = 0
    size_bytes: int | None = None
    duration_s: float | None = None


@dataclass(frozen=True, slots=True)
class LookupStatus:
    stream: str
    name: str
    is_good: bool
    """This is false while the file cannot be used. The rest then describes its last good version."""
    memory_bytes: int
    modified_ns: int


@dataclass(frozen=True, slots=True)
class ClusterStatus:
    shards: int
    exported: Mapping[int, bool]
    """This says of each shard that this instance owns whether its series are shown."""
    lag_s: Mapping[int, float]
    withheld: frozenset[str]
    """Some instance sends no updates to these sketches, so they are not shown."""
    shuffled_bytes: int
    failed_transactions: int
    confirmed_until_s: float
    """After this time on the monotonic clock, another instance may own the shards."""
    unconfirmed_view: View
    """This view, which has no series, is shown from then on."""
    shuffle_topic: str
    shards_with: Callable[[Plan, Mapping[str, list[str]]], set[int]]
    """This returns the shards on which a sketch's keys with these labels can be."""


@dataclass(frozen=True, slots=True)
class Status:
    """Counters and estimates are published together: once a counter shows an event, the estimates include it."""

    view: View = field(default_factory=lambda: View(0))
    ready: bool = False
    caught_up: bool = False
    lag: Mapping[tuple[str, int], int] = field(default_factory=dict)
    lost: Mapping[str, int] = field(default_factory=dict)
    kafka_problems: tuple[str, ...] = ()
    snapshots: SnapshotStatus = field(default_factory=SnapshotStatus)
    reload_failed: bool = False
    dead_letters: Mapping[tuple[str, str], int] = field(default_factory=dict)
    """This counts dead letters by stream and outcome."""
    cluster: ClusterStatus | None = None
    fetch_path: str | None = None
    history: HistoryStatus | None = None
    lookups: tuple[LookupStatus, ...] = ()
    is_stalled: bool = False
    """This is true if the next status is long overdue."""


@dataclass(frozen=True, slots=True)
class RejectedRecord:
    """Says where a rejected record is, but not what it holds, which may be personal."""

    seen_ms: int
    stream: str
    reason: Reject
    origin: str


class StatusHolder:
    """Holds the Status that the ingest thread last published. Replacing a reference needs no lock."""

    def __init__(self, clock: Clock | None = None) -> None:
        self._clock = clock or Clock()
        self._published = Status()
        self.recent_values = RecentValues()
        self.scrapers = Scrapers()
        self.rejects: deque[RejectedRecord] = deque(maxlen=_REJECTS_KEPT)
        self.queries = QueryQueue(TimeBudget())
        self.history: Keeper | None = None
        self.refresh_due_s = math.inf
        """The ingest thread means to publish again at this time of the monotonic clock."""

    @property
    def status(self) -> Status:
        """Return the status, marked if it is stalled, and without series if the membership has run out.

        Both are decided here. A thread that is stuck cannot say so itself, and a process that wakes from a freeze may
        be scraped before it learns what it lost.
        """
        status = self._published
        if self._clock.monotonic_s() > self.refresh_due_s + _STALLED_AFTER_S:
            status = replace(status, is_stalled=True)
        cluster = status.cluster
        if cluster is None or not cluster.exported or self._clock.monotonic_s() < cluster.confirmed_until_s:
            return status
        unconfirmed = replace(cluster, exported=dict.fromkeys(cluster.exported, False))
        return replace(status, view=cluster.unconfirmed_view, caught_up=False, cluster=unconfirmed)

    @status.setter
    def status(self, status: Status) -> None:
        self._published = status
