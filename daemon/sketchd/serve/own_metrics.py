"""Declares each of the daemon's own metrics once. docs/metrics.md is checked against this list."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from sketchd import __version__
from sketchd.engine.gaps.gaps import Reason
from sketchd.engine.gaps.sampling import possible_reasons
from sketchd.engine.view import SketchView, StreamView, TableView
from sketchd.history.keeper import HistoryStatus
from sketchd.serve.status import ClusterStatus, LookupStatus, Status

Samples = Iterable[tuple[tuple[object, ...], float | None]]
"""Each sample has its labels' values and its own value, which is None while there is none."""


@dataclass(frozen=True, slots=True)
class OwnMetric:
    name: str
    """A name that ends in _total is a counter, which starts at 0 with the process. All that is restored is a gauge."""
    labels: tuple[str, ...]
    help: str
    samples: Callable[[Status], Samples]

    @property
    def follows_from_input(self) -> bool:
        return self.labels[:1] in (("stream",), ("sketch",)) and not self.name.endswith(("_seconds", "_bytes"))


def _single(name: str, text: str, read: Callable[[Status], float | None]) -> OwnMetric:
    return OwnMetric(name, (), text, lambda status: [((), read(status))])


def _per_sketch(name: str, text: str, read: Callable[[SketchView], float]) -> OwnMetric:
    return OwnMetric(name, ("sketch",), text, lambda status: [((s.plan.name,), read(s)) for s in status.view.sketches])


def _per_stream(name: str, text: str, read: Callable[[StreamView], float | None]) -> OwnMetric:
    return OwnMetric(name, ("stream",), text, lambda status: [((s.name,), read(s)) for s in status.view.streams])


def _per_table(name: str, text: str, read: Callable[[TableView], float]) -> OwnMetric:
    def samples(status: Status) -> Samples:
        return [((stream.name,), read(stream.table)) for stream in status.view.streams if stream.table]

    return OwnMetric(name, ("stream",), text, samples)


def _per_lookup(name: str, text: str, read: Callable[[LookupStatus], float]) -> OwnMetric:
    def samples(status: Status) -> Samples:
        return [((lookup.stream, lookup.name), read(lookup)) for lookup in status.lookups]

    return OwnMetric(name, ("stream", "lookup"), text, samples)


def _of_cluster(name: str, labels: tuple[str, ...], text: str, read: Callable[[ClusterStatus], Samples]) -> OwnMetric:
    return OwnMetric(name, labels, text, lambda status: read(status.cluster) if status.cluster else ())


def _of_history(name: str, text: str, read: Callable[[HistoryStatus], float]) -> OwnMetric:
    return _single(name, text, lambda status: read(status.history) if status.history else None)


def _incomplete(sketch: SketchView, reason: Reason) -> int:
    """Count the incomplete keys. A gap may hide whole keys, so it counts as one even while the sketch holds none."""
    of_every_key = {gap.reason for gap in sketch.gaps}
    if sketch.lacks_unreadable:
        of_every_key.add(Reason.UNREADABLE)
    if sketch.present is not None:
        of_every_key.add(Reason.BEHIND)
    return max(sketch.incomplete[reason], int(reason in of_every_key))


def _seconds(time_ms: int | None) -> float | None:
    return None if time_ms is None else time_ms / 1000


