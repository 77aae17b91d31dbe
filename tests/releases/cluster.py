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
from tests.releases.traffic import numbers_of, requests, sampled
from tests.support.cluster import all_series, differences, fresh_scrape, series_in, settled

EXACT = ["sketch_exact_"]
SET_ASIDE = "dropped"
_INPUT_PARTITIONS = {"requests": 2, "carts": 1, "sampled": 1, "lossy": 1}
_OWN_TOPICS = ["recorded.shuffle", "recorded.snapshots", "recorded.positions"]


def read(release):
    """Returns the `topics`, the sketches' `beginnings`, some `later_events`, and the series `before` and `after`.

    From release 0.2.0 on, there are also the `marks` of incomplete sketches before and after.
    """
    return msgspec.msgpack.decode(lzma.decompress((release / "cluster.msgpack.xz").read_bytes()))


def config_of(release, kafka):
    config = yaml.safe_load((release / "cluster.yaml").read_text())
    return config | {"kafka": kafka.client_config(config["kafka"])}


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


def marks(scrapes):
    """Returns the reasons for which each sketch has incomplete keys."""
    counts = (sample for metrics in scrapes for sample in metrics.samples("sketchd_incomplete_keys"))
    return sorted({f"{labels['sketch']} {labels['reason']}" for labels, count in counts if count})


def _events(round_):
    """Returns a round of requests, and carts of which some undo those of the round before."""
    numbers, visits = numbers_of(round_), requests(round_)
    carts = [{"k": f"k{n % 7}", "u": n} for n in numbers[::4]]
    if round_:
        carts += [{"k": f"k{n % 7}", "u": n, "undo": True} for n in numbers_of(round_ - 1)[::8]]
    return [
        *(("requests", p, visits[p::2]) for p in range(2)),
        ("carts", 0, carts),
        ("sampled", 0, sampled(round_)),
        ("lossy", 0, visits[50::10]),
    ]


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
        if round_:  # the first loss ends up in the snapshots, and the second in shuffle messages alone
            assert single.stop() == 0
            kafka.produce("lossy", requests(round_ - 1)[-3 * round_ :])
            topics.trim(kafka, "lossy", 0)
            kafka.produce("lossy", requests(round_)[:50])  # so the instance that finds the loss can also date it
            single.start()
        instances = [start_daemon(config) for _ in range(2)]
        settled(instances)
        topics.send(kafka, _events(round_))
        fresh_scrape(single)
        return instances, settled(instances)

    # The first generation has one more sketch, which the second sets aside. Both take snapshots as they stop.
    first, *others = config["streams"]
    extra = {"name": SET_ASIDE, "type": "distinct", "by": ["k"], "item": "w", "size": 64}
    earlier = config | {"streams": [first | {"sketches": [*first["sketches"], extra]}, *others]}
    for round_, its_config in enumerate([earlier, config]):
        for instance in run_round(round_, its_config)[0]:
            assert instance.stop() == 0
    started_s = time.time()
    instances, scrapes = run_round(2, config)
    for instance in instances:
        instance.kill()

    recording = {"topics": {name: topics.dump(kafka, name) for name in [*_INPUT_PARTITIONS, *_OWN_TOPICS]}}
    before = fresh_scrape(single)
    faults = differences(all_series(scrapes), series_in(before.text), EXACT)
    assert not faults, faults
    assert marks(scrapes) == marks([before])
    topics.send(kafka, _events(3))
    after = fresh_scrape(single)
    recording |= {
        "beginnings": beginnings(scrapes, started_s),
        "before": series_in(before.text),
        "later_events": _events(3),
        "after": series_in(after.text),
        "marks": {"before": marks([before]), "after": marks([after])},
    }
    (release / "cluster.msgpack.xz").write_bytes(lzma.compress(msgspec.msgpack.encode(recording)))
