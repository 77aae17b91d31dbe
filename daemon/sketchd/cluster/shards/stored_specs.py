"""Finds a cluster's sketches in its shuffle messages and snapshots. Releases up to 0.2.0 stored no list of them."""

import contextlib
import threading
from collections.abc import Sequence

import msgspec
from confluent_kafka import KafkaException

from sketchd.cluster.clients import ClusterClients
from sketchd.cluster.partitioner import Partitioner
from sketchd.cluster.shards.shard import stored_spec
from sketchd.cluster.shards.snapshot_topic import DAMAGED_BATCH, LoadedSnapshot, SnapshotTopic
from sketchd.cluster.shuffle.message import is_message, read_message
from sketchd.cluster.shuffle.spec_format import read_spec
from sketchd.columnar.arrays import StateError
from sketchd.config.compile.plan import Plan
from sketchd.config.compile.stored_options import StoredOptions
from sketchd.kafka.client.partition_reader import PartitionReader
from sketchd.kafka.client.timeouts import StallWatch, timed_out

_FIRST_LOOKBACK = 4
_STALL_S = 60.0  # longer than a dead router's transaction stays open


def find_stored_options(clients: ClusterClients, plans: Sequence[Plan]) -> list[StoredOptions]:
    """List the stored sketches that these plans might go on from, the most recent first. Raises KafkaException.

    One shuffle message usually names them all. Otherwise snapshots are read, one at a time, and only until each plan
    has been looked for in one shard that would hold it.
    """
    sent: list[StoredOptions] = []
    saved: list[StoredOptions] = []
    with contextlib.closing(SnapshotTopic(clients)) as snapshots:
        shuffle_ends = snapshots.watermarks.ends(clients.shuffle, range(clients.shards))
        snapshot_ends = snapshots.watermarks.ends(clients.snapshots, range(clients.shards))
        for shard in sorted(shard for shard, end in shuffle_ends.items() if end):
            if sent := _in_last_message(clients, shard, *snapshots.watermarks.of(clients.shuffle, shard)):
                break
        names = {one.name for one in sent}
        sought = [Partitioner(plan, clients.shards) for plan in plans if plan.name not in names]
        for shard in sorted(shard for shard, end in snapshot_ends.items() if end):
            if any(partitioner.uses(shard) for partitioner in sought) and (found := _in_snapshot(snapshots, shard)):
                saved += [one for one in found if one not in sent and one not in saved]
                sought = [partitioner for partitioner in sought if not partitioner.uses(shard)]
    # A message has only one name for equal sketches, so any sketch may have gone by these options.
    return [*sent, *saved, *(msgspec.structs.replace(one, name="") for one in sent)]


def _in_snapshot(snapshots: SnapshotTopic, shard: int) -> list[StoredOptions]:
    """List a snapshot's sketches, those of its owner's config first. The shard's owner reports one that is damaged."""

    def options_in(loaded: LoadedSnapshot) -> list[StoredOptions]:
        specs = {name: stored_spec(sketch) for name, sketch in loaded.snapshot.state.sketches.items()}
        return [StoredOptions.of(specs[name]) for name in sorted(specs, key=lambda name: specs[name].name != name)]

    try:
        return snapshots.load(shard, threading.Event(), options_in) or []
    except StateError:
        return []


def _in_last_message(clients: ClusterClients, shard: int, start: int, end: int) -> list[StoredOptions]:
    """List the sketches of a shard's last shuffle message. The shard's owner reports one that is damaged."""
    lookback = _FIRST_LOOKBACK
    with contextlib.closing(clients.partition_reader(clients.shuffle, shard)) as reader:
        while start < end:
            first = max(end - lookback, start)
            reader.seek(first)
            try:
                if value := _last_message(clients, reader, end):
                    return [StoredOptions.of(read_spec(text)) for text in read_message(value).specs.values()]
            except StateError:
                break
            except KafkaException as error:
                if error.args[0].code() not in DAMAGED_BATCH:
                    raise
                break
            end, lookback = first, 4 * lookback
    return []


def _last_message(clients: ClusterClients, reader: PartitionReader, end: int) -> bytes | None:
    stalls, last = StallWatch(clients.factory.clock, _STALL_S), None
    while reader.offset < end:
        for record in reader.read_to(end, 0.2):
            if is_message(value := record.value() or b""):
                last = value
        if stalls.is_stalled({clients.shuffle: reader.offset}):
            raise timed_out(f"topic {clients.shuffle} was not read to its end")
    return last
