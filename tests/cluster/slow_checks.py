"""This is a part of `make soak-cluster`. It runs three brokers for minutes, so it is not among the tests.

SKETCHD_SOAK_ROUNDS says how often each broker is killed.
"""

import os
import random
import time

import pytest

from tests.cluster.test_faults import BROKER, SHARDS, assert_as_one_process, prepare, running
from tests.releases import topics
from tests.support import aws
from tests.support.broker import require_java
from tests.support.cluster import cluster_config, exported_shards
from tests.support.daemon import counting
from tests.support.gateway import Gateway
from tests.support.process import skip_unless_installed
from tests.support.three_brokers import ThreeBrokers


@pytest.fixture
def brokers(tmp_path):
    skip_unless_installed(require_java)
    with ThreeBrokers(tmp_path / "kafka", properties=BROKER) as kafka:
        yield kafka
    print(kafka.log_tail())


def wait_for_new_events(instances, load):
    """Waits until the cluster exports every shard, with a burst that was not yet written when this was called."""
    for _ in range(2):  # the first may have been on its way
        written = load.cents.sum()
        instances[0].wait_until(lambda written=written: load.cents.sum() > written, "the load's next burst", 150)
    goal = load.cents.sum()

    def has_them():
        scrapes = [instance.scrape() for instance in instances]
        shards = sorted(shard for metrics in scrapes for shard in exported_shards(metrics))
        return shards == list(range(SHARDS)) and round(100 * sum(m.sum("sketch_bytes") for m in scrapes)) >= goal

    instances[0].wait_until(has_them, "the events that were written meanwhile", 180, every_s=0.25)


def test_brokers_that_are_killed_in_turn_change_no_answer(brokers, start_daemon):
    """The cluster must also go on counting while a broker is down, and no instance may end."""
    stream, config, load = prepare(brokers)
    victims, draw = list(brokers.nodes) * int(os.environ.get("SKETCHD_SOAK_ROUNDS", 2)), random.Random(1)
    shuffle = config["kafka"]["group.id"] + ".shuffle"
    with running(load):
        instances = [start_daemon(config) for _ in range(3)]
        wait_for_new_events(instances, load)
        for number, victim in enumerate(victims, 1):
            led = {topic for (topic, _), p in brokers.wait_until_whole().items() if p.leader == victim}
            assert led >= {*stream["topics"], shuffle, "__consumer_offsets", "__transaction_state"}
            time.sleep(draw.uniform(0, 3))
            brokers.nodes[victim].kill()
            killed_s = time.monotonic()
            wait_for_new_events(instances, load)
            waited_s = time.monotonic() - killed_s
            print(f"kill {number} of {len(victims)}: broker {victim}; new events after {waited_s:.0f} s", flush=True)
            brokers.nodes[victim].start()
        brokers.wait_until_whole()
    assert_as_one_process(brokers, stream, load, instances, start_daemon)


def test_a_cluster_on_msk_goes_on_whole_from_a_damaged_snapshot(kafka, start_daemon, monkeypatch, tmp_path):
    """Every client of a daemon must log in, since the gateway answers no other."""
    aws.use_made_up_credentials(monkeypatch, tmp_path)
    topic, letters = kafka.create_topic(), kafka.create_topic("letters")
    config = cluster_config(kafka, counting(topic, dead_letter=letters), shards=1)
    snapshots = f"{config['kafka']['group.id']}.snapshots"
    with Gateway(kafka) as gateway:
        gateway.accepts, gateway.session_ms = lambda client_id, token: aws.signer_of(token), 20_000
        config["kafka"] |= aws.msk_properties(gateway)
        instance = start_daemon(config)
        for count in (10, 20):
            kafka.produce(topic, [*[{}] * 10, "no JSON"])
            instance.wait_for(lambda metrics, count=count: metrics.value("sketch_n") == count)
        instance.wait_for(lambda metrics: metrics.value("sketchd_dead_letters_total", outcome="delivered") == 2)
        assert instance.stop() == 0
        newest = topics.dump(kafka, snapshots)["partitions"][0]["records"][-1]["key"]
        kafka.produce(snapshots, [b"damage"], key=newest + b"/0")
        kafka.produce(topic, [{}] * 10)
        metrics = instance.start().wait_for(lambda metrics: metrics.value("sketch_n") == 30)
        assert metrics.sum("sketchd_lost_events_total") == 0
        assert metrics.value("sketch_n_upper") == 30 + 2, "the bound allows for more than the two unreadable records"
        assert "its newest snapshot is damaged" in instance.log
        assert instance.stop() == 0
