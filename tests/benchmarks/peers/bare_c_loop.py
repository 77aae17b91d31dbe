"""Builds the loop in bare_c_loop.c against the librdkafka that confluent-kafka bundles, and becomes it."""

import os
from pathlib import Path

import confluent_kafka

from tests.benchmarks.peers.job import start_job, write_answers
from tests.support.cache import cached_folder, run_quietly

_SOURCE = Path(__file__).with_suffix(".c")


def main():
    [library] = (Path(confluent_kafka.__file__).parents[1] / "confluent_kafka.libs").glob("librdkafka*")

    def build(folder):
        run_quietly("cc", "-O2", "-o", folder / "loop", _SOURCE, library, f"-Wl,-rpath,{library.parent}")

    program, job = cached_folder("bare-c-loop", _SOURCE.read_bytes() + bytes(library), build) / "loop", start_job()
    write_answers(job, None)
    properties = [f"{name}={value}" for name, value in {**job["kafka"], "enable.auto.commit": False}.items()]
    sizes = (str(job[name]) for name in ("partitions", "events", "batch_records"))
    os.execv(program, [program, ",".join(job["topics"]), *sizes, *properties])


if __name__ == "__main__":
    main()
