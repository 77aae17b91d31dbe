"""Between snapshot files and a cluster."""

import itertools
import time
from collections.abc import Iterator, Mapping

from confluent_kafka import KafkaException

from sketchd.cluster.clients import REQUEST_S, Clients, ClusterError
from sketchd.cluster.deadlines import answer_of
from sketchd.cluster.founding import check_shards, open_cluster
from sketchd.cluster.ledger import place_entry, places_of
from sketchd.cluster.shard import stored_form
from sketchd.cluster.store import SNAPSHOT, ShardStore, file_of, joined, shard_snapshot
from sketchd.cluster.transactions import Entry, Transactions
from sketchd.config.plan import Config
from sketchd.engine.clock import StreamClock
from sketchd.engine.lifecycle import keyed_sketch
from sketchd.engine.placement import Placement
from sketchd.engine.saved import SavedState
from sketchd.snapshots.snapshot import Snapshot

_PATIENCE_S = 15.0
_TRANSACTION_MS = 600_000


def share_of(config: Config, state: SavedState, sources: Mapping[str, str], shard: int) -> SavedState:
    """One shard's keys of a single process's state. `sources` is the engine's. Raises StateError."""
    sketches = {}
    for plan in config.plans:
        placement = Placement(plan, Clients(config.settings).shards)
        if plan.name in sources and placement.uses(shard):
            saved = state.sketches[sources[plan.name]]
            sketch = keyed_sketch(plan, StreamClock(follows_events=False, max_ahead_ms=0), saved.since_ms)
            sketch.load(saved.arrays)
            keys = sketch.keys.ids()
            sketch.keep_only(keys[placement.shards_of(sketch.keys.labels(keys)) == shard])
            sketches[plan.name] = stored_form(sketch)
    return SavedState(state.event_clocks_ms, sketches)


def import_snapshot(config: Config, snapshot: Snapshot, sources: Mapping[str, str]) -> None:
    """Into a cluster that has never run, in one transaction. Raises ClusterError and StateError."""
    clients = Clients(config.settings)
    ledger = open_cluster(clients, _PATIENCE_S)
    ledger.close()
    store, wall_ms = ShardStore(clients), time.time_ns() // 1_000_000

    def entries_of(shard: int) -> Iterator[Entry]:
        state = share_of(config, snapshot.state, sources, shard)
        return store.entries(shard, SNAPSHOT, file_of(shard_snapshot(clients, shard, 0, state, wall_ms)))

    places = [place_entry(clients, partition, place) for partition, place in places_of(snapshot.positions).items()]
    try:
        if ledger.positions() or _has_members(clients):
            raise ClusterError(
                f"cluster {clients.name} is running or has read events, which would be counted twice. Choose another "
                f'"group.id", or stop all instances and delete {", ".join(clients.topics)}.'
            )
        shards = itertools.chain.from_iterable(map(entries_of, range(clients.shards)))
        Transactions(clients, "import", _TRANSACTION_MS).commit(itertools.chain(shards, places), None)
    except KafkaException as error:
        raise ClusterError(f"the import failed: {clients.explain(error.args[0])}. Run it again.") from None
    finally:
        store.close()


def stored_files(config: Config) -> Iterator[tuple[int, str, bytes]]:
    """Each shard's snapshot, and all that was set aside: shard, name, content. Raises ClusterError and StateError."""
    clients = Clients(config.settings)
    store = ShardStore(clients)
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


def _has_members(clients: Clients) -> bool:
    admin = clients.admin()
    answer = admin.describe_consumer_groups([clients.shard_group], request_timeout=4 * REQUEST_S)[clients.shard_group]
    return bool(answer_of(answer, 4 * REQUEST_S).members)
