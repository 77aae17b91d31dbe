"""The producers and the admin client of the Kafka in memory, and the factory of all three kinds of client."""

import math
from collections import deque
from dataclasses import dataclass, field
from types import SimpleNamespace

from confluent_kafka import KafkaError, KafkaException
from greenlet import GreenletExit

from sketchd.kafka.client.factory import ClientFactory
from tests.simulation.memory_kafka.broker import refusal
from tests.simulation.memory_kafka.consumer import MemoryConsumer

TRANSACTION_STEPS = ("before a record", "before the offsets", "after the offsets", "before commit", "after commit")
_ADMIN_TIMEOUT_S = 60.0
_DELIVERY_S = 1.0  # a record that nobody waits for takes this long


class Connection:
    """Joins one simulated process to the broker. `on_step` is called at each step of its transactions."""

    def __init__(self, kafka, process):
        self.kafka, self.process, self.random = kafka, process, kafka.scheduler.random
        self.on_step = lambda step, transactional_id: None

    def factory(self):
        return _Factory(self.process.clock, self.process.threads, self)

    def check_alive(self):
        if self.process.is_dead:
            raise GreenletExit

    def round_trip(self):
        self.wait(0)

    def is_answered(self, timeout_s):
        """Make a round trip, and return whether the broker has answered in time. A frozen one does when it thaws."""
        self.round_trip()
        return self.kafka.answering.wait(timeout_s)

    def request(self, timeout_s, code=KafkaError._TIMED_OUT):
        """Make a round trip, and raise this code if the broker does not answer in time."""
        if not self.is_answered(timeout_s):
            raise KafkaException(KafkaError(code, retriable=True))

    def wait(self, duration_s):
        self.kafka.scheduler.sleep(duration_s + 0.0005 + 0.005 * self.random.random())


@dataclass(frozen=True)
class _Factory(ClientFactory):
    connection: Connection = None
    chunk_wait_s: float = field(default=math.inf, kw_only=True)
    """A poll asks once, and so ends wherever that answer does. Short waits would nearly always read to the end."""

    def consumer(self, properties):
        return MemoryConsumer(self.connection, properties)

    def producer(self, properties):
        return (_TransactionalProducer if "transactional.id" in properties else _Producer)(self.connection, properties)

    def admin(self, properties):
        return _Admin(self.connection)


class _Producer:
    """It writes to partition 0. A record for a topic that does not exist waits for it, until its time is up."""

    def __init__(self, connection, properties):
        self._connection, self._kafka = connection, connection.kafka
        self._timeout_s = int(properties["message.timeout.ms"]) / 1000
        self._waiting = []

    def produce(self, topic, key, value, headers, on_delivery):
        self._waiting.append((self._kafka.scheduler.now_s + self._timeout_s, topic, key, value, on_delivery))

    def poll(self, timeout_s):
        if timeout_s:
            self._connection.wait(timeout_s)
        now_s, waiting, self._waiting = self._kafka.scheduler.now_s, self._waiting, []
        for record in waiting:
            deadline_s, topic, key, value, on_delivery = record
            if deadline_s < now_s:
                on_delivery(KafkaError(KafkaError._MSG_TIMED_OUT))
            elif self._kafka.is_frozen:
                self._waiting.append(record)
            elif topic in self._kafka.topics and (timeout_s or deadline_s < now_s + self._timeout_s - _DELIVERY_S):
                self._kafka.log(topic, 0).append(key, value)
                on_delivery(None)
            else:
                self._waiting.append(record)

    def flush(self, timeout_s):
        self.poll(timeout_s)
        return len(self._waiting)

    def purge(self):
        self._waiting = [(-1, *rest) for _, *rest in self._waiting]


class _TransactionalProducer:
    """It sends records as late as a real one may: when it is flushed."""

    def __init__(self, connection, properties):
        self._connection, self._kafka = connection, connection.kafka
        self._id = properties["transactional.id"]
        self._timeout_s = int(properties["transaction.timeout.ms"]) / 1000
        self._epoch = self._error = None
        self._queue = deque()

    def init_transactions(self, timeout_s):
        self._connection.request(timeout_s)
        self._epoch = self._kafka.new_epoch(self._id)

    def begin_transaction(self):
        self._raise_failed_delivery()

    def produce(self, topic, value, key, partition, timestamp=0):
        self._queue.append((topic, partition, key, value, timestamp))

    def flush(self, timeout_s):
        if not self._connection.is_answered(timeout_s):
            return len(self._queue)
        while self._queue:
            topic, partition, key, value, timestamp_ms = self._queue.popleft()
            try:
                self._step("before a record")
                self._kafka.log(topic, partition).append(key, value, self._transaction(), timestamp_ms)
            except KafkaException as error:
                self._error = error
        return 0

    def purge(self):
        self._queue.clear()

    def send_offsets_to_transaction(self, offsets, metadata, timeout_s):
        self._connection.request(timeout_s)
        self._step("before the offsets")
        self._raise_failed_delivery()
        self._transaction()
        if code := self._kafka.groups[metadata.group].commit_in_transaction(metadata.member_id, metadata.generation):
            raise refusal(code)
        self._step("after the offsets")

    def commit_transaction(self, timeout_s):
        self.flush(timeout_s)
        if self._kafka.is_frozen:
            raise KafkaException(KafkaError(KafkaError._TIMED_OUT, retriable=True))
        self._step("before commit")
        self._raise_failed_delivery()
        self._kafka.end_transaction(self._id, self._epoch, commit=True)
        self._step("after commit")

    def abort_transaction(self, timeout_s):
        self.purge()
        self._connection.request(timeout_s)
        self._kafka.end_transaction(self._id, self._epoch, commit=False)

    def _step(self, step):
        self._connection.on_step(step, self._id)

    def _transaction(self):
        return self._kafka.transaction(self._id, self._epoch, self._timeout_s)

    def _raise_failed_delivery(self):
        if self._error is not None:
            raise self._error


class _Admin:
    def __init__(self, connection):
        self._connection, self._kafka = connection, connection.kafka

    def poll(self, timeout_s):
        pass

    def create_topics(self, topics, **timeouts):
        create = self._kafka.create_topic
        return {t.topic: self._later(timeouts, create, t.topic, t.num_partitions, t.config) for t in topics}

    def describe_topics(self, topics, **timeouts):
        return {name: self._later(timeouts, self._describe, name) for name in topics.topic_names}

    def describe_configs(self, resources, **timeouts):
        return {resource: self._later(timeouts, self._config, resource.name) for resource in resources}

    def delete_records(self, partitions, **timeouts):
        return {partition: self._later(timeouts, self._delete_records, partition) for partition in partitions}

    def _later(self, timeouts, work, *arguments):
        def request():
            self._connection.request(timeouts.get("request_timeout", _ADMIN_TIMEOUT_S))
            return work(*arguments)

        return self._connection.process.threads.start("admin", request)

    def _describe(self, name):
        topic = self._kafka.topic(name)
        return SimpleNamespace(topic_id=topic.id, partitions=topic.logs)

    def _config(self, name):
        return {option: SimpleNamespace(value=value) for option, value in self._kafka.topic(name).config.items()}

    def _delete_records(self, partition):
        log = self._kafka.log(partition.topic, partition.partition)
        if partition.offset > log.end():
            raise refusal(KafkaError.OFFSET_OUT_OF_RANGE)
        log.start = max(log.start, partition.offset)
