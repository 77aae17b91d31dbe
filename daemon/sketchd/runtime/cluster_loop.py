"""The daemon's loop in a cluster."""

from sketchd.clock import Clock
from sketchd.cluster.clients import ClusterClients, ClusterError
from sketchd.cluster.coordination.topic_setup import open_cluster
from sketchd.cluster.instance import Instance
from sketchd.config.plan import Config
from sketchd.pipeline.reject_log import RejectLog
from sketchd.serve.status import StatusHolder

_RELOAD_PATIENCE_S = 5.0


class ClusterLoop:
    def __init__(self, config: Config, status_holder: StatusHolder) -> None:
        """Waits for Kafka. Raises ClusterError."""
        self.reload_failed = False
        self._status_holder = status_holder
        self._rejects = RejectLog(Clock(), status_holder.rejects.append)
        self._instance = Instance(config, open_cluster(ClusterClients(config.settings)), status_holder, self._rejects)

    def step(self) -> None:
        self._instance.reload_failed = self.reload_failed
        self._instance.step()

    def reload(self, config: Config) -> None:
        """Leave the cluster, and join it again under another config. After a ClusterError, nothing has changed."""
        if config.settings.cluster is None:
            raise ClusterError('"cluster" cannot be taken out by a reload. It needs a restart.')
        offset_store = open_cluster(ClusterClients(config.settings), _RELOAD_PATIENCE_S)
        self.finish()
        self.close()
        self._instance = Instance(config, offset_store, self._status_holder, self._rejects)

    def finish(self) -> bool:
        """Kafka has all the state already, so this cannot fail."""
        self._instance.finish()
        return True

    def close(self) -> None:
        self._instance.close()
