"""The pipeline of one process without its I/O: an ingest whose updates go straight into one shard."""

from collections.abc import Collection, Mapping
from typing import Any

from sketchd.config.plan import Config
from sketchd.engine.ingest import Ingest, OnRejects, StreamBatch
from sketchd.engine.keyed import KeyedSketch
from sketchd.engine.shard import Each, Shard, SketchChange, find_sources, keyed_sketch
from sketchd.engine.state import SavedState
from sketchd.engine.stream_clock import Timing
from sketchd.engine.view import View


class DirectTransport:
    """Applies updates as they are to a shard whose clocks are the ingest's own."""

    def __init__(self, shard: Shard) -> None:
        self._shard = shard

    def send(self, batch: StreamBatch, timing: Timing) -> None:
        changes = []
        for plan, keyed, skipped in batch.updates:
            sketch = self._shard.sketches[plan.name]
            sketch.skipped.update(skipped)
            changes.append(SketchChange(sketch, batch.truncates, [(keyed, timing)]))
        self._shard.apply(changes)


class Engine(Ingest):
    """Holds all streams and their sketches. One thread owns an engine."""

    def __init__(self, config: Config, wall_ms: int, on_rejects: OnRejects, *, replay: bool = False) -> None:
        self.config = config
        self.shard = Shard(config.settings)
        self.sketches = self.shard.sketches
        super().__init__(config.settings, config.plans, DirectTransport(self.shard), on_rejects, replay=replay)
        self.shard.clocks.update({name: reader.clock for name, reader in self.streams.items()})
        for plan in config.plans:
            sketch = keyed_sketch(plan, self.shard.clocks[plan.stream.name], wall_ms, replay=replay)
            sketch.joined_late &= not replay  # which starts at the earliest event, whatever `start` says
            self.sketches[plan.name] = sketch
        self._is_second_pass = False

    def apply(self, batches: list[StreamBatch], wall_ms: int) -> None:
        if not self._is_second_pass:
            super().apply(batches, wall_ms)
            return
        for batch in batches:
            for plan, keyed, _ in batch.updates:
                self.sketches[plan.name].count_again(keyed)

    def begin_second_pass(self) -> None:
        """From now on, count records only in the sketches that read them twice, and reject none again."""
        self._is_second_pass, self._plans = True, [plan for plan in self._plans if plan.method.passes > 1]
        for plan in self._plans:
            self.sketches[plan.name].array.rewind()

    def set_behind(self, is_behind: bool) -> None:
        self.shard.set_behind(is_behind)

    def refresh(self, wall_ms: int, *, caught_up: bool = True, each: Each = map) -> View:
        """Move the windows to now, and estimate."""
        self.shard.move_to_now(wall_ms, caught_up=caught_up)
        return View(wall_ms, self.stream_views(), tuple(each(lambda sketch: sketch.view(), self.sketches.values())))

    def find(self, name: str, shard: int | None = None) -> KeyedSketch | None:
        """Return the sketch of this name. There is only one shard to look in."""
        return self.sketches.get(name)

    def save(self, names: Collection[str] | None = None) -> SavedState:
        return self.shard.save(names)

    @property
    def definitions(self) -> dict[str, dict[str, Any]]:
        return {plan.name: plan.definition for plan in self.config.plans}

    def sources(self, earlier: Mapping[str, dict[str, Any]]) -> dict[str, str]:
        """Name the earlier sketch that each of ours goes on from: one of equal definition, under whatever name."""
        return find_sources(self.definitions, earlier)

    def restore(self, saved: SavedState, begun_topics: Collection[str] = ()) -> dict[str, str]:
        """Fill a new engine, and return its `sources`. Raises StateError, after which it must not be used.

        A sketch without a source has joined late if it reads one of `begun_topics`.
        """
        sources = self.sources(saved.definitions)
        self.shard.restore(saved, sources, lambda stream: any(map(stream.reads, begun_topics)))
        return sources

    def take_over(self, old: "Engine", begun_topics: Collection[str] = ()) -> None:
        """Do as `restore` does, but from a running engine, which must not be used afterwards. Counters go on."""
        sources = self.sources(old.definitions)
        self.shard.take_over(old.shard, sources, lambda stream: any(map(stream.reads, begun_topics)))
        for name in self.streams.keys() & old.streams.keys():
            self.streams[name].keep_counters(old.streams[name])
