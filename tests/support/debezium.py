"""Real Debezium, in its embedded engine, which sends a PostgreSQL's changes to a Kafka."""

import json
import uuid
from pathlib import Path

from confluent_kafka import Consumer, KafkaError, KafkaException, TopicPartition

from tests.support.broker import QUICK_START_JVM
from tests.support.cache import MAVEN_COMPILE, maven_classpath
from tests.support.process import LOOPBACK, Process, require_programs

_TIMEOUT_S = 180


def require_debezium():
    require_programs("Debezium (Java 17 or newer, fetched by Maven)", "java", "javac", "mvn")


class Debezium(Process):
    """The connector for every table of `postgres`, with its offsets and its log in `folder`.

    It sets only how to reach the database and where to keep offsets, so records are JSON with schemas. `properties`
    add to that. The topics' names begin with `prefix`; create them first to choose their partitions.
    """

    def __init__(self, folder, postgres, kafka, prefix, properties=None):
        require_debezium()
        folder = Path(folder)
        folder.mkdir(parents=True, exist_ok=True)
        self._postgres = postgres
        self._prefix = prefix
        self.offsets_path = folder / "offsets"
        self._properties_path = folder / "debezium.properties"
        self.configure(properties or {})
        classpath = maven_classpath(Path(__file__).with_name("debezium_engine"), MAVEN_COMPILE)
        command = ["java", *QUICK_START_JVM, "-cp", classpath, "ChangesToKafka", self._properties_path, kafka.bootstrap]
        super().__init__("Debezium", command, folder / "debezium.log")

    def configure(self, extra):
        """Writes the properties that the next start reads."""
        properties = {
            "name": self._prefix,
            "topic.prefix": self._prefix,
            "connector.class": "io.debezium.connector.postgresql.PostgresConnector",
            "plugin.name": "pgoutput",  # the default, decoderbufs, is no part of PostgreSQL
            "database.hostname": LOOPBACK,
            "database.port": self._postgres.port,
            "database.user": self._postgres.user,
            "database.password": self._postgres.password,
            "database.dbname": self._postgres.database,
            "offset.storage.file.filename": self.offsets_path,
            **extra,
        }
        self._properties_path.write_text("".join(f"{name}={value}\n" for name, value in properties.items()))

    def start(self):
        """Returns when a snapshot that is due has been read, so that any later change comes from the log."""
        in_use = "SELECT count(*) FROM pg_replication_slots WHERE active"
        self._postgres.wait_until(lambda: not self._postgres.value(in_use), "a free replication slot", _TIMEOUT_S)
        earlier = len(self.log)
        self.spawn()
        self.wait_until(lambda: "Starting streaming" in self.log[earlier:], "its start", _TIMEOUT_S, 0.1)
        return self

    def wait_delivered(self):
        """Returns when Kafka has every change that is committed by now."""
        mark = uuid.uuid4().hex
        self._postgres.execute(f"SELECT pg_logical_emit_message(true, '{mark}', '')")
        self.wait_until(lambda: mark in self.log, "the delivery of all changes", _TIMEOUT_S, 0.1)


def read_changes(kafka, topic, partitions=1):
    """The key and the value of each record in a topic, parsed, and in order within each partition."""
    settings = {"group.id": topic, "enable.auto.commit": False, "enable.partition.eof": True}
    consumer = Consumer(kafka.client_config({**settings, "fetch.wait.max.ms": 10, "fetch.queue.backoff.ms": 10}))
    try:
        consumer.assign([TopicPartition(topic, partition, 0) for partition in range(partitions)])
        unfinished = set(range(partitions))
        while unfinished:
            record = consumer.poll(_TIMEOUT_S)
            assert record is not None, f"waited {_TIMEOUT_S} s in vain for the end of {topic}"
            if not record.error():
                yield json.loads(record.key() or "null"), json.loads(record.value() or "null")
            elif record.error().code() == KafkaError._PARTITION_EOF:
                unfinished.discard(record.partition())
            else:
                raise KafkaException(record.error())
    finally:
        consumer.close()
