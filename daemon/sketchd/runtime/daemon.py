"""Starts the parts in order, runs the loop, and stops them."""

import contextlib
import functools
import gc
import logging
import os
import signal
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

from sketchd import __version__
from sketchd.clock import Clock
from sketchd.config.compile.plan import Config
from sketchd.config.model.settings import Settings
from sketchd.config.problems import ConfigError
from sketchd.kafka.client.errors import FaultLog, SourceError
from sketchd.kafka.client.factory import REAL_KAFKA, ClientFactory
from sketchd.kafka.client.properties import consumer_properties
from sketchd.kafka.client.watermarks import Partition
from sketchd.kafka.fetch.fetchers import choose_path
from sketchd.kafka.fetch.size_note import SizeNote
from sketchd.kafka.source.backfill import BackfillSource
from sketchd.kafka.source.commits import GroupCommits, Run
from sketchd.kafka.source.offsets import OffsetTracker
from sketchd.kafka.source.source import KafkaSource
from sketchd.pipeline.intake import Stages
from sketchd.pipeline.publisher import Publisher
from sketchd.pipeline.trail import Trail
from sketchd.runtime.allocator import HeapWatch
from sketchd.runtime.cluster_loop import ClusterLoop
from sketchd.runtime.logs import without_secrets
from sketchd.runtime.lookup_watch import LookupWatch
from sketchd.runtime.loop import HELPERS, Loop
from sketchd.runtime.reload_requests import RELOADED, ControlSocket, FileWatch
from sketchd.runtime.warmup import warm_up
from sketchd.serve.access import Access, AccessError
from sketchd.serve.routes import Routes
from sketchd.serve.server import HttpServer
from sketchd.serve.status import StatusHolder
from sketchd.snapshots.disk import Disk
from sketchd.snapshots.folder import SnapshotError, SnapshotFolder
from sketchd.threads import Threads

_CONNECT_S = 1.0

log = logging.getLogger(__name__)


class Daemon:
    """Runs one process. Its signal handlers only set flags, because one that raised in `consume` would lose a batch."""

    def __init__(
        self,
        config: Config,
        reread: Callable[[], Config] | None = None,
        file_watch: FileWatch | None = None,
        control_path: Path | None = None,
        *,
        config_path: Path | None = None,
    ) -> None:
        """`reread` gives the config anew for a reload, or raises ConfigError."""
        self.status_holder = StatusHolder()
        self.url = ""
        self.stopping = False
        self._config = config
        self._limit_bytes = config.settings.limits.memory_bytes
        self._reread = reread or (lambda: config)
        self._lookups = LookupWatch(config.settings, Clock(), Threads())
        self._reload_asked = False
        self._file_watch = file_watch
        self._control_path = control_path
        self._config_path = config_path

    def stop(self, *signal_arguments: object) -> None:
        self.stopping = True

    def run(self, on_ready: Callable[[], None] = lambda: None) -> None:
        """Run until SIGTERM, SIGINT or `stop`, in the main thread."""
        signal.signal(signal.SIGHUP, self._ask_reload)
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, _exit_at_once)
        with contextlib.ExitStack() as parts:
            if control := ControlSocket(self._control_path) if self._control_path else None:
                parts.callback(control.close)
            self._watch_files_of(self._config)
            loop, server = self._start(parts)
            for number in (signal.SIGTERM, signal.SIGINT):
                signal.signal(number, self.stop)
            self._step(loop)
            log.info("ready" if self.status_holder.status.ready else "joining the cluster")
            on_ready()
            heap = HeapWatch()
            while not self.stopping:
                if self._is_reload_due(control):
                    outcome = self._reload(loop, server)
                    if control:
                        control.answer(without_secrets(outcome))
                self._step(loop)
                heap.check(self._allowed_bytes())
            log.info("stopping")
            if not loop.finish():
                raise SnapshotError("the last snapshot was not written. The next start reads those events again.")

    def _start(self, parts: contextlib.ExitStack) -> tuple[Loop | ClusterLoop, HttpServer]:
        settings = self._config.settings
        folder = SnapshotFolder(Disk(settings.snapshots.path), settings.snapshots.keep, self._config_path)
        if settings.cluster is None:
            folder.lock()
            parts.callback(folder.unlock)
        server = HttpServer(settings.server.listen, Routes(self.status_holder), Access.of(settings.server))
        parts.callback(server.stop)
        self.url = server.url
        log.info("sketchd %s serves %s/metrics, and its status page at /", __version__, self.url)
        warm_up(self._config)
        loop: Loop | ClusterLoop
        note_path = _note_paths(settings)
        kafka = replace(REAL_KAFKA, size_note=SizeNote(note_path("fetching")), limit_bytes=self._allowed_bytes)
        parts.callback(kafka.size_note.remove)
        if settings.cluster is None:
            helpers = parts.enter_context(ThreadPoolExecutor(HELPERS, "helper"))
            stages = Stages.start(Threads(), parts)
            faults = FaultLog(Clock())
            open_source = functools.partial(_open_source, kafka, faults, folder, Run())
            open_backfill = functools.partial(_open_backfill, kafka, faults)
            loop = Loop(
                self._config,
                folder,
                helpers,
                open_source,
                self.status_holder,
                Clock(),
                open_backfill,
                stages,
                open_trail=lambda name: Trail(note_path(name)),
            )
        else:
            loop = ClusterLoop(self._config, self.status_holder, kafka, Trail(note_path("reading")))
        parts.callback(loop.close)
        _show_fetch_path(settings, loop.publisher)
        quieten_collector()
        return loop, server

    def _step(self, loop: Loop | ClusterLoop) -> None:
        self._lookups.step(loop.use_lookups)
        loop.publisher.lookups = self._lookups.status
        loop.step()

    def _allowed_bytes(self) -> int:
        """Return `limits.memory` for all the shards that this process holds. Any thread may ask."""
        cluster = self.status_holder.status.cluster
        return self._limit_bytes * (max(len(cluster.exported), 1) if cluster else 1)

    def _show_behind(self) -> None:
        self.status_holder.status = replace(self.status_holder.status, caught_up=False)

    def _ask_reload(self, *signal_arguments: object) -> None:
        self._reload_asked = True

    def _watch_files_of(self, config: Config) -> None:
        if self._file_watch:
            self._file_watch.follow(config.settings)

    def _is_reload_due(self, control: ControlSocket | None) -> bool:
        changed = self._file_watch.take_changes() if self._file_watch else []
        for path in changed:
            log.info("%s has changed", path)
        return (control is not None and control.is_asked()) or bool(changed) or self._reload_asked

    def _reload(self, loop: Loop | ClusterLoop, server: HttpServer) -> str:
        """Reload, and return RELOADED with a line for each change to the state, or the reason why not."""
        self._reload_asked = False
        try:
            config = self._reread()
            self._watch_files_of(config)
            access = Access.of(config.settings.server)
            warm_up(config, self._show_behind)
            changes = loop.reload(config)
        except (AccessError, ConfigError, SnapshotError, SourceError) as error:
            outcome = f"{error}\nthe config was not reloaded; the old one goes on"
            for line in outcome.splitlines():
                log.error("%s", line)
            loop.publisher.reload_failed = True
            return outcome
        server.use(access)
        self._lookups = self._lookups.replaced_by(config.settings)
        self._limit_bytes = config.settings.limits.memory_bytes
        loop.publisher.reload_failed = False
        _show_fetch_path(config.settings, loop.publisher)
        first, now = _fixed_at_start(self._config.settings), _fixed_at_start(config.settings)
        for option in (option for option in first if first[option] != now[option]):
            log.warning("%s stays %s until the next start", option, first[option])
        log.info(RELOADED)
        return "\n".join([RELOADED, *(change.text for change in changes)])


