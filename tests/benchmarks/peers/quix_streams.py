"""Quix Streams with DataSketches, at its fastest: sketches in memory, no state store and no repartition."""

from pathlib import Path

from quixstreams import Application

from tests.benchmarks.peers.job import mark, start_job, write_answers
from tests.benchmarks.peers.keyed_sketches import KeyedSketches


def main():
    job = start_job()
    kafka = dict(job["kafka"])
    application = Application(
        broker_address=kafka.pop("bootstrap.servers"),
        consumer_group=kafka.pop("group.id"),
        consumer_extra_config=kafka,
        auto_offset_reset="earliest",
        commit_interval=job["commit_every_s"],
        state_dir=Path(job["folder"]) / "state",
        broker_availability_timeout=0,  # spares it two checks per event
        loglevel="WARNING",
    )
    sketches = KeyedSketches(job)
    events, last_event, mark_every = 0, job["events"], job["batch_records"]

    def update(event):
        nonlocal events
        users, paths, latencies = sketches[event["service"]]
        users.update(event["user"])
        paths.update(event["path"], event["bytes"])
        latencies.update(event["latency_ms"])
        events += 1
        if events % mark_every == 0:
            mark(events)
        if events == last_event:
            application.stop()

    application.dataframe(application.topic(job["topics"][0], value_deserializer="json")).update(update)
    application.run(collect=False)
    mark(events)
    write_answers(job, sketches.answers())


if __name__ == "__main__":
    main()
