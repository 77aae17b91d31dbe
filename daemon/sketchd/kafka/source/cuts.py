"""Has Kafka check that a log still holds the last record that was read, and reads its answer.

A log that was cut back may have been refilled past our offset, so the watermarks show nothing. Each record bears the
epoch of the leader that wrote it, and a broker can tell where an epoch ends in its log (KIP-320).
"""

import re
from collections.abc import Mapping
from typing import NamedTuple

from confluent_kafka import Consumer, KafkaException, Message, TopicPartition

from sketchd.kafka.client.watermarks import Partition
from sketchd.kafka.fetch.native.consumer import NativeConsumer
from sketchd.snapshots.snapshot import LastRecord

_TRUNCATED = re.compile(r"truncation detected at .*broker end offset is (\d+) \(offset leader epoch (\d+)\)")
_UNKNOWN_EPOCH = "No epoch found"


class Start(NamedTuple):
    """Says where a consumer begins to read a partition."""

    offset: int
    end: int
    """The partition was last seen to end here."""
    last_record: LastRecord | None = None


class Refusal(NamedTuple):
    """Says why the client has stopped reading a partition."""

    offset: int | None = None
    """This offset was out of range. If it is None, the leader epochs have shown a cut."""
    last_kept: LastRecord | None = None
    """This is the last record before the cut, if the broker has told it. Its offset is -1 if nothing was kept."""

    @classmethod
    def of(cls, notice: Message) -> "Refusal":
        """Read a notice of an offset reset. Only its text says where a log was cut."""
        error = notice.error()
        text = error.str() if error else ""
        if found := _TRUNCATED.search(text):
            return cls(last_kept=LastRecord(int(found[1]) - 1, int(found[2])))
        return cls(None if _UNKNOWN_EPOCH in text else notice.offset())

    def shows_cut(self, log_start: int) -> bool:
        """Return whether the log was cut. An offset out of range was past the end, unless it is before the start."""
        return self.offset is None or self.offset >= log_start


def assign_checked(consumer: Consumer | NativeConsumer, starts: Mapping[Partition, Start]) -> set[Partition]:
    """Assign partitions, and have their last records checked. Returns those to try again, which are not assigned.

    The client checks a leader epoch at every seek, but at an assignment only if it did not know the leader yet. It
    refuses a seek while a commit or an unassignment is under way.

    Reading goes on just after the last record. What lies between that and the offset, such as transaction markers,
    may be of a later epoch, and yields no record when it is read again.
    """
    if not starts:
        return set()
    # A fetch may go out before the seek, and must not be out of range.
    firsts = {p: min(start.offset, start.end) if start.last_record else start.offset for p, start in starts.items()}
    consumer.incremental_assign([TopicPartition(*partition, offset) for partition, offset in firsts.items()])
    refused = set()
    for partition, (_, _, last) in starts.items():
        try:
            if last is not None:
                consumer.seek(TopicPartition(*partition, last.offset + 1, leader_epoch=last.leader_epoch))
        except KafkaException:
            refused.add(partition)
    if refused:
        consumer.incremental_unassign([TopicPartition(*partition) for partition in refused])
    return refused
