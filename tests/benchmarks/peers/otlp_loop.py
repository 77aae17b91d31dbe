"""The loop that one would write for spans: over opentelemetry-proto's objects, into sketchd's own sketches."""

from collections import defaultdict

from opentelemetry.proto.trace.v1.trace_pb2 import TracesData

from sketchd.sketches import CountMinTop, DDSketch, HyperLogLog, Sketch
from tests.benchmarks import tuning
from tests.benchmarks.peers.job import batches, start_job, write_answers


def new_sketches():
    users, paths, latency = tuning.SKETCHD
    return (
        Sketch(HyperLogLog(error=users["error"])),
        Sketch(CountMinTop(k=paths["k"], error=paths["error"])),
        Sketch(DDSketch(percentiles=latency["percentiles"], error=latency["error"])),
    )


def main():
    job, sketches = start_job(), defaultdict(new_sketches)
    for batch in batches(job):
        rows = defaultdict(list)
        for record in batch:
            for resource in TracesData.FromString(record.value()).resource_spans:
                own = rows[{one.key: one.value for one in resource.resource.attributes}["service.name"].string_value]
                for scope in resource.scope_spans:
                    for span in scope.spans:
                        found = {one.key: one.value for one in span.attributes}
                        took_ms = (span.end_time_unix_nano - span.start_time_unix_nano) / 1e6
                        user, path, size = found["enduser.id"], found["url.path"], found["http.response.body.size"]
                        own.append((user.string_value, path.string_value, size.int_value, took_ms))
        for service, own in rows.items():
            (users, paths, latency), (user, path, size, took_ms) = sketches[service], zip(*own, strict=True)
            users.update(user)
            paths.update(path, size)
            latency.update(took_ms)
    write_answers(job, {service: answers_of(*own) for service, own in sketches.items()})


def answers_of(users, paths, latency):
    top, percentiles = ({label: one.value for label, one in sketch.estimates().items()} for sketch in (paths, latency))
    return {"distinct": users.estimate().value, "top": top, "percentiles": percentiles}


if __name__ == "__main__":
    main()
