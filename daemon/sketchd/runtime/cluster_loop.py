"""Runs the daemon's loop in a cluster."""

from sketchd.cluster.clients import ClusterClients, ClusterError
from sketchd.cluster.coordination.topic_setup import open_cluster
from sketchd.cluster.instance import Instance
from sketchd.config.compile.plan import Config
from sketchd.kafka.client.factory import ClientFactory
from sketchd.pipeline.publisher import Publisher
from sketchd.serve.status import StatusHolder

_RELOAD_PATIENCE_S = 5.0


class ClusterLoop:
    def __init__(self, config: Config, status_holder: StatusHolder, factory: ClientFactory) -> None:
        """Wait for Kafka, and join the cluster. Raises ClusterError."""
        self.publisher = Publisher(status_holder, factory.clock)
        self._factory = factory
        clients = ClusterClients(config.settings, factory)
        self._instance = Instance(config, clients, open_cluster(clients), self.publisher)

    def step(self) -> None:
        self._instance.step()

    def reload(self, config: Config) -> None:
        """Leave the cluster, and join it again under another config. After a ClusterError, nothing has changed."""
        if config.settings.cluster is None:
            raise ClusterError('"cluster" cannot be taken out by a reload. It needs a restart.')
        clients = ClusterClients(config.settings, self._factory)
        offset_store = open_cluster(clients, _RELOAD_PATIENCE_S)
        self.finish()
        self.close()
        self._instance = Instance(config, clients, offset_store, self.publisher)

    def finish(self) -> bool:
        """Stop reading, and take last snapshots. Kafka has all the state already, so this cannot fail."""
        self._instance.finish()
        return True

    def close(self) -> None:
        self._instance.close()
