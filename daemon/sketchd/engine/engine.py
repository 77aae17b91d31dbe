"""All streams and their sketches. One thread owns an engine."""

from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

from sketchd.config.plan import Config
from sketchd.engine.keyed import KeyedSketch
from sketchd.engine.lifecycle import event_clocks_ms, fill, move_to_now, resume_clock, source_among
from sketchd.engine.limits import KeyLimiter
from sketchd.engine.state import SavedSketch, SavedState
from sketchd.engine.stream import Prepared, StreamEngine
from sketchd.engine.stream_reader import OnRejects
from sketchd.engine.view import View
from sketchd.events.records import NO_TIME, Records

Each = Callable[[Callable[[KeyedSketch], Any], Iterable[KeyedSketch]], Iterable[Any]]
"""`map`, or an executor's: sketches share no state, so several may be estimated or copied at once."""


class Engine:
    def __init__(self, config: Config, wall_ms: int, on_rejects: OnRejects, *, replay: bool = False) -> None:
        """In a replay, every stream is on the event clock."""
        self.config = config
        self.streams = {s.name: StreamEngine(config, s, wall_ms, replay=replay) for s in config.settings.streams}
        self.sketches = {sketch.plan.name: sketch for stream in self.streams.values() for sketch in stream.sketches}
        self._on_rejects = on_rejects
        self._budget = KeyLimiter(config.settings.limits, list(self.sketches.values()))

    def is_ready(self, records: Records, wait_s: float) -> bool:
        """Whether every stream has the schemas that it needs for these records. If not, they are being fetched."""
        return all(s.decoder.is_ready(records, wait_s) for s in self.streams.values() if s.stream.reads(records.topic))

    def ingest(self, records: Records, wall_ms: int, *, into: str | None = None) -> None:
        self.apply(self.prepare(records, into=into), wall_ms)

    def prepare(self, records: Records, *, into: str | None = None) -> list[Prepared]:
        """For every stream that reads the records' topic, or else for the stream named. It may run beside `apply`."""
        readers = [self.streams[into]] if into else (s for s in self.streams.values() if s.stream.reads(records.topic))
        return [stream.prepare(records) for stream in readers]

    def apply(self, batch: list[Prepared], wall_ms: int) -> None:
        for prepared in batch:
            stream = self.streams[prepared.stream]
            reject_codes = stream.apply(prepared, wall_ms, self._budget)
            if reject_codes.any():
                self._on_rejects(stream.stream, prepared.decoded.events.records, reject_codes)

    def set_behind(self, is_behind: bool) -> None:
        """While a backlog remains, no key is idle: its events may be in it."""
        for stream in self.streams.values():
            stream.clock.is_behind = is_behind

    def refresh(self, wall_ms: int, *, caught_up: bool = True, each: Each = map) -> View:
        """Move the windows to now, and estimate."""
        for stream in self.streams.values():
            move_to_now(stream.clock, stream.sketches, wall_ms, caught_up=caught_up)
            stream.advise()
        streams = tuple(stream.view() for stream in self.streams.values())
        return View(wall_ms, streams, tuple(each(lambda sketch: sketch.view(), self.sketches.values())))

    @property
    def cost_bytes(self) -> int:
        return sum(sketch.cost_bytes for sketch in self.sketches.values())

    def find(self, name: str, shard: int | None = None) -> KeyedSketch | None:
        """A single process has no shards."""
        return self.sketches.get(name)

    def save(self, names: Collection[str] | None = None, *, each: Each = map) -> SavedState:
        """A copy of all sketches, or of those named, that shares no memory with the engine."""
        chosen = {name: sketch for name, sketch in self.sketches.items() if names is None or name in names}
        copies = each(lambda s: SavedSketch(s.plan.definition, s.since_ms, s.save()), chosen.values())
        return SavedState(
            event_clocks_ms({name: stream.clock for name, stream in self.streams.items()}),
            dict(zip(chosen, copies, strict=True)),
        )

    def sources(self, definitions: Mapping[str, dict[str, Any]]) -> dict[str, str]:
        """For each sketch that can go on from earlier state, whose: one of equal definition, under whatever name."""
        sources = {}
        for name, sketch in self.sketches.items():
            if equal := [other for other, definition in definitions.items() if definition == sketch.plan.definition]:
                sources[name] = source_among(equal, name)
        return sources

    def restore(self, saved: SavedState) -> dict[str, str]:
        """Fill a new engine, and return its `sources`. Raises StateError, after which it must not be used."""
        sources = self.sources({name: sketch.definition for name, sketch in saved.sketches.items()})
        for name, source in sources.items():
            fill(self.sketches[name], saved.sketches[source])
        for name, stream in self.streams.items():
            resume_clock(stream.clock, stream.sketches, saved.event_clocks_ms.get(name, NO_TIME), by_events=True)
        return sources

    def take_over(self, old: "Engine") -> None:
        """As `restore`, but from a running engine, which must not be used afterwards. Counters go on."""
        for name in self.sketches.keys() & old.sketches.keys():
            self.sketches[name].keep_counters(old.sketches[name])
        for name, source in self.sources({n: s.plan.definition for n, s in old.sketches.items()}).items():
            self.sketches[name].take_over(old.sketches[source], share=name == source)
        for name in self.streams.keys() & old.streams.keys():
            stream, earlier = self.streams[name], old.streams[name]
            stream.keep_counters(earlier)
            resume_clock(stream.clock, stream.sketches, earlier.clock.now_ms, by_events=earlier.clock.follows_events)
