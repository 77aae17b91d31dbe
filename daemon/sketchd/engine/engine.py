"""The pipeline of one process without its I/O: an ingest whose updates go straight into one shard."""

import functools
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from sketchd.config.model import Stream
from sketchd.config.plan import Config
from sketchd.engine.completeness.gaps import Gap, GapNews
from sketchd.engine.ingest import Ingest, OnRejects, StreamBatch
from sketchd.engine.keyed import KeyedSketch
from sketchd.engine.shard import Each, Shard, SketchChange, find_sources, keyed_sketch
from sketchd.engine.state import SavedState
from sketchd.engine.stream_clock import Timing
from sketchd.engine.stream_reader import StreamReader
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

    def send_gaps(self, reader: StreamReader, news: GapNews) -> None:
        self._shard.learn(reader.stream.name, news)


class Engine(Ingest):
    """Holds all streams and their sketches. One thread owns an engine."""

    def __init__(self, config: Config, wall_ms: int, on_rejects: OnRejects, *, replay: bool = False) -> None:
        self.config = config
        self.shard = Shard(config.settings, is_replay=replay)
        self.sketches = self.shard.sketches
        super().__init__(config.settings, config.plans, DirectTransport(self.shard), on_rejects, replay=replay)
        self.shard.clocks.update({name: reader.clock for name, reader in self.streams.items()})
        for plan in config.plans:
            sketch = keyed_sketch(
                plan, self.shard.clocks[plan.stream.name], wall_ms, backfills=not replay, replay=replay
            )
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

    def restore(self, saved: SavedState, read: Sequence[Gap] = ()) -> dict[str, str]:
        """Fill a new engine, and return its `sources`. Raises StateError, after which it must not be used.

        `read` describes what has been read of each topic, which a sketch without a source lacks.
        """
        sources = self.sources(saved.definitions)
        self.shard.restore(saved, sources, functools.partial(_of_stream, read))
        self._resume_gaps(read)
        return sources

    def rebuild(self, name: str, read: Sequence[Gap], wall_ms: int) -> None:
        """Replace a sketch with an empty one that lacks all that was `read`, and asks for a backfill if it may."""
        old = self.sketches[name]
        new = keyed_sketch(old.plan, self.shard.clocks[old.plan.stream.name], wall_ms, backfills=True)
        new.keep_counters(old)
        self.shard.join_late(new, _of_stream(read, old.plan.stream), backfill=old.plan.sketch.backfill is not False)
        self.sketches[name] = new

    def take_over(self, old: "Engine", read: Sequence[Gap] = ()) -> None:
        """Do as `restore` does, but from a running engine, which must not be used afterwards. Counters go on."""
        sources = self.sources(old.definitions)
        self.shard.take_over(old.shard, sources, functools.partial(_of_stream, read))
        self._resume_gaps(read)
        for name in self.streams.keys() & old.streams.keys():
            self.streams[name].keep_counters(old.streams[name])

    def _resume_gaps(self, read: Sequence[Gap]) -> None:
        for sketch in self.sketches.values():
            self.shard.join_late(sketch, sketch.completeness.follow_topics(read))
            self.streams[sketch.plan.stream.name].gaps.resume(sketch.completeness.gaps)


def _of_stream(gaps: Sequence[Gap], stream: Stream) -> list[Gap]:
    return [gap for gap in gaps if stream.reads(gap.topic)]
