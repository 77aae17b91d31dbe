"""Workload W from real Kafka, with each of the options that make a stream do more."""

from confluent_kafka import Producer

from tests.benchmarks import tuning
from tests.benchmarks.contenders import Sketchd, spread
from tests.benchmarks.report import count, progress
from tests.benchmarks.variations import broker, compare, variation
from tests.benchmarks.workload import Workload

TOPICS = 32
_ONE_BATCH = {"max.partition.fetch.bytes": tuning.PRODUCER["batch.size"]}  # so that most topics are in every poll


def add_options(group):
    group.add_argument("--option-events", type=count, default="8M", metavar="EVENTS", help="(default: 8M)")


def run(options):
    workload, (users, *others) = Workload(options.option_events // TOPICS * TOPICS), tuning.SKETCHD
    with broker() as kafka:
        progress(f"Producing {workload.events:,} events, three times")
        plain, records = variation(kafka, workload, workload.records(), workload.events), workload.records()
        topics = [spread(kafka, records, workload.events // TOPICS) for _ in range(TOPICS)]
        windowed = [sketch | {"window": "1h", "step": "1m"} for sketch in tuning.SKETCHD]
        keyed = Sketchd([sketch | {"by": {"service": "$key"}} for sketch in tuning.SKETCHD])
        variations = {
            "W": plain,
            f"{TOPICS} topics": plain._replace(topics=topics),
            f"{TOPICS} topics, one batch of each partition a fetch": plain._replace(
                topics=topics, contender=Sketchd(tuning.SKETCHD, client=_ONE_BATCH)
            ),
            "Kafka's timestamp": plain._replace(contender=Sketchd(windowed, stream={"clock": "event"})),
            "$key": plain._replace(topics=[_keyed_by_service(kafka, workload)], contender=keyed),
            "a dead-letter topic": plain._replace(
                contender=Sketchd(tuning.SKETCHD, stream={"dead_letter": kafka.create_topic("dead")})
            ),
            "a regex on user": plain._replace(
                contender=Sketchd([users | {"where": {"user": {"regex": r"^u\d+$"}}}, *others])
            ),
        }
        return compare(kafka, variations, options.rounds)


def _keyed_by_service(kafka, workload):
    topic = kafka.create_topic("w", partitions=tuning.PARTITIONS)
    producer = Producer(kafka.client_config(tuning.PRODUCER))
    records, keys = workload.records(), (b"svc-%d" % service for service in workload.service.tolist())
    for number, (value, key) in enumerate(zip(records, keys, strict=True)):
        producer.produce(topic, value, key, number * tuning.PARTITIONS // workload.events)
        if number % 50_000 == 0:
            producer.flush(60)
    assert producer.flush(60) == 0
    return topic
