"""Moves state between snapshot files and a cluster."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import replace

from confluent_kafka import KafkaException

from sketchd.cluster.clients import ClusterClients, ClusterError
from sketchd.cluster.coordination.offset_store import committed_offsets, offset_entry
from sketchd.cluster.coordination.topic_setup import check_shards, open_cluster
from sketchd.cluster.coordination.transactions import Entry, Transactions
from sketchd.cluster.shards.shard import ClusterShard
from sketchd.cluster.shards.snapshot_topic import SNAPSHOT, SnapshotTopic, file_of, joined, shard_snapshot
from sketchd.config.plan import Config
from sketchd.engine.partitioner import Partitioner
from sketchd.engine.shard import keyed_sketch
from sketchd.engine.state import SavedState
from sketchd.engine.stream_clock import StreamClock
from sketchd.kafka.timeouts import REQUEST_S, answer_of
from sketchd.snapshots.snapshot import Snapshot

_PATIENCE_S = 15.0
_TRANSACTION_MS = 600_000


def share_of(config: Config, state: SavedState, sources: Mapping[str, str], shard: int) -> SavedState:
    """Return one shard's keys of a single process's state. `sources` is the engine's. Raises StateError."""
    sketches = {}
    for plan in config.plans:
        partitioner = Partitioner(plan, ClusterClients(config.settings).shards)
        if plan.name in sources and partitioner.uses(shard):
            saved = state.sketches[sources[plan.name]]
            sketch = keyed_sketch(plan, StreamClock(plan.stream), saved.since_ms)
            sketch.restore(saved)
            keys = sketch.keys.ids()
            sketch.keep_only(keys[partitioner.shards_of(sketch.keys.labels(keys)) == shard])
            sketches[plan.name] = ClusterShard.save_sketch(sketch)
    return replace(state, sketches=sketches)


def import_snapshot(config: Config, snapshot: Snapshot, sources: Mapping[str, str]) -> None:
    """Import a snapshot into a cluster that has never run, in one transaction.

    Raises ClusterError and StateError.
    """
    clients = ClusterClients(config.settings)
    offset_store = open_cluster(clients, _PATIENCE_S)
    offset_store.close()
    store, wall_ms = SnapshotTopic(clients), clients.factory.clock.wall_ms()
    read_topics = [topic for topic, position in snapshot.positions.items() if any(position.offsets.values())]

    def entries_of(shard: int) -> Iterator[Entry]:
        state = share_of(config, replace(snapshot.state, read_topics=read_topics), sources, shard)
        return store.entries(shard, SNAPSHOT, file_of(shard_snapshot(clients, shard, 0, state, wall_ms)))

    offsets = [offset_entry(clients, partition, at) for partition, at in committed_offsets(snapshot.positions).items()]
    try:
        if offset_store.positions() or _has_members(clients):
            raise ClusterError(
                f"cluster {clients.name} is running or has read events, which would be counted twice. Choose another "
                f'"group.id", or stop all instances and delete {", ".join(clients.topics)}.'
            )
        shards = itertools.chain.from_iterable(map(entries_of, range(clients.shards)))
        Transactions(clients, "import", _TRANSACTION_MS).commit(itertools.chain(shards, offsets), None)
    except KafkaException as error:
        raise ClusterError(f"the import failed: {clients.explain(error.args[0])}. Run it again.") from None
    finally:
        store.close()


def stored_files(config: Config) -> Iterator[tuple[int, str, bytes]]:
    """Yield the shard, name and content of each snapshot and of all state that was set aside.

    Raises ClusterError and StateError.
    """
    clients = ClusterClients(config.settings)
    store = SnapshotTopic(clients)
    try:
        check_shards(clients)
        for shard in range(clients.shards):
            records = store.records(shard)
            for name in sorted(name for name, value in records.items() if value and "/" not in name):
                yield shard, name, joined(name, records)
    except KafkaException as error:
        raise ClusterError(f"cannot read topic {clients.snapshots}: {clients.explain(error.args[0])}.") from None
    finally:
        store.close()


def _has_members(clients: ClusterClients) -> bool:
    admin = clients.admin()
    answer = admin.describe_consumer_groups([clients.shard_group], request_timeout=4 * REQUEST_S)[clients.shard_group]
    return bool(answer_of(answer, 4 * REQUEST_S).members)
