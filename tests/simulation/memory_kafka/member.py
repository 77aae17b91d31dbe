"""A group member for the contract suite, in a process of its own so that it can be frozen.

`python -m tests.simulation.memory_kafka.member PROPERTIES TOPIC` runs it on real Kafka, and prints its reports.
"""

import json
import sys
import uuid

from confluent_kafka import KafkaException, TopicPartition

from sketchd.kafka.client.factory import REAL_KAFKA

SESSION_S = 3


class GroupMember:
    """Subscribes to a topic, and notes what its callbacks are told."""

    def __init__(self, factory, properties, topic):
        self.owned, self.told, self.commit_errors = set(), [], []
        self._topic = topic
        group = {
            "session.timeout.ms": 1000 * SESSION_S,
            "heartbeat.interval.ms": 200,
            "group.protocol": "classic",
            "partition.assignment.strategy": "cooperative-sticky",
            "on_commit": lambda error, offsets: self.commit_errors.append(error),
        }
        self.consumer = factory.consumer(properties | group)
        self.consumer.subscribe([topic], **{f"on_{what}": self._hook(what) for what in ("assign", "revoke", "lost")})

    def poll(self):
        self.consumer.poll(0.05)
        return self

    def fence(self):
        return [TopicPartition(self._topic, 0, 0)], self.consumer.consumer_group_metadata()

    def _hook(self, what):
        def hook(consumer, partitions):
            numbers = {partition.partition for partition in partitions}
            self.owned = self.owned | numbers if what == "assign" else self.owned - numbers
            self.told += [what] * bool(numbers)

        return hook


def transactional_producer(factory, properties, transactional_id=None, timeout_ms=60_000):
    connection = {name: properties[name] for name in ("bootstrap.servers", "log_level")}
    transactions = {"transactional.id": transactional_id or uuid.uuid4().hex, "transaction.timeout.ms": timeout_ms}
    producer = factory.producer(connection | transactions)
    producer.init_transactions(60)
    return producer


def outcome_at(fence, producer):
    """Take a transaction to a fence, and return "passed" or the name of the error."""
    producer.begin_transaction()
    try:
        producer.send_offsets_to_transaction(*fence, 60)
    except KafkaException as error:
        producer.abort_transaction(60)
        return error.args[0].name()
    producer.commit_transaction(60)
    return "passed"


def wait_to_be_frozen(factory, properties, topic, report):
    """Join, and then poll no more until the session has ended. Report what a member knows and may do by then."""
    member, producer = GroupMember(factory, properties, topic), transactional_producer(factory, properties)
    while not member.poll().owned:
        pass
    member_id, stale_fence = member.consumer.memberid(), member.fence()
    report("joined")
    while member.consumer.memberid() == member_id:
        factory.clock.sleep(0.05)
    before_poll = {
        "told before a poll": member.told[:],
        "the old fence": outcome_at(stale_fence, producer),
        "a new fence": outcome_at(member.fence(), producer),
    }
    while len(member.poll().told) < 2:
        pass
    report(before_poll | {"told after": member.told[:2]})


if __name__ == "__main__":
    wait_to_be_frozen(
        REAL_KAFKA, json.loads(sys.argv[1]), sys.argv[2], lambda news: print(json.dumps(news), flush=True)
    )
