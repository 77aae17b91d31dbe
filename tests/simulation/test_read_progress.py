"""How far each stream counts as read, on the Kafka in memory, where an hour takes little time."""

import random

import pytest
import yaml
from confluent_kafka import KafkaError

from sketchd.config.load.loader import parse_config
from sketchd.engine.engine import Engine
from sketchd.events.records import NO_TIME
from sketchd.kafka.client.watermarks import Partition
from sketchd.kafka.source.offsets import OffsetTracker
from sketchd.kafka.source.source import KafkaSource
from sketchd.pipeline.intake import Intake, Stages
from tests.simulation.cluster import Instance, estimates_of
from tests.simulation.memory_kafka.broker import Transaction
from tests.simulation.memory_kafka.clients import Connection
from tests.simulation.memory_kafka.consumer import MemoryConsumer
from tests.simulation.process import LoopSimulation


def config_for(topics, sketch=None, **settings):
    """Each topic has a stream and a sketch, which are named by their place: "s0" and "n0"."""
    streams = [
        {"name": f"s{at}", "topics": [topic], "sketches": [{"name": f"n{at}", "type": "total", **(sketch or {})}]}
        for at, topic in enumerate(topics)
    ]
    return parse_config(yaml.safe_dump({**settings, "streams": streams}))


def progress_of(shard):
    return {name: state.clock.read for name, state in shard.streams.items()}


class World(LoopSimulation):
    """Has the topics "a" and "b", of two partitions each, and starts a source or a loop on them."""

    def __init__(self):
        super().__init__(random.Random(0), {"a": 2, "b": 2})
        self.kafka, self.clock = self._kafka, self._clock
        self._process = self._scheduler.driver
        self.refreshes = []

    def write(self, topic="a", number=0, transaction=None):
        self.kafka.log(topic, number).append(None, b"{}", transaction, self.clock.wall_ms())

    def open_source(self, *topics, only=None):
        factory = Connection(self.kafka, self._process).factory()
        self.source = KafkaSource({}, config_for(topics).settings.streams, OffsetTracker({}), only, factory=factory)

    def read_for(self, duration_s):
        """Poll the source, and return its progress after each poll."""
        found, until_s = [], self.clock.monotonic_s() + duration_s
        while self.clock.monotonic_s() < until_s:
            self.source.poll(0.5)
            found.append(self.source.progress())
        return found

    def hold_open(self, duration_s):
        transaction = Transaction()
        self.write(transaction=transaction)
        found = self.read_for(duration_s)
        transaction.end(commit=True)
        return found

    def start_loop(self, config):
        self._config = config
        self._start()
        self.run_for(3)
        return self._loop

    def run_for(self, duration_s):
        """Step the loop, and return each refresh's status with what the shard had been told."""
        self.refreshes = []
        self._run_for(duration_s)
        return self.refreshes

    def _check(self, status):
        self.refreshes.append((status, progress_of(self._loop.engine.shard)))

    def age_ms(self, read):
        return self.clock.wall_ms() - read.until_ms


@pytest.fixture
def world():
    world = World()
    with world._reaping():
        yield world


@pytest.fixture
def polls(monkeypatch):
    """Lists the topic of each request for metadata."""
    asked, list_topics = [], MemoryConsumer.list_topics

    def counted(self, topic=None, timeout=None):
        asked.append(topic)
        return list_topics(self, topic, timeout)

    monkeypatch.setattr(MemoryConsumer, "list_topics", counted)
    return asked


def test_a_stream_is_never_read_beyond_an_unread_record_and_never_goes_back(world):
    world.open_source("a")
    written, transactions, until_ms = [], [], NO_TIME
    for _ in range(1500):
        number = world.random.randrange(2)
        written.append((world.clock.wall_ms(), Partition("a", number), world.kafka.log("a", number).end()))
        world.write("a", number, world.random.choice([None, *transactions]))
        if world.random.random() < 0.03:
            transactions.append(Transaction())
        if transactions and world.random.random() < 0.1:
            transactions.pop(0).end(commit=world.random.random() < 0.5)
        if world.random.random() < (0.05 if world.kafka.is_frozen else 0.01):
            (world.kafka.thaw if world.kafka.is_frozen else world.kafka.freeze)()
        world.source.poll(0.2)
        before_ms, until_ms = until_ms, world.source.progress().read["s0"].until_ms
        assert until_ms >= before_ms
        while written and written[0][0] < until_ms:
            _, partition, offset = written.pop(0)
            assert world.source.tracker.offset(partition) > offset
    assert len(written) < 500


@pytest.mark.parametrize("missing", ["c", "^c.*"])
def test_a_topic_that_does_not_exist_holds_no_stream_back(world, missing):
    world.open_source("a", missing)
    progress = world.read_for(10)[-1]
    assert all(read.is_caught_up and world.age_ms(read) < 2000 for read in progress.read.values())
    assert not progress.caught_up


