"""Builds the dashboard of the daemon itself. Each instance is plotted apart, because replicas read the same events."""

from sketchd.grafana import layout
from sketchd.grafana.layout import JOB, PanelLine
from sketchd.grafana.panels import Json, binary_stat, legend_of, lines, stat
from sketchd.grafana.queries import incomplete_by_reason

_NO_FAULT = "sampled|unreadable|delayed"
_CHOSEN = f'{JOB}, instance=~"${{instance}}"'


def health_dashboard(title: str) -> Json:
    variables = [
        layout.one_of("job", "Job", "label_values(sketchd_build_info, job)"),
        layout.any_of("instance", "Instance", f"label_values(sketchd_build_info{{{JOB}}}, instance)"),
    ]
    sections = {
        "": [summary(_CHOSEN)],
        "Input": _input(),
        "Time": _time(),
        "Sketches": _sketches(),
        "Process": _process(),
    }
    return layout.dashboard(title, "Whether sketchd keeps up, and its estimates can be trusted.", variables, sections)


def summary(matchers: str) -> PanelLine:
    return [
        binary_stat(
            "Kafka",
            "While an instance is behind, its estimates lack recent events.",
            f"min(sketchd_caught_up{{{matchers}}})",
            if_one="Caught up",
            if_zero="Behind",
        ),
        stat(
            "Lag",
            "The offsets that have not been read yet. Among replicas, the slowest one counts.",
            f"sum(max by (topic, partition) (sketchd_consumer_lag{{{matchers}}}))",
        ),
        stat(
            "Rejected",
            "The share of records that were unreadable in the last 5 minutes.",
            f"sum(rate(sketchd_rejected_events_total{{{matchers}}}[5m]))"
            f" / clamp_min(sum(rate(sketchd_events_total{{{matchers}}}[5m])), 1e-9)",
            unit="percentunit",
            warn_from=0.01,
        ),
        stat(
            "Sketches incomplete",
            "Sketches with keys that lack events, unreadable and late ones aside.",
            f'sum(max by (sketch) (sketchd_incomplete_keys{{{matchers}, reason!~"{_NO_FAULT}"}}) > bool 0)',
            warn_from=1,
        ),
        stat(
            "Sketches overflowing",
            "Sketches that sent events to the key __overflow__ in the last 5 minutes.",
            f"sum(max by (sketch) (rate(sketchd_overflowed_events_total{{{matchers}}}[5m])) > bool 0)",
            warn_from=1,
        ),
        stat(
            "Sketches undersized",
            "Sketches with keys that miss the target error. Their intervals still hold.",
            f"sum(max by (sketch) (sketchd_undersized_keys{{{matchers}}}) > bool 0)",
            warn_from=1,
        ),
        stat(
            "Snapshot age",
            "The age of the oldest of the instances' snapshots. A restart reads Kafka again from there.",
            f"time() - min(sketchd_snapshot_last_success_timestamp_seconds{{{matchers}}} > 0)",
            unit="s",
            warn_from=600,
        ),
    ]


def _input() -> list[PanelLine]:
    events = _rates("sketchd_events_total", "stream")
    lag = _levels("sketchd_consumer_lag", "topic")
    rejected = _rates("sketchd_rejected_events_total", "reason")
    lost = _levels("sketchd_lost_events_total", "topic")
    return [
        [
            lines("Records read", "The records read per second.", events, "cps"),
            lines("Lag", "Offsets not yet read.", lag),
        ],
        [
            lines("Rejected records", "The log and the status page say where these records are.", rejected, "cps"),
            lines("Lost offsets", "Offsets that Kafka deleted unread, since the process started.", lost),
        ],
    ]


def _time() -> list[PanelLine]:
    [clocks] = _levels("sketchd_stream_clock_timestamp_seconds", "stream").values()
    [refreshed] = _levels("sketchd_last_refresh_timestamp_seconds").values()
    held = {"{{stream}} {{instance}}": f"{refreshed} - on (instance) group_right () {clocks}"}
    delay, late = (_levels(f"sketchd_stream_{name}", "stream") for name in ("delay_seconds", "late_ratio"))
    return [
        [
            lines("Clock behind the present", "A stream's windows end this long ago.", held, "s"),
            lines("Delay", "How long events take to reach Kafka and to be committed.", delay, "s"),
            lines("Late events", "The share of events that come later than the delay.", late, "percentunit"),
        ]
    ]


def _sketches() -> list[PanelLine]:
    [of_sketches] = _levels("sketchd_sketch_memory_bytes", "sketch").values()
    [of_tables] = _levels("sketchd_table_memory_bytes", "stream").values()
    memory = {"{{sketch}}{{stream}} {{instance}}": f"{of_sketches} or {of_tables}"}
    overflowed = _rates("sketchd_overflowed_events_total", "sketch")
    skipped = _rates("sketchd_skipped_events_total", "sketch")
    undersized = _levels("sketchd_undersized_keys", "sketch")
    return [
        [
            lines("Keys", "The keys held, including the overflow key.", _levels("sketchd_keys", "sketch")),
            lines("Incomplete keys", "They lack events, and their bounds allow for that.", _incomplete_keys()),
            lines("Sketch memory", "What counts towards limits.memory. A table is under its stream.", memory, "bytes"),
        ],
        [
            lines("Overflowed events", "These events were counted under __overflow__.", overflowed, "cps"),
            lines("Skipped events", "A sketch could not use them. The status page says why.", skipped, "cps"),
            lines("Undersized keys", "Their intervals hold, but are wider than asked for.", undersized),
        ],
    ]


def _incomplete_keys() -> dict[str, str]:
    return {"{{sketch}} {{reason}} {{instance}}": incomplete_by_reason(_CHOSEN, "sketch, instance")}


def _process() -> list[PanelLine]:
    resident = _levels("process_resident_memory_bytes")
    age = {"{{instance}}": f"time() - (sketchd_snapshot_last_success_timestamp_seconds{{{_CHOSEN}}} > 0)"}
    duration = _levels("sketchd_snapshot_duration_seconds")
    return [
        [
            lines("CPU", "100% is one core.", _rates("process_cpu_seconds_total"), "percentunit"),
            lines("Resident memory", "The memory of the whole process.", resident, "bytes"),
            lines("Series", "The number of series in each scrape.", _levels("scrape_samples_scraped")),
        ],
        [
            lines("Snapshot age", "It drops to 0 with each snapshot.", age, "s"),
            lines("Snapshot size", "The size of the last snapshot.", _levels("sketchd_snapshot_size_bytes"), "bytes"),
            lines("Snapshot duration", "It is written in the background.", duration, "s"),
        ],
    ]


def _levels(metric: str, *labels: str) -> dict[str, str]:
    return _per_instance(f"{metric}{{{_CHOSEN}}}", labels)


def _rates(counter: str, *labels: str) -> dict[str, str]:
    return _per_instance(f"rate({counter}{{{_CHOSEN}}}[$__rate_interval])", labels)


def _per_instance(expression: str, labels: tuple[str, ...]) -> dict[str, str]:
    labels = (*labels, "instance")
    return {legend_of(labels, " "): f"sum by ({', '.join(labels)}) ({expression})"}
