"""Look-up files that change under a running daemon."""

import os
import signal
import sys
from concurrent.futures import Future
from types import SimpleNamespace

import pytest

from sketchd.config.model.lookups import use_versions
from sketchd.config.problems import ConfigError
from sketchd.runtime.lookup_watch import LOOK_EVERY_S, LookupWatch
from tests.support.cluster import cluster_config, settled
from tests.support.daemon import config_for, counting
from tests.support.engines import config_of
from tests.support.lookups import lookup_stream, values_of

FREE, PRO = "id,plan\n7,free\n", "id,plan\n7,pro\n"
BY_PLAN = {"name": "n", "type": "total", "by": "v"}
GOOD, MODIFIED = "sketchd_lookup_last_read_successful", "sketchd_lookup_modified_timestamp_seconds"


@pytest.fixture
def path(tmp_path):
    (path := tmp_path / "plans.csv").write_text(FREE)
    return path


def watching(path):
    """Gives a function that takes so many looks, and returns the value in use and whether the file is good."""

    def at_once(name, work):
        (outcome := Future()).set_result(work())
        return outcome

    settings = config_of(BY_PLAN, stream=lookup_stream(path)).settings
    clock = SimpleNamespace(now_s=0.0, monotonic_s=lambda: clock.now_s)
    watch = LookupWatch(settings, clock, SimpleNamespace(start=at_once))

    def look(count):
        for _ in range(count):
            clock.now_s += LOOK_EVERY_S
            watch.step(use_versions)
            watch.step(use_versions)
        return *values_of(settings.streams[0].lookups["file"].content, [7]), watch.status[0].is_good

    return look


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has leases")
def test_a_file_whose_writer_stalls_between_two_rows_is_not_used(path):
    look = watching(path)
    with path.open("w") as writer:
        print("id,plan\n5,pro\n6,pro", file=writer, flush=True)
        assert look(3) == ("free", False)
        with pytest.raises(ConfigError, match="open for writing"):
            watching(path)
        print("7,pro", file=writer)
    assert look(2) == ("pro", True)


def test_a_file_whose_writer_has_died_between_two_rows_is_not_used(path):
    path.write_text("id,plan\n5,free\n6,free\n7,free\n")
    look = watching(path)
    path.write_text("id,plan\n5,free\n6,pro\n")
    assert look(3) == ("free", False)
    path.write_text("id,plan\n7,pro\n")
    assert look(2) == ("pro", True)
    (other := path.with_suffix(".new")).write_text("id,plan\n5,pro\n6,pro\n")
    other.rename(path)
    assert look(2) == (None, True)


def test_a_file_is_read_once_it_is_at_rest(path):
    look = watching(path)
    path.write_text("id,plan\n8,pro\n")
    assert look(1) == ("free", True)
    path.write_text("id,plan\n8,pro\n7,pro\n")
    assert (look(1), look(1)) == (("free", True), ("pro", True))


@pytest.mark.parametrize(
    "text", [None, "", "id,pl", "id,plan\n", "id,plan\n7", "id,plan\n7,pr", "id,tier\n7,pro\n", "plan,id\npro,7\n"]
)
def test_a_file_that_turns_bad_keeps_its_last_good_content_and_is_logged_once(path, caplog, text):
    look = watching(path)
    if text is None:
        path.unlink()
    else:
        path.write_text(text)
    assert look(100) == ("free", False)
    assert caplog.text.count("look-up file keeps its last good content") == 1
    path.write_text(PRO)
    assert look(2) == ("pro", True)


def test_a_table_follows_its_file_while_running_and_across_a_restart(kafka, start_daemon, path):
    topic = kafka.create_topic()
    stream = counting(topic, sketches=[BY_PLAN]) | lookup_stream(path, table={"key": "id"}, retract_when={"op": "d"})
    kafka.produce(topic, [{"id": n, "k": 7} for n in range(3)])
    daemon = start_daemon(config_for(kafka, stream))
    daemon.wait_for(lambda metrics: metrics.sum("sketch_n", v="free") == 3)
    path.write_text("id,plan\n7")
    assert daemon.wait_for(lambda metrics: metrics.value(GOOD) == 0).sum("sketch_n", v="free") == 3
    path.write_text(PRO)
    daemon.wait_for(lambda metrics: metrics.value(GOOD) == 1 and metrics.sum("sketch_n", v="pro") == 3)
    path.write_text("tenant,plan\n7,team\n")
    daemon.wait_for(lambda metrics: metrics.value(GOOD) == 0)
    os.kill(daemon.pid, signal.SIGHUP)
    daemon.wait_for(lambda metrics: metrics.value(GOOD) == 1 and metrics.sum("sketch_n", v="team") == 3)
    assert daemon.stop() == 0
    path.write_text("id,plan\n7,gold\n")
    kafka.produce(topic, [{"id": 0, "op": "d"}])
    metrics = daemon.start().wait_for(lambda metrics: metrics.sum("sketch_n_upper", v="gold") == 2)
    assert (metrics.sum("sketch_n"), metrics.sum("sketchd_incomplete_keys")) == (2, 0)


def test_a_cluster_looks_up_and_follows_the_file(kafka, start_daemon, path):
    topic = kafka.create_topic(partitions=2)
    config = cluster_config(kafka, counting(topic, sketches=[BY_PLAN]) | lookup_stream(path), shards=2)
    kafka.produce(topic, [{"k": 7}, {"k": "7"}, {"k": 9}])
    instance = start_daemon(config)
    settled([instance])
    before = instance.wait_for(lambda metrics: metrics.sum("sketch_n") == 3).value(MODIFIED)
    path.write_text(PRO)
    instance.wait_for(lambda metrics: metrics.value(MODIFIED) > before)
    kafka.produce(topic, [{"k": 7}])
    metrics = instance.wait_for(lambda metrics: metrics.sum("sketch_n") == 4)
    assert [metrics.sum("sketch_n", v=plan) for plan in ("free", "pro")] == [2, 1]
