"""Joins an ingest directly to one shard. That is the pipeline of one process, without its I/O."""

import functools
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

from sketchd.config.compile.plan import Config
from sketchd.config.model.stream import Stream
from sketchd.engine.gaps.gaps import Gap, GapNews
from sketchd.engine.ingest import Ingest, OnRejects, StreamBatch
from sketchd.engine.keyed.sketch import KeyedSketch, SketchChange
from sketchd.engine.saved_state import SavedState, TableLayout
from sketchd.engine.shard import Each, Shard, find_sources, keyed_sketch
from sketchd.engine.stream_reader import StreamReader
from sketchd.engine.table.batch import TableBatch
from sketchd.engine.table.table_state import TableState
from sketchd.engine.table.tables import Tables
from sketchd.engine.time.stream_clock import Timing
from sketchd.engine.view import View


class DirectTransport:
    """Applies updates as they are to a shard whose clocks are the ingest's own."""

    def __init__(self, shard: Shard) -> None:
        self._shard = shard

    def send(self, batch: StreamBatch, timing: Timing) -> None:
        if batch.decoded.changes is not None:
            wall_ms = batch.reader.clock.wall_ms
            self._shard.change_table(
                batch.reader.stream.name, TableBatch(batch.decoded.changes, timing, wall_ms, batch.skip_causes)
            )
            return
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
            sketch.joined_late &= not replay  # a replay starts at the earliest event, whatever `start` says
            self.sketches[plan.name] = sketch
        self._tables = Tables(config, self.shard, wall_ms)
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
        tables = {stream: table.view() for stream, table in self.shard.tables.items()}
        streams = tuple(replace(view, table=tables.get(view.name)) for view in self.stream_views())
        return View(wall_ms, streams, tuple(each(lambda sketch: sketch.view(), self.sketches.values())))

    def find(self, name: str, shard: int | None = None) -> KeyedSketch | None:
        """Return the sketch of this name. There is only one shard to look in."""
        return self.sketches.get(name)

    def save(self, names: Collection[str] | None = None, streams: Collection[str] = ()) -> SavedState:
        """Return a copy of everything, or of the sketches named and the tables of `streams`."""
        return self.shard.save(names, streams)

    @property
    def definitions(self) -> dict[str, dict[str, Any]]:
        return {plan.name: plan.definition for plan in self.config.plans}

    @property
    def layouts(self) -> dict[str, TableLayout]:
        return {stream: table.state.layout for stream, table in self.shard.tables.items()}

    def sources(self, earlier: "SavedState | Engine") -> dict[str, str]:
        """Name the earlier sketch that each of ours goes on from: one of equal definition, under whatever name.

        A table's sketch can go on only together with the rows and the fields that it has counted.
        """
        lacking = self._tables.without_rows(earlier.layouts)
        wanted = {name: definition for name, definition in self.definitions.items() if name not in lacking}
        return find_sources(wanted, earlier.definitions)

    def names_to_set_aside(self, earlier: "SavedState | Engine") -> tuple[set[str], set[str]]:
        """Name the earlier state that this engine cannot use.

        Returns the sketches that none of ours goes on from, and the streams whose tables lose rows or fields.
        """
        names = earlier.definitions.keys() - self.sources(earlier).values()
        return names, self._tables.not_kept_whole(earlier.layouts)

    def restore(self, saved: SavedState, read: Sequence[Gap] = ()) -> dict[str, str]:
        """Fill a new engine, and return its `sources`. Raises StateError, after which it must not be used.

        `read` describes what has been read of each topic, which a sketch without a source lacks.
        """
        sources = self.sources(saved)
        self.shard.restore(saved, sources, functools.partial(_of_stream, read))
        self._tables.resume(saved.layouts, lambda stream: TableState.load(saved.tables[stream]), sources, read)
        self._resume_gaps(read)
        return sources

    def rebuilt_with(self, name: str) -> tuple[list[str], list[str]]:
        """Name the sketches that a rebuild of one empties, and the streams whose tables it empties.

        A table's sketch is filled from the rows. If those have lasting gaps, they are read anew for all its sketches.
        """
        stream = self.sketches[name].plan.stream.name
        if (table := self.shard.tables.get(stream)) and table.state.gaps.are_lasting:
            return [plan.name for plan in table.plan.plans], [stream]
        return [name], []

    def rebuild(self, name: str, read: Sequence[Gap], wall_ms: int) -> None:
        """Replace a sketch with an empty one that lacks all that was `read`, and asks for a backfill if it may."""
        names, streams = self.rebuilt_with(name)
        plan = self.sketches[name].plan
        backfill = plan.sketch.backfill is not False
        for old in [self.sketches[name] for name in names]:
            new = keyed_sketch(old.plan, self.shard.clocks[plan.stream.name], wall_ms, backfills=True)
            new.keep_counters(old)
            self.shard.join_late(new, _of_stream(read, plan.stream), backfill=backfill)
            self.sketches[old.plan.name] = new
        if plan.stream.table:
            self._tables.refill(plan.stream.name, name, read, anew=bool(streams))

    def take_over(self, old: "Engine", read: Sequence[Gap] = ()) -> None:
        """Do as `restore` does, but from a running engine, which must not be used afterwards. Counters go on."""
        sources = self.sources(old)
        self.shard.take_over(old.shard, sources, functools.partial(_of_stream, read))
        self._tables.resume(old.layouts, lambda stream: old.shard.tables[stream].state, sources, read)
        self._resume_gaps(read)
        self._tables.keep_counters(old.shard)
        for name in self.streams.keys() & old.streams.keys():
            self.streams[name].keep_counters(old.streams[name])

    def _resume_gaps(self, read: Sequence[Gap]) -> None:
        for sketch in self.sketches.values():
            self.shard.join_late(sketch, sketch.completeness.follow_topics(read))
            self.streams[sketch.plan.stream.name].gaps.resume(sketch.completeness.gaps)
        for stream, table in self.shard.tables.items():
            self.streams[stream].gaps.resume(entry.gap for entry in table.state.gaps.entries)


def _of_stream(gaps: Sequence[Gap], stream: Stream) -> list[Gap]:
    return [gap for gap in gaps if stream.reads(gap.topic)]
