"""The positions topic: how far each input partition has been shuffled.

The group's offsets cannot say that. They expire, tools reset them, and a single process commits to the same group;
the shards would then count events twice. Records are JSON, under these keys:

    /cluster           a Founding
    TOPIC/PARTITION    a Place
    TOPIC/start        by partition, the offset at which `start: latest` began
"""

import msgspec
from confluent_kafka import Message

from sketchd.cluster.clients import ClusterClients, ClusterError
from sketchd.cluster.coordination.transactions import Entry
from sketchd.kafka.metadata import Partition
from sketchd.kafka.partition_reader import PartitionReader
from sketchd.snapshots.snapshot import Positions, TopicPosition

FORMAT_VERSION = 1
_FOUNDING = b"/cluster"
_START = "start"


class ClusterMetadata(msgspec.Struct):
    version: int
    shards: int
    topic_ids: dict[str, str]
    """Of the cluster's own topics, which are of no use without each other."""


class CommittedOffset(msgspec.Struct):
    offset: int
    topic_id: str | None
    epoch: int


def metadata_entry(clients: ClusterClients, metadata: ClusterMetadata) -> Entry:
    return Entry(clients.positions, 0, _FOUNDING, msgspec.json.encode(metadata))


def offset_entry(clients: ClusterClients, partition: Partition, place: CommittedOffset) -> Entry:
    return Entry(clients.positions, 0, f"{partition.topic}/{partition.number}".encode(), msgspec.json.encode(place))


def start_entry(clients: ClusterClients, topic: str, offsets: dict[int, int]) -> Entry:
    return Entry(clients.positions, 0, f"{topic}/{_START}".encode(), msgspec.json.encode(offsets))


def offsets_of_positions(positions: Positions) -> dict[Partition, CommittedOffset]:
    return {
        Partition(topic, number): CommittedOffset(offset, position.id, position.epoch)
        for topic, position in positions.items()
        for number, offset in position.offsets.items()
    }


class OffsetStore:
    def __init__(self, clients: ClusterClients) -> None:
        self.metadata: ClusterMetadata | None = None
        self._topic = clients.positions
        self._places: dict[Partition, CommittedOffset] = {}  # the last written comes last
        self._starts: dict[str, dict[int, int]] = {}
        self._reader = PartitionReader(clients.reader(), clients.positions, 0)
        self._reader.seek(0)

    def read_to(self, end: int, timeout_s: float) -> bool:
        """Whether it got there. Raises KafkaException and ClusterError."""
        for record in self._reader.read_to(end, timeout_s):
            try:
                self._note(record)
            except ValueError as error:
                raise ClusterError(f"offset {record.offset()} of topic {self._topic} is unreadable: {error}.") from None
        return self._reader.offset >= end

    def positions(self) -> Positions:
        """Where a topic was made again, the places in the old one are left out."""
        positions = {topic: TopicPosition(dict(offsets)) for topic, offsets in self._starts.items()}
        for partition, place in self._places.items():
            position = positions.setdefault(partition.topic, TopicPosition({}))
            if place.epoch >= position.epoch:
                position.id, position.epoch = place.topic_id or position.id, place.epoch
        for partition, place in self._places.items():
            position = positions[partition.topic]
            position.offsets[partition.number] = place.offset
            if place.topic_id not in (None, position.id):
                del position.offsets[partition.number]
        return positions

    def close(self) -> None:
        self._reader.close()

    def _note(self, record: Message) -> None:
        key, value = record.key() or b"", record.value() or b""
        topic, _, number = key.decode().partition("/")
        if key == _FOUNDING:
            self.metadata = msgspec.json.decode(value, type=ClusterMetadata)
        elif number == _START:
            self._starts[topic] = msgspec.json.decode(value, type=dict[int, int])
        else:
            self._places.pop(partition := Partition(topic, int(number)), None)
            self._places[partition] = msgspec.json.decode(value, type=CommittedOffset)