@pytest.mark.parametrize("fault", ["denied", "no leader"])
def test_a_topic_that_does_not_answer_holds_back_only_its_streams(world, monkeypatch, fault):
    describe = MemoryConsumer._describe

    def faulty(self, name):
        about = describe(self, name)
        if name == "b" and fault == "denied":
            about.partitions, about.error = {}, KafkaError(KafkaError.TOPIC_AUTHORIZATION_FAILED)
        elif name == "b":
            about.partitions[1].leader = -1
        return about

    world.open_source("a", "b")
    world.read_for(3)
    monkeypatch.setattr(MemoryConsumer, "_describe", faulty)
    progress = world.read_for(10)[-1]
    assert world.age_ms(progress.read["s0"]) < 2000 < 9000 < world.age_ms(progress.read["s1"])
    assert (progress.read["s0"].is_caught_up, progress.read["s1"].is_caught_up) == (True, False)
    assert not progress.caught_up


def test_a_source_judges_only_its_own_partitions(world):
    world.write("a", 1)
    world.open_source("a", "b", only={Partition("a", 0)})
    progress = world.read_for(10)[-1]
    assert progress.caught_up
    assert all(world.age_ms(read) < 2000 for read in progress.read.values())


def test_a_stuck_transaction_is_unread_and_no_habit(world):
    world.open_source("a", "b")
    world.read_for(3)
    first, second = Transaction(), Transaction()  # a job that hangs leaves several
    world.write("a", 0, first)
    world.write("a", 0)
    world.read_for(3)
    world.write("a", 1, second)
    progress = world.read_for(60)[-1]
    assert (progress.caught_up, progress.lag["a", 0], progress.lag["a", 1]) == (False, 2, 1)
    assert world.age_ms(progress.read["s1"]) < 2000 < 63_000 < world.age_ms(progress.read["s0"])
    first.end(commit=False)
    world.read_for(10)
    second.end(commit=False)
    progress = world.read_for(3)[-1]
    assert (progress.caught_up, progress.read["s0"].transactions_ms) == (True, 0)


def test_habitual_transactions_are_a_delay_until_one_stays_open_for_longer(world):
    world.open_source("a", "b")
    world.hold_open(30)
    world.hold_open(30)
    usual = [progress for _ in range(3) for progress in world.hold_open(30)][4:]
    assert all(progress.caught_up and not any(progress.lag.values()) for progress in usual)
    assert all(30_000 < progress.read["s0"].transactions_ms < 36_000 for progress in usual)
    assert usual[-1].read["s1"].transactions_ms == 0
    stuck = world.hold_open(45)[-1]
    assert (stuck.caught_up, stuck.lag["a", 0]) == (False, 1)
    assert 30_000 < world.read_for(3)[-1].read["s0"].transactions_ms < 36_000
    assert world.read_for(3600)[-1].read["s0"].transactions_ms == 0


def test_long_transactions_that_overlap_do_not_make_it_flap(world):
    world.open_source("a")
    transactions, seen = [], []
    for _ in range(14):
        transactions.append(Transaction())
        world.write(transaction=transactions[-1])
        seen.append(world.read_for(100))
        if len(transactions) == 3:
            transactions.pop(0).end(commit=True)
    assert all(progress.caught_up for turn in seen[8:] for progress in turn)


def test_brief_transactions_are_no_habit(world):
    world.open_source("a")
    seen = [progress for _ in range(40) for progress in world.hold_open(0.5)][5:]
    assert all(progress.caught_up and not progress.read["s0"].transactions_ms for progress in seen)


def test_a_frozen_broker_shows_at_once_whatever_the_habit_and_makes_none(world):
    world.open_source("a")
    for _ in range(2):
        world.hold_open(30)
    habit_ms = world.read_for(3)[-1].read["s0"].transactions_ms
    for _ in range(2):
        transaction = Transaction()
        world.write(transaction=transaction)
        world.read_for(2)
        world.kafka.freeze()
        assert not world.read_for(6)[-1].read["s0"].is_caught_up
        assert world.age_ms(world.read_for(100)[-1].read["s0"]) > 106_000
        transaction.end(commit=True)
        world.kafka.thaw()
        progress = world.read_for(18)[-1]
        assert (progress.caught_up, progress.read["s0"].transactions_ms) == (True, habit_ms)


def test_records_that_wait_in_the_intake_are_unread(world, monkeypatch):
    world.open_source("a")
    engine = Engine(config_for(["a"]), world.clock.wall_ms(), lambda *rejects: None)
    intake = Intake(Stages(None, None), world.clock)
    world.read_for(3)
    written_ms = world.clock.wall_ms()
    world.write()
    world.clock.sleep(2)
    with monkeypatch.context() as patch:
        patch.setattr(engine.input, "is_ready", lambda *arguments: False)  # as if its schema were awaited
        intake.advance(engine.input, world.source, 0.1)
        intake.advance(engine.input, world.source, 0.1)
        assert intake.progress(world.source).read["s0"].until_ms <= written_ms
        assert world.source.progress().read["s0"].until_ms > written_ms
        world.clock.sleep(5)
        assert not intake.read(world.source)["s0"].is_caught_up
    intake.flush(engine.input)
    assert intake.read(world.source)["s0"].until_ms > written_ms