OWN_METRICS = (
    _per_stream(
        "sketchd_events_total",
        "Events read by this process, the unreadable ones included. Each element of a batch is one.",
        lambda stream: stream.events,
    ),
    OwnMetric(
        "sketchd_rejected_events_total",
        ("stream", "reason"),
        "Unreadable records, and unreadable elements of batches.",
        lambda status: [((s.name, why.name.lower()), n) for s in status.view.streams for why, n in s.rejected.items()],
    ),
    _per_stream(
        "sketchd_misdated_events_total",
        "Events that a window has skipped as future, or as late while no backlog was being read.",
        lambda stream: stream.misdated,
    ),
    OwnMetric(
        "sketchd_dead_letters_total",
        ("stream", "outcome"),
        "Rejected records that were delivered to the dead-letter topic, or lost on the way.",
        lambda status: status.dead_letters.items(),
    ),
    OwnMetric(
        "sketchd_skipped_events_total",
        ("sketch", "reason"),
        "Readable events that one sketch could not count.",
        lambda status: [((s.plan.name, why), n) for s in status.view.sketches for why, n in s.skipped.items()],
    ),
    OwnMetric(
        "sketchd_lost_events_total",
        ("topic",),
        "Offsets that are known to have been deleted from Kafka before they were read, or cut from its log.",
        lambda status: [((topic,), n) for topic, n in status.lost.items()],
    ),
    OwnMetric(
        "sketchd_consumer_lag",
        ("topic", "partition"),
        "Offsets between what has been read and the end of the partition.",
        lambda status: status.lag.items(),
    ),
    _single("sketchd_caught_up", "1 if all that the topics held 5 seconds ago has been read.", lambda s: s.caught_up),
    _single(
        "sketchd_last_refresh_timestamp_seconds",
        "When the estimates and these counters were taken.",
        lambda status: _seconds(status.view.taken_ms or None),
    ),
    _per_stream(
        "sketchd_stream_clock_timestamp_seconds",
        "The time up to which sketchd has the stream's events. Its windows end there.",
        lambda stream: _seconds(stream.clock_ms),
    ),
    _per_stream(
        "sketchd_stream_delay_seconds",
        "How far the clock stays behind for the time that events take to reach Kafka and to be committed.",
        lambda stream: _seconds(stream.delay_ms),
    ),
    _per_stream(
        "sketchd_stream_late_ratio",
        "The share of recent events that came later than the delay.",
        lambda stream: stream.late_share,
    ),
    _per_stream(
        "sketchd_stream_behind",
        "1 until the stream has first caught up, and while unread records hold its clock back by over a minute.",
        lambda stream: stream.is_behind,
    ),
    _per_table("sketchd_table_rows", "Rows that a stream with `table` holds.", lambda table: table.rows),
    _per_table("sketchd_table_memory_bytes", "Memory of those rows.", lambda table: table.memory_bytes),
    _per_table(
        "sketchd_table_unknown_rows",
        "Rows whose value of some field has not been read, counted for the field that most rows lack.",
        lambda table: table.unknown,
    ),
    _per_table(
        "sketchd_table_refused_rows_total",
        "Changes whose row found no room within limits.memory.",
        lambda table: table.refused,
    ),
    _per_lookup(
        "sketchd_lookup_last_read_successful",
        "0 while a look-up file cannot be used, and its last good content is.",
        lambda lookup: lookup.is_good,
    ),
    _per_lookup(
        "sketchd_lookup_modified_timestamp_seconds",
        "When the version of the file that is in use was written.",
        lambda lookup: lookup.modified_ns / 1e9,
    ),
    _per_lookup("sketchd_lookup_memory_bytes", "Memory of its content.", lambda lookup: lookup.memory_bytes),
    OwnMetric(
        "sketchd_sketch_info",
        ("sketch", "type", "method", "window"),
        "1 for each configured sketch.",
        lambda status: [
            ((s.plan.name, s.plan.sketch.type, s.plan.method.name, s.plan.window), 1) for s in status.view.sketches
        ],
    ),
    OwnMetric(
        "sketchd_sketch_stream_info",
        ("sketch", "stream"),
        "1 for each configured sketch, with the stream that it reads.",
        lambda status: [((s.plan.name, s.plan.stream.name), 1) for s in status.view.sketches],
    ),
    _per_sketch("sketchd_keys", "Keys held, the overflow key included.", lambda s: s.keys),
    OwnMetric(
        "sketchd_overflowed_events_total",
        ("sketch", "limit"),
        "Events that went to the overflow key, by the limit that was reached: max_keys, memory or series.",
        lambda status: [((s.plan.name, limit), n) for s in status.view.sketches for limit, n in s.overflowed.items()],
    ),
    _per_sketch("sketchd_shed_keys_total", "Keys merged into the overflow key to free memory.", lambda s: s.shed),
    _per_sketch(
        "sketchd_undersized_keys",
        "Keys that miss the sketch's target error. Their intervals still hold.",
        lambda s: len(s.estimates.answers.undersized),
    ),
    OwnMetric(
        "sketchd_incomplete_keys",
        ("sketch", "reason"),
        "Keys that lack events. Their bounds allow for that.",
        lambda status: [
            ((s.plan.name, *why.labels), _incomplete(s, why))
            for s in status.view.sketches
            for why in possible_reasons(s.plan)
        ],
    ),
    _per_sketch(
        "sketchd_sketch_memory_bytes",
        "Memory of the sketch's state and its published estimates.",
        lambda s: s.memory_bytes,
    ),
    _per_sketch(
        "sketchd_sketch_start_timestamp_seconds",
        "Since when the sketch has counted. A restart keeps it; a new definition resets it.",
        lambda s: s.since_ms / 1000,
    ),
    _per_sketch(
        "sketchd_sketch_joined_late",
        "1 if the sketch missed its stream's earlier events, and has not read them since.",
        lambda s: s.joined_late,
    ),
    _single(
        "sketchd_snapshot_last_success_timestamp_seconds",
        "When the newest snapshot on disk was taken; 0 if there is none.",
        lambda status: _seconds(status.snapshots.last_success_ms or 0),
    ),
    _single("sketchd_snapshot_failures_total", "Snapshots that could not be written.", lambda s: s.snapshots.failures),
    _single("sketchd_snapshot_size_bytes", "The size of the last snapshot written.", lambda s: s.snapshots.size_bytes),
    _single(
        "sketchd_snapshot_duration_seconds",
        "How long the last snapshot took to write, in the background.",
        lambda s: s.snapshots.duration_s,
    ),
    _single(
        "sketchd_config_last_reload_successful",
        "0 if the last reload found a config that could not be used.",
        lambda status: not status.reload_failed,
    ),
    _of_cluster("sketchd_shards", (), "How many shards the cluster has.", lambda c: [((), c.shards)]),
    _of_cluster(
        "sketchd_shard_exported",
        ("shard",),
        "For each shard that this instance owns: 1 if its keys are exported, 0 while they cannot be.",
        lambda c: [((shard,), is_exported) for shard, is_exported in c.exported.items()],
    ),
    _of_cluster(
        "sketchd_shuffle_lag_seconds",
        ("shard",),
        "The shard has applied all that the shuffle topic held this long ago.",
        lambda c: [((shard,), lag_s) for shard, lag_s in c.lag_s.items()],
    ),
    _of_cluster(
        "sketchd_shuffle_bytes_total",
        (),
        "Bytes that this instance wrote to the shuffle topic, before compression.",
        lambda c: [((), c.shuffled_bytes)],
    ),
    _of_cluster(
        "sketchd_shuffle_failures_total",
        (),
        "Transactions that failed, so that their events were read again.",
        lambda c: [((), c.failed_transactions)],
    ),
    _of_cluster(
        "sketchd_sketch_withheld",
        ("sketch",),
        "1 for a sketch that is not exported, because an instance whose config lacks it reads its topics.",
        lambda c: [((name,), 1) for name in sorted(c.withheld)],
    ),
    OwnMetric(
        "sketchd_fetch_info",
        ("path",),
        "1, with the way that records are fetched: native, or python, which takes more CPU.",
        lambda status: [((status.fetch_path,), 1)] if status.fetch_path else [],
    ),
    _of_history("sketchd_history_bytes", "What the history file holds.", lambda history: history.size_bytes),
    _of_history(
        "sketchd_history_evicted_panes_total",
        "Panes that were deleted before their time, to keep within limits.history.",
        lambda history: history.evicted_panes,
    ),
    _of_history(
        "sketchd_history_failures_total",
        "Times that the history file could not be written, or was found damaged.",
        lambda history: history.failures,
    ),
    OwnMetric("sketchd_build_info", ("version",), "1, with the release.", lambda status: [((__version__,), 1)]),
)


@dataclass(frozen=True, slots=True, eq=False)
class OwnCollector:
    status: Status
    of_daemon: bool = True
    """This is false for a replay, which shows only the metrics that follow from its input."""

    def collect(self) -> Iterator[Metric]:
        for metric in OWN_METRICS:
            if not self.of_daemon and not metric.follows_from_input:
                continue
            kind = CounterMetricFamily if metric.name.endswith("_total") else GaugeMetricFamily
            family = kind(metric.name, metric.help, labels=metric.labels)
            for labels, value in metric.samples(self.status):
                if value is not None:
                    family.add_metric([str(label) for label in labels], float(value))
            if family.samples:
                yield family