def _note_paths(settings: Settings) -> Callable[[str], Path]:
    """Place the files that tell a start how the last run died. A cluster's instances may share a folder, or lack it."""
    folder = settings.snapshots.path
    if settings.cluster is None:
        return folder.joinpath
    with contextlib.suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return lambda name: folder / f"{name}-{settings.server.listen}"


def _open_source(
    kafka: ClientFactory, faults: FaultLog, folder: SnapshotFolder, run: Run, settings: Settings, tracker: OffsetTracker
) -> KafkaSource:
    run.unmarked |= folder.unclaimed_positions
    folder.unclaimed_positions = {}
    commits = GroupCommits(settings, tracker, run, kafka, faults)
    source = KafkaSource(settings.kafka, settings.streams, tracker, factory=kafka, faults=faults, commits=commits)
    source.connect(_CONNECT_S)
    return source


def _open_backfill(
    kafka: ClientFactory,
    faults: FaultLog,
    settings: Settings,
    tracker: OffsetTracker,
    ends: Mapping[Partition, int],
    from_ms: int | None,
) -> BackfillSource:
    return BackfillSource(settings.kafka, settings.streams, tracker, ends, from_ms, kafka, faults)


def _show_fetch_path(settings: Settings, publisher: Publisher) -> None:
    path = choose_path(consumer_properties(settings.kafka))
    if path.name != publisher.fetch_path:
        log.info("%s", path)
    publisher.fetch_path = path.name


def _fixed_at_start(settings: Settings) -> dict[str, object]:
    snapshots = settings.snapshots
    return {"server.listen": settings.server.listen, "snapshots.path": snapshots.path, "snapshots.keep": snapshots.keep}


def _exit_at_once(number: int, frame: object) -> None:
    """Exit now. Before the first record there is nothing to save, and compiling may take a minute."""
    os._exit(0)


def quieten_collector() -> None:
    """Make garbage collection rare and cheap.

    A batch is thousands of short-lived objects, which would set off many collections over all of Numba's.
    """
    gc.freeze()
    gc.set_threshold(100_000)
