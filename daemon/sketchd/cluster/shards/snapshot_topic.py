"""Keeps the shards' snapshots in chunks in a compacted topic. A shard's partition has these keys:

snapshot/N     chunk N of a snapshot file
snapshot       its Manifest, written last in the same transaction
aside-…[/N]    the same, for state that was set aside
"""

import contextlib
import io
import threading
import zlib
from collections.abc import Iterator, Mapping
from typing import Annotated, NamedTuple

import msgspec
from confluent_kafka import TopicPartition

from sketchd.cluster.clients import ClusterClients
from sketchd.cluster.coordination.transactions import Entry
from sketchd.columnar.arrays import StateError, require
from sketchd.engine.state import SavedState
from sketchd.kafka.partition_reader import PartitionReader
from sketchd.kafka.timeouts import REQUEST_S, answer_of, timed_out
from sketchd.snapshots.snapshot import Positions, Snapshot, TopicPosition, read_snapshot, write_snapshot
from sketchd.snapshots.store import Fill

SNAPSHOT = "snapshot"
CHUNK_BYTES = 768 << 10
_STALL_S = 90.0  # longer than a dead writer's transaction stays open
_FIRST_SPAN = 4

_Record = tuple[str, bytes | None]


class Manifest(msgspec.Struct):
    chunks: Annotated[int, msgspec.Meta(ge=1, le=1 << 20)]
    size_bytes: int
    crc32: int


class LoadedSnapshot(NamedTuple):
    snapshot: Snapshot
    size_bytes: int


def shard_positions(clients: ClusterClients, shard: int, offset: int) -> Positions:
    return {clients.shuffle: TopicPosition({shard: offset})}


def shard_snapshot(clients: ClusterClients, shard: int, offset: int, state: SavedState, wall_ms: int) -> Snapshot:
    return Snapshot(wall_ms, shard_positions(clients, shard, offset), state)


def file_of(snapshot: Snapshot) -> memoryview:
    return filled(lambda file: write_snapshot(file, snapshot))


def filled(fill: Fill) -> memoryview:
    file = io.BytesIO()
    fill(file)
    return file.getbuffer()


def aside_name(state: SavedState) -> str:
    """Name state that is set aside. The name is the same, should a replay set it aside again."""
    [(name, sketch)] = state.sketches.items()
    return f"aside-{name}-{sketch.since_ms}-{zlib.crc32(msgspec.json.encode(sketch.definition, order='sorted')):08x}"


def joined(name: str, records: Mapping[str, bytes | None]) -> bytes:
    """Join the file of this name from the last value of each key. Raises StateError."""
    manifest = _manifest(records[name])
    content = b"".join(records.get(f"{name}/{index}") or b"" for index in range(manifest.chunks))
    require(len(content) == manifest.size_bytes, f"it has {len(content):,} bytes of {manifest.size_bytes:,}")
    require(zlib.crc32(content) == manifest.crc32, "its checksum does not match")
    return content


def _manifest(value: bytes | None) -> Manifest:
    try:
        return msgspec.json.decode(value or b"", type=Manifest)
    except msgspec.DecodeError as error:
        raise StateError(f"its manifest is unreadable: {error}") from None


class SnapshotTopic:
    """Any thread may use it. Calls to Kafka raise KafkaException."""

    def __init__(self, clients: ClusterClients) -> None:
        self._clients = clients
        self._admin = clients.admin()
        self.watermarks = clients.watermark_client()

    def entries(self, shard: int, name: str, content: memoryview, old_bytes: int = 0) -> Iterator[Entry]:
        """Yield a file's records, for one transaction. They delete the further chunks of a file of `old_bytes`."""
        chunks = -(-len(content) // CHUNK_BYTES)
        for index in range(chunks, -(-old_bytes // CHUNK_BYTES)):
            yield Entry(self._clients.snapshots, shard, f"{name}/{index}".encode(), None)
        for index in range(chunks):
            chunk = bytes(content[index * CHUNK_BYTES : (index + 1) * CHUNK_BYTES])
            yield Entry(self._clients.snapshots, shard, f"{name}/{index}".encode(), chunk)
        manifest = Manifest(chunks, len(content), zlib.crc32(content))
        yield Entry(self._clients.snapshots, shard, name.encode(), msgspec.json.encode(manifest))

    def load(self, shard: int, given_up: threading.Event) -> LoadedSnapshot | None:
        """Read the newest snapshot. It is sought from the end, as compaction may lag far behind. Raises StateError."""
        start, end = self.watermarks.of(self._clients.snapshots, shard)
        span = _FIRST_SPAN
        with contextlib.closing(self._clients.partition_reader(self._clients.snapshots, shard)) as reader:
            while True:
                reader.seek(max(end - span, start))
                records = dict(self._read(reader, end, given_up))
                chunks = _manifest(records[SNAPSHOT]).chunks if SNAPSHOT in records else 0
                if end - span <= start or (chunks and all(f"{SNAPSHOT}/{i}" in records for i in range(chunks))):
                    break
                span = span + chunks if chunks else 4 * span
        if not chunks:
            return None
        content = joined(SNAPSHOT, records)
        del records
        return LoadedSnapshot(read_snapshot(io.BytesIO(content)), len(content))

    def records(self, shard: int) -> dict[str, bytes | None]:
        """Return the last value of every key, as of the end of a transaction. The shard's owner may be writing."""
        start, end = self.watermarks.of(self._clients.snapshots, shard)
        with contextlib.closing(self._clients.partition_reader(self._clients.snapshots, shard)) as reader:
            reader.seek(start)
            records, later = dict(self._read(reader, end)), {}
            # That end may have fallen inside a transaction. If we have read a part of one, all of it is there by now.
            for key, value in self._read(reader, self.watermarks.end(self._clients.snapshots, shard)):
                later[key] = value
                if key == SNAPSHOT:
                    return records | later
        return records

    def trim_shuffle(self, shard: int, offset: int) -> None:
        """Delete what a committed snapshot covers."""
        self._admin.poll(0)
        covered = [TopicPartition(self._clients.shuffle, shard, offset)]
        asked = self._admin.delete_records(covered, request_timeout=2 * REQUEST_S, operation_timeout=REQUEST_S)
        for answer in asked.values():
            answer_of(answer, 2 * REQUEST_S)

    def close(self) -> None:
        self.watermarks.close()

    def _read(self, reader: PartitionReader, end: int, given_up: threading.Event | None = None) -> Iterator[_Record]:
        clock = self._clients.factory.clock
        deadline_s = clock.monotonic_s() + _STALL_S
        while reader.offset < end:
            for record in reader.read_to(end, 0.2):
                yield (record.key() or b"").decode(errors="replace"), record.value()
                deadline_s = clock.monotonic_s() + _STALL_S
            if (given_up and given_up.is_set()) or clock.monotonic_s() > deadline_s:
                raise timed_out(f"topic {self._clients.snapshots} was not read to its end")
