"""A cluster's topics, as its instances left them when they were killed, and the series that must come of them."""

import lzma
import math
import re
import shutil
import time

import msgspec
import yaml

from tests.releases import topics
from tests.releases.recorded import INPUTS, sketchd
from tests.support.cluster import all_series, differences, series_in, settled

EXACT = ["sketch_exact_"]
SET_ASIDE = "dropped"
_INPUT_PARTITIONS = {"requests": 2, "carts": 1}
_OWN_TOPICS = ["recorded.shuffle", "recorded.snapshots", "recorded.positions"]
_EVENTS_PER_ROUND = 1000


def read(release):
    """Returns the `topics`, the sketches' `beginnings`, some `later_events`, and the series `before` and `after`."""
    return msgspec.msgpack.decode(lzma.decompress((release / "cluster.msgpack.xz").read_bytes()))


def config_of(release, kafka):
    config = yaml.safe_load((release / "cluster.yaml").read_text())
    return config | {"kafka": kafka.client_config(config["kafka"])}


def load(kafka, recorded):
    """Makes the recorded topics anew. Kafka chooses their ids, so those in the positions topic are rewritten."""
    ids, loader = {}, topics.Loader(kafka)
    for name, topic in recorded.items():
        kafka.create_topic(name=name, partitions=len(topic["partitions"]), config=topic["config"])
        ids[topic["id"].encode()] = topics.topic_id(kafka, name).encode()
    old_id = re.compile(b"|".join(map(re.escape, ids)))
    for name, topic in recorded.items():
        for number, partition in enumerate(topic["partitions"]):
            records = partition["records"]
            if name.endswith(".positions"):
                records = [r | {"value": old_id.sub(lambda found: ids[found[0]], r["value"])} for r in records]
            loader.load(name, number, partition | {"records": records})


def send(kafka, events):
    for topic, partition, values in events:
        kafka.produce(topic, values, partition=partition)


def exported(config, folder):
    """Returns the files of `sketchd cluster export` by name."""
    folder.mkdir()
    (folder / "sketchd.yaml").write_text(yaml.safe_dump(config))
    sketchd("cluster", "export", folder / "sketchd.yaml", folder)
    return {path.stem: path for path in folder.glob("*.sketchd")}


def uncovered_records(recorded, files):
    """Returns, for each shard, how many of its shuffle records lie past its snapshot."""
    counts = []
    for shard, partition in enumerate(recorded["recorded.shuffle"]["partitions"]):
        description = sketchd("snapshot", "inspect", files[f"shard-{shard}-snapshot"])
        covered = int(re.search(rf"recorded\.shuffle +{shard} +(\d+)", description)[1])
        counts.append(sum(record["offset"] >= covered for record in partition["records"]))
    return counts


def beginnings(scrapes, started_s=math.inf):
    """Returns since when each sketch has counted on all shards, and whether it missed earlier events.

    An instance that has no shard of a sketch tells its own start instead, so times after `started_s` are left out.
    """
    found = {}
    for name in ("sketchd_sketch_start_timestamp_seconds", "sketchd_sketch_joined_late"):
        for labels, value in (s for metrics in scrapes for s in metrics.samples(name) if s.value < started_s):
            series = f"{name} {labels['sketch']}"
            found[series] = max(found.get(series, 0), value)
    return found


def _events(round_):
    """Each round is ten seconds of requests, and carts of which some undo those of the round before."""
    numbers = range(round_ * _EVENTS_PER_ROUND, (round_ + 1) * _EVENTS_PER_ROUND)

    def request(n):
        key, user = ("rare", n % 3) if n % 250 == 1 else (f"k{n % 7}", n * 7919 % 10_007 if n % 4 else 1)
        return {"ts": 1_600_000_000_000 + 10 * n, "k": key, "u": user, "w": (1 + n * 31 % 997) / 100}

    carts = [{"k": f"k{n % 7}", "u": n} for n in numbers[::4]]
    carts += [{"k": f"k{n % 7}", "u": n, "undo": True} for n in (m - _EVENTS_PER_ROUND for m in numbers[::8]) if n >= 0]
    return [*(("requests", p, [request(n) for n in numbers[p::2]]) for p in range(2)), ("carts", 0, carts)]


def _fresh_series(daemon):
    fresh_from_s = time.time() + 5  # sketchd_caught_up speaks of the input of 5 seconds ago

    def is_fresh(metrics):
        is_recent = metrics.value("sketchd_last_refresh_timestamp_seconds") > fresh_from_s
        return is_recent and metrics.value("sketchd_caught_up")

    return series_in(daemon.wait_for(is_fresh, "all input").text)


def record(release, kafka, start_daemon):
    """Runs a cluster through three generations of instances. The right answers are those of a single process."""
    shutil.copyfile(INPUTS / "cluster.yaml", release / "cluster.yaml")
    config = config_of(release, kafka)
    for name, partitions in _INPUT_PARTITIONS.items():
        kafka.create_topic(name=name, partitions=partitions)
    kafka.produce("carts", [{"k": "before the start", "u": n} for n in range(5)])
    single = start_daemon({"kafka": kafka.client_config(), "streams": config["streams"]})
    single.wait_caught_up()

    def run_round(round_, config):
        instances = [start_daemon(config) for _ in range(2)]
        settled(instances)
        send(kafka, _events(round_))
        return instances, settled(instances)

    # The first generation has one more sketch, which the second sets aside. Both take snapshots as they stop.
    requests, *others = config["streams"]
    extra = {"name": SET_ASIDE, "type": "distinct", "by": ["k"], "item": "w", "size": 64}
    earlier = config | {"streams": [requests | {"sketches": [*requests["sketches"], extra]}, *others]}
    for round_, its_config in enumerate([earlier, config]):
        for instance in run_round(round_, its_config)[0]:
            assert instance.stop() == 0
    started_s = time.time()
    instances, scrapes = run_round(2, config)
    for instance in instances:
        instance.kill()

    recording = {"topics": {name: topics.dump(kafka, name) for name in [*_INPUT_PARTITIONS, *_OWN_TOPICS]}}
    recording |= {"before": _fresh_series(single), "later_events": _events(3)}
    recording["beginnings"] = beginnings(scrapes, started_s)
    assert differences(all_series(scrapes), recording["before"], EXACT) == []
    send(kafka, recording["later_events"])
    recording["after"] = _fresh_series(single)
    (release / "cluster.msgpack.xz").write_bytes(lzma.compress(msgspec.msgpack.encode(recording)))