@pytest.mark.parametrize(("refresh", "most_polls"), [("1s", 22), ("2s", 22), ("10ms", 400)])
def test_a_refresh_is_read_up_to_its_own_time_with_few_polls(world, polls, refresh, most_polls):
    world.start_loop(config_for(["a"], {"window": "1m"}, server={"refresh": refresh}))

    def produce():
        while True:
            world.write()
            world.clock.sleep(0.01)

    world.kafka.scheduler.driver.spawn(produce)
    world.run_for(3)
    polls.clear()
    refreshes = world.run_for(20)
    assert len(refreshes) >= 9
    assert all(status.view.taken_ms - read["s0"].until_ms < 20 for status, read in refreshes)
    assert len(polls) <= most_polls


@pytest.mark.parametrize("sketch", [{"window": "1m"}, None], ids=["no records", "no window"])
def test_nothing_is_asked_without_need(world, polls, sketch):
    world.start_loop(config_for(["a"], sketch, server={"refresh": "100ms"}))
    polls.clear()
    for _ in range(100):
        if sketch is None:
            world.write()
        world.run_for(0.1)
    assert len(polls) <= world.clock.monotonic_s() - 2


def test_a_refresh_that_is_not_confirmed_goes_ahead_with_the_older_time(world):
    world.start_loop(config_for(["a", "b"], {"window": "1m"}, server={"refresh": "1s"}))
    opened_ms = world.clock.wall_ms()
    world.write("a", 0, Transaction())
    refreshes = world.run_for(10)
    assert len(refreshes) >= 7
    assert all(read["s0"].until_ms <= opened_ms for _, read in refreshes)
    status, read = refreshes[-1]
    # It has waited 250 ms for the other stream, of which a window of a minute may ignore 200.
    assert status.view.taken_ms - read["s1"].until_ms == pytest.approx(50, abs=20)
    world.kafka.freeze()
    frozen_ms = world.clock.wall_ms()
    refreshes = world.run_for(10)
    assert len(refreshes) >= 7
    # The first of these may have been confirmed before the freeze, and have waited for the other stream.
    [until_ms] = {read["s1"].until_ms for _, read in refreshes}
    assert until_ms <= frozen_ms + 300


def test_the_first_step_is_ready_without_a_confirmation(world):
    world.kafka.freeze()
    world._config = config_for(["a"], {"window": "1m"})
    world._start()
    world._step()
    [(status, read)] = world.refreshes
    assert (status.ready, read["s0"].until_ms) == (True, NO_TIME)


def test_a_reload_that_swaps_the_topics_of_two_streams_swaps_their_progress(world):
    loop = world.start_loop(config_for(["a", "b"]))
    world.write("a", 0, Transaction())
    loop.reload(config_for(["b", "a"]))
    _, read = world.run_for(10)[-1]
    assert (read["s0"].is_caught_up, read["s1"].is_caught_up) == (True, False)


def test_a_shard_has_all_input_up_to_its_time_through_an_open_transaction_and_a_frozen_broker(world):
    instance = Instance(world.kafka, config_for(["a", "b"], cluster={"shards": 1}, server={"refresh": "50ms"}))
    written_ms = []

    def send_for(duration_s):
        """Write to both topics, and return the ages of the two streams' progress at each turn."""
        ages_ms = []
        for _ in range(int(duration_s / 0.2)):
            written_ms.append(world.clock.wall_ms())
            world.write("a")
            world.write("b")
            world.clock.sleep(0.2)
            for assigned in instance.loop._instance._owner.assigned.values():
                if assigned.input and (read := progress_of(assigned.shard)):
                    ages_ms.append((world.age_ms(read["s0"]), world.age_ms(read["s1"])))
                    [counted] = assigned.shard.sketches["n0"].view().estimates.series() or [None]
                    assert (counted.estimate if counted else 0) >= sum(at < read["s0"].until_ms for at in written_ms)
        return ages_ms

    try:
        world.clock.sleep(5)
        send_for(5)
        assert max(map(max, send_for(10))) < 2200
        transaction = Transaction()
        world.write("a", 0, transaction)
        held_ms, other_ms = send_for(10)[-1]
        assert other_ms < 2200 < 10_000 <= held_ms
        assert not instance.holder.status.caught_up
        transaction.end(commit=False)
        send_for(3)
        world.kafka.freeze()
        assert min(send_for(30)[-1]) >= 30_000
        world.kafka.thaw()
        assert max(send_for(30)[-1]) < 2200
        world.clock.sleep(3)
        assert instance.holder.status.caught_up
        assert estimates_of(instance.holder.status, "n0") == {(): len(written_ms)}
    finally:
        instance.process.reap()


@pytest.mark.parametrize(("outage_s", "wait_s"), [(8, 7), (70, 13)])
def test_after_an_outage_producers_get_time_to_deliver_what_they_have_kept(world, outage_s, wait_s):
    world.open_source("a")
    world.read_for(3)
    world.kafka.freeze()
    frozen_ms = world.clock.wall_ms()
    world.read_for(outage_s)
    world.kafka.thaw()
    assert world.read_for(wait_s - 2)[-1].read["s0"].until_ms <= frozen_ms
    assert world.age_ms(world.read_for(10)[-1].read["s0"]) < 2000
