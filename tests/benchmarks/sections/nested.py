"""Workload R from real Kafka: nested JSON of 1 KB with optional fields, in zstd, with windows on Kafka's timestamp."""

from tests.benchmarks import nested_workload, tuning
from tests.benchmarks.contenders import CONTENDERS, Sketchd, spread
from tests.benchmarks.report import count, progress
from tests.benchmarks.variations import Variation, broker, compare
from tests.benchmarks.workload import Workload

_WINDOW = {"window": "1h", "step": "1m"}  # which holds all events, so that the answers can be checked


def add_options(group):
    group.add_argument("--nested-events", type=count, default="4M", metavar="EVENTS", help="(default: 4M)")


def run(options):
    workload, fields = Workload(options.nested_events), nested_workload.FIELDS
    by = {"by": {"service": fields["service"]}}
    ours = Sketchd([sketch | by | _WINDOW for sketch in tuning.renamed(fields)], stream={"clock": "event"})
    contenders = {
        "sketchd": ours,
        "kafka-streams-2-threads": CONTENDERS["kafka-streams-2-threads"]._replace(job={"format": "nested"}),
    }
    with broker() as kafka:
        progress(f"Producing {workload.events:,} nested events")
        topic = spread(kafka, nested_workload.records(workload), workload.events, client={"compression.type": "zstd"})
        variations = {name: Variation(workload, [topic], workload.events, one) for name, one in contenders.items()}
        return compare(kafka, variations, options.rounds)
