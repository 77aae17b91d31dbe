"""Times sketchd on variations of workload W, each in a topic of its own, and checks the answers to each."""

import contextlib
import statistics
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

from tests.benchmarks import tuning
from tests.benchmarks.answers import ALLOWED_ERRORS, WrongAnswer, worst_errors
from tests.benchmarks.contenders import Peer, Race, Sketchd, spread
from tests.benchmarks.report import print_table, progress, ratio, ratio_range, turns
from tests.benchmarks.timing import TooFewEvents, steady_timing
from tests.benchmarks.workload import Workload
from tests.support.broker import Broker

_REFRESH_MS = 250


class Variation(NamedTuple):
    workload: Workload
    topics: list[str]
    events: int
    contender: Sketchd | Peer
    questions: tuple[str, ...] = tuple(ALLOWED_ERRORS)


@contextlib.contextmanager
def broker(**options):
    with (
        tempfile.TemporaryDirectory(prefix="sketchd-bench-") as scratch,
        Broker(Path(scratch) / "kafka", jvm_options=tuning.THROUGHPUT_JVM, **options) as kafka,
    ):
        yield kafka


def variation(kafka, workload, records, count, stream=None, settings=None, per_record=1):
    """Produces records with `count` events in all, whose readable ones are the workload's."""
    topic = spread(kafka, iter(records), count // per_record)
    return Variation(workload, [topic], count, Sketchd(tuning.SKETCHD, stream=stream, settings=settings))


def compare(kafka, variations, rounds):
    """Prints the medians beside those of the first variation, and returns them."""
    timings = {name: [] for name in variations}
    for number, name in turns(rounds, variations):
        timings[name].append(_time(kafka, name, variations[name]))
        progress(f"round {number}, {name}: {timings[name][-1].events_per_s:,.0f} events/s")
    base = next(iter(timings))
    rates = {name: [timing.events_per_s for timing in runs] for name, runs in timings.items()}
    figures = {
        name: {
            "events": variations[name].events,
            "events_per_s": statistics.median(rates[name]),
            "share": ratio(rates[name], rates[base]),
            "share_range": ratio_range(rates[name], rates[base]),
            "peak_memory_mib": statistics.median(timing.peak_memory_mib for timing in runs),
            "cpu_us_per_event": statistics.median(timing.cpu_us_per_event for timing in runs),
        }
        for name, runs in timings.items()
    }
    rows = [_row(name, one) for name, one in figures.items()]
    print_table(["input", "events", "events/s", f"of {base}", "range", "CPU µs/event", "peak MiB"], rows)
    return figures


def _row(name, figures):
    rate, cpu_us = figures["events_per_s"], figures["cpu_us_per_event"]
    return [
        name,
        f"{figures['events'] / 1e6:g}M",
        f"{rate:,.0f}",
        f"{figures['share']:.1%}",
        "{:.0%}–{:.0%}".format(*figures["share_range"]),
        f"{cpu_us:.2f}",
        f"{figures['peak_memory_mib']:,.0f}",
    ]


def _time(kafka, name, chosen):
    extent = SimpleNamespace(events=chosen.events, keys=chosen.workload.keys)
    race = Race(kafka.bootstrap, chosen.topics, extent, _REFRESH_MS)
    marks, usage, answers = chosen.contender.run(race, Path(tempfile.mkdtemp(dir=kafka.folder.parent)))
    try:
        if answers is not None:
            worst_errors(chosen.workload, answers, chosen.questions)
        return steady_timing(marks, usage, chosen.events, chosen.contender.warm_up_share)
    except (WrongAnswer, TooFewEvents) as error:
        sys.exit(f"{name}: {error}")
