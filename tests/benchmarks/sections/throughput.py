"""Workload W from real Kafka, through sketchd and its peers."""

import functools
import statistics
import sys
import tempfile
from pathlib import Path

from tests.benchmarks import tuning
from tests.benchmarks.answers import WrongAnswer, worst_errors
from tests.benchmarks.contenders import CONTENDERS, Race, produce
from tests.benchmarks.report import count, print_table, progress, ratio, ratio_range, turns
from tests.benchmarks.timing import Timing, TooFewEvents, steady_timing
from tests.benchmarks.variations import broker
from tests.benchmarks.workload import Workload

_SLOW_PEERS = ("hand-written", "quix-streams")


def add_options(group):
    group.add_argument("--events", type=count, default="24M", help="events in the topic (default: 24M)")
    group.add_argument(
        "--slow-peer-events",
        type=count,
        default="1M",
        metavar="EVENTS",
        help=f"a shorter topic for {' and '.join(_SLOW_PEERS)} (default: 1M)",
    )
    group.add_argument("--keys", type=count, default=100, help="(default: 100)")
    group.add_argument("--many-keys", type=count, default="10k", help="for sketchd-many-keys (default: 10k)")
    group.add_argument(
        "--contenders",
        nargs="+",
        choices=CONTENDERS,
        default=list(CONTENDERS),
        metavar="NAME",
        help=f"any of: {', '.join(CONTENDERS)} (default: all)",
    )
    group.add_argument(
        "--refresh-ms",
        type=count,
        default=2000,
        help="sketchd's server.refresh; it is timed from one refresh to a later one (default: 2000)",
    )


def run(options):
    with broker() as kafka:

        @functools.cache
        def race(events, keys):
            workload = Workload(events, keys)
            return Race(kafka.bootstrap, [produce(kafka, workload)], workload, options.refresh_ms)

        races = {
            name: race(
                options.slow_peer_events if name in _SLOW_PEERS else options.events,
                options.many_keys if name == "sketchd-many-keys" else options.keys,
            )
            for name in options.contenders
        }
        rounds = {name: [] for name in races}
        for number, name in turns(options.rounds, races):
            with tempfile.TemporaryDirectory(dir=kafka.folder.parent) as folder:
                rounds[name].append(_run_once(name, races[name], Path(folder)))
            progress(f"round {number}, {name}: {rounds[name][-1]['events_per_s']:,.0f} events/s")
    return _report(rounds)


def _run_once(name, race, folder):
    contender, workload = CONTENDERS[name], race.workload
    marks, usage, answers = contender.run(race, folder)
    try:
        if marks[-1].events != workload.events:
            raise WrongAnswer(f"it read {marks[-1].events:,} events of {workload.events:,}")
        errors = None if answers is None else worst_errors(workload, answers)
        timing = steady_timing(marks, usage, workload.events, contender.warm_up_share)
    except (WrongAnswer, TooFewEvents) as error:
        sys.exit(f"{name}: {error}")
    return {"events": workload.events, **timing._asdict(), "worst_errors": errors}


def _report(rounds):
    medians = {
        name: Timing(*(statistics.median(run[field] for run in runs) for field in Timing._fields))
        for name, runs in rounds.items()
    }
    headings = ["contender", "events", "events/s", "range", "sketchd ÷ it", "its range", "CPU µs/event", "peak MiB"]
    print_table(
        [*headings, "timed s", "worst distinct, top, rank"],
        [_row(name, medians[name], runs, rounds.get("sketchd")) for name, runs in rounds.items()],
    )
    if "sketchd" in medians and medians["sketchd"].timed_s < tuning.CHECKPOINT_EVERY_S:
        print("\nsketchd was timed for less than one period of snapshots and scrapes. Give it more --events.")
    return {name: {**medians[name]._asdict(), "rounds": runs} for name, runs in rounds.items()}


def _row(name, median, runs, ours):
    rates = [run["events_per_s"] for run in runs]
    errors = [run["worst_errors"].values() for run in runs if run["worst_errors"]]
    return [
        name,
        f"{runs[0]['events'] / 1e6:g}M",
        f"{median.events_per_s:,.0f}",
        f"{min(rates) / 1000:,.0f}k–{max(rates) / 1000:,.0f}k",
        f"{ratio([run['events_per_s'] for run in ours], rates):.2f}" if ours else "",
        "{:.2f}–{:.2f}".format(*ratio_range([run["events_per_s"] for run in ours], rates)) if ours else "",
        f"{median.cpu_us_per_event:.2f}",
        f"{median.peak_memory_mib:,.0f}",
        f"{median.timed_s:.1f}",
        ", ".join(f"{max(question):.1%}" for question in zip(*errors, strict=True)),
    ]
