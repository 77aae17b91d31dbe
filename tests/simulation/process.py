"""Runs the real loop and sources of one process on a Kafka and a disk in memory, and starts it again after a crash."""

import contextlib

from sketchd.kafka.source.backfill import BackfillSource
from sketchd.kafka.source.source import KafkaSource
from sketchd.runtime.loop import Loop
from sketchd.serve.status import StatusHolder
from sketchd.snapshots.folder import SnapshotFolder
from tests.simulation.disk import Crash, SimulatedDisk
from tests.simulation.memory_kafka.broker import MemoryKafka
from tests.simulation.memory_kafka.clients import Connection
from tests.simulation.scheduler import Process, Scheduler
from tests.simulation.world import SimulatedHelpers


class LoopSimulation:
    """A subclass sets `_config`, and has a method `_check`, which gets each status that the loop publishes."""

    def __init__(self, random, topics):
        self.random = random
        self._scheduler = Scheduler(random)
        self._clock = self._scheduler.driver.clock
        self._kafka = MemoryKafka(self._scheduler)
        for topic, partitions in topics.items():
            self._kafka.create_topic(topic, partitions)
        self._disk = SimulatedDisk(random)
        self._folder = SnapshotFolder(self._disk, keep=2)
        self._backfilled_records = 0

    @contextlib.contextmanager
    def _reaping(self):
        try:
            yield
        finally:
            self._process.reap()
            self._scheduler.driver.reap()

    def _start(self):
        self._process = Process(self._scheduler)
        factory = Connection(self._kafka, self._process).factory()

        def open_source(settings, tracker):
            source = KafkaSource({}, settings.streams, tracker, factory=factory)
            source.connect(1)
            return source

        def open_backfill(settings, *range_):
            source = BackfillSource({}, settings.streams, *range_, factory=factory)
            poll = source.poll

            def counted_poll(timeout_s):
                batches = poll(timeout_s)
                self._backfilled_records += sum(map(len, batches))
                return batches

            source.poll = counted_poll
            return source

        self._helpers, self._holder = SimulatedHelpers(), StatusHolder(self._clock)
        self._checked_view = self._holder.status.view
        parts = self._folder, self._helpers, open_source, self._holder, self._clock, open_backfill
        self._loop = Loop(self._config, *parts)

    def _run_for(self, duration_s, fault=None):
        try:
            if fault:
                fault()
            until_s = self._scheduler.now_s + duration_s
            while self._scheduler.now_s < until_s:
                self._step()
        except Crash:
            self._process.reap()
            self._disk.lose_power()
            self._start()

    def _step(self):
        self._loop.step()
        status = self._holder.status
        if status.view is not self._checked_view:
            self._checked_view = status.view
            self._check(status)
        if self.random.random() < 0.5:
            self._helpers.run()

    def _restart(self):
        if self.random.random() < 0.5:
            self._loop.finish()
        raise Crash

    def _arm_crash(self):
        self._disk.steps_until_crash = self.random.randrange(7)
