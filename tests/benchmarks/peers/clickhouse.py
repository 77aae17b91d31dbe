"""ClickHouse, embedded by chDB: its Kafka engine feeds a materialized view into an AggregatingMergeTree.

The settings were chosen by the CPU time for each event, and checked for idle waits. Most of that time goes into taking
single records from Kafka, and about a tenth into the aggregates.

- Records are taken as `RawBLOB`, and whole blocks of them are parsed by `JSONExtract`. That takes about 30% less than
  `JSONEachRow`, which the engine runs once for each record.
- There is a consumer for each core, with a thread of its own, so that all cores parse and aggregate. More gain nothing.
- Blocks have the default size, a million records among all consumers. Each costs a part on disk and a commit, and
  smaller ones were dearer. The flush interval is the other contenders' period of commits, and a consumer that has found
  nothing to read pauses for 10 ms in place of 500.
- librdkafka has the properties that all contenders share, with their short fetch backoff. Its queue holds a block.

These gained nothing that could be measured: shorter polls and a shorter queue; `JSONEachRow` without defaults, nulls
and parallel parsing; `LineAsString`; `simpleJSONExtract`; adding up each block's paths before the top list; exact sums
by `sumMap`; and `uniqCombined` with `quantilesTDigest`.
"""

import json
import os
import time
from pathlib import Path
from xml.etree import ElementTree

from chdb.session import Session

from tests.benchmarks.peers.job import mark, start_job, write_answers

EVENT = "Tuple(service String, user String, path String, bytes UInt32, latency_ms Float32)"


def main():
    job = start_job()
    kafka = dict(job["kafka"])
    source = f"'{kafka.pop('bootstrap.servers')}', '{','.join(job['topics'])}', '{kafka.pop('group.id')}'"
    consumers = min(os.cpu_count(), job["partitions"])
    session = _session(Path(job["folder"]), kafka, consumers)

    def rows(query):
        return json.loads(session.query(query, "JSONCompact").bytes())["data"]

    top = f"({job['top_k']}, {1 << job['frequent_lg_size']})"
    ranks = f"(0.01, {', '.join(str(percentile / 100) for percentile in job['percentiles'])})"
    states = f"""
        SELECT event.service AS service, sumSimpleState(1) AS events, uniqHLL12State(event.user) AS users,
            approx_top_sumState{top}(event.path, event.bytes) AS paths,
            quantilesDDState{ranks}(event.latency_ms) AS latencies
        FROM (SELECT JSONExtract(record, '{EVENT}') AS event FROM records) GROUP BY service"""
    for statement in (
        f"""CREATE TABLE records (record String) ENGINE = Kafka({source}, 'RawBLOB')
            SETTINGS kafka_num_consumers = {consumers}, kafka_thread_per_consumer = 1,
                kafka_flush_interval_ms = {1000 * job["commit_every_s"]}, kafka_consumer_reschedule_ms = 10""",
        f"""CREATE TABLE sketches ENGINE = AggregatingMergeTree ORDER BY service EMPTY AS {states}
            SETTINGS stream_like_engine_allow_direct_select = 1""",
        """CREATE MATERIALIZED VIEW blocks ENGINE = Memory
            AS SELECT nowInBlock64(6) AS time, sum(events) AS size FROM sketches""",
        f"CREATE MATERIALIZED VIEW feed TO sketches AS {states}",
    ):
        session.query(statement)

    while rows("SELECT sum(size) FROM blocks")[0][0] < job["events"]:
        time.sleep(1)
    marks = rows("SELECT toFloat64(time), sum(size) OVER (ORDER BY time) FROM blocks ORDER BY time")
    # Each consumer's last block has waited for records that never came, so those are not timed.
    for time_s, events in marks[:-consumers] + marks[-1:]:
        mark(events, time_s)

    merged = f"""
        SELECT service, uniqHLL12Merge(users), approx_top_sumMerge{top}(paths), quantilesDDMerge{ranks}(latencies)
        FROM sketches GROUP BY service"""
    answers = {
        service: {
            "distinct": users,
            "top": {path["item"]: path["count"] for path in paths},
            "percentiles": dict(zip(job["percentiles"], latencies, strict=True)),
        }
        for service, users, paths, latencies in rows(merged)
    }
    write_answers(job, answers)
    session.close()


def _session(folder, client, consumers):
    """Start ClickHouse. It takes librdkafka's properties from its config file, with underscores for their dots."""
    config = ElementTree.Element("clickhouse")
    ElementTree.SubElement(config, "background_message_broker_schedule_pool_size").text = str(consumers)
    kafka = ElementTree.SubElement(config, "kafka")
    for name, value in client.items():
        ElementTree.SubElement(kafka, name.replace(".", "_")).text = str(value).lower()
    ElementTree.ElementTree(config).write(folder / "config.xml")
    return Session(f"{folder / 'data'}?config-file={folder / 'config.xml'}")


if __name__ == "__main__":
    main()
