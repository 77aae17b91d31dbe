"""The first half of the engine: records in, and for each shard its parcels out. It does no I/O."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sketchd.cluster.shuffle.combiner import Combiner, idles_by_events
from sketchd.cluster.shuffle.message import ShuffleMessage, StreamProgress, write_message
from sketchd.cluster.shuffle.sketch_spec import spec_id_of, write_spec
from sketchd.cluster.shuffle.update_batch import PackedBatch, UpdateBatch
from sketchd.columnar.arrays import Bytes
from sketchd.config.model import Stream
from sketchd.config.plan import Config, Plan
from sketchd.engine.extract import Skip, extract_updates
from sketchd.engine.stream_reader import OnRejects, StreamReader
from sketchd.engine.view import StreamView
from sketchd.events.records import NO_TIME, Records

MESSAGE_BYTES = 800_000
_FULL_BYTES = 32 << 20


@dataclass(frozen=True, slots=True)
class IngestCounts:
    """What an outbox has counted."""

    streams: tuple[StreamView, ...]
    skipped: dict[str, Counter[Skip]]
    """By sketch."""


class _StreamOutbox(StreamReader):
    def __init__(self, config: Config, stream: Stream, shards: int) -> None:
        super().__init__(config.settings, stream)
        plans = sorted(config.plans_of(stream), key=idles_by_events)  # of two with one feed, the last serves both
        self.sums = {spec_id_of(plan): Combiner(plan, shards) for plan in plans}
        self.news = StreamProgress()
        self.has_idling = any(map(idles_by_events, plans))

    def add(self, records: Records, wall_ms: int) -> Bytes:
        """Returns each record's Reject, or 0."""
        decoded = self.decoder.decode(records)
        timing = self.observe(decoded, wall_ms)
        if self.stream.needs_time and len(dated := timing.times_ms[~timing.ahead & (timing.times_ms != NO_TIME)]):
            known = [time_ms for time_ms in (self.news.earliest_ms, self.news.newest_ms) if time_ms is not None]
            self.news.earliest_ms = min([int(dated.min()), *known])
            self.news.newest_ms = max([int(dated.max()), *known])
        for sums in self.sums.values():
            keyed = extract_updates(sums.plan, decoded.events, sums.skipped)
            if decoded.truncated_at is not None:
                self.news.empties = True
                sums.clear()
                keyed = keyed.take(np.flatnonzero(keyed.rows >= decoded.truncated_at))
            sums.add(keyed, timing, self.clock.now_ms)
        return decoded.reject_codes

    def news_for(self, *, first: bool, last: bool) -> StreamProgress:
        """For one of a shard's parcels. Where keys idle by events, the clock must not run ahead of their updates."""
        news = self.news
        return StreamProgress(
            news.earliest_ms, news.newest_ms if last or not self.has_idling else None, news.empties and first
        )


class Outbox:
    def __init__(self, config: Config, shards: int, on_rejects: OnRejects) -> None:
        self._shards = shards
        self._on_rejects = on_rejects
        self._streams = [_StreamOutbox(config, stream, shards) for stream in config.settings.streams]
        self._sums = {spec_id: sums for stream in self._streams for spec_id, sums in stream.sums.items()}
        self._spec_ids = {plan.name: spec_id_of(plan) for plan in config.plans}
        self._specs = {spec_id: write_spec(sums.plan) for spec_id, sums in self._sums.items()}
        self._topics: set[str] = set()

    @property
    def is_full(self) -> bool:
        return sum(sums.nbytes for sums in self._sums.values()) >= _FULL_BYTES

    def is_ready(self, records: Records, wait_s: float) -> bool:
        """Whether every stream has the schemas that it needs for these records. If not, they are being fetched."""
        return all(s.decoder.is_ready(records, wait_s) for s in self._streams if s.stream.reads(records.topic))

    def add(self, records: Records, wall_ms: int) -> None:
        self._topics.add(records.topic)
        for stream in self._streams:
            if stream.stream.reads(records.topic) and (reject_codes := stream.add(records, wall_ms)).any():
                self._on_rejects(stream.stream, records, reject_codes)

    def take(self, wall_ms: int) -> list[tuple[int, bytes]]:
        """All that was added, as parcels after their shards. Each shard gets at least one, unless there is nothing."""
        parts = {spec_id: sums.by_shard() for spec_id, sums in self._sums.items()}
        messages = []
        for shard in range(self._shards if self._topics else 0):
            loads = list(
                _loads([(spec_id, self._sums[spec_id].plan, of[shard]) for spec_id, of in parts.items() if shard in of])
            )
            for load in loads:
                news = {
                    s.stream.name: s.news_for(first=load is loads[0], last=load is loads[-1]) for s in self._streams
                }
                messages.append(
                    (shard, write_message(ShuffleMessage(wall_ms, sorted(self._topics), self._specs, news, load)))
                )
        self._clear()
        return messages

    def rewind(self) -> None:
        """Forget what was added, and what it did to the clocks: it will be read again."""
        self._clear()
        for stream in self._streams:
            stream.clock.now_ms = NO_TIME

    def tally(self) -> IngestCounts:
        """Also logs what looks like a mistake in the config."""
        for stream in self._streams:
            stream.advise()
        skipped = {name: self._sums[spec_id].skipped.copy() for name, spec_id in self._spec_ids.items()}
        return IngestCounts(tuple(stream.view() for stream in self._streams), skipped)

    def _clear(self) -> None:
        self._topics.clear()
        for stream in self._streams:
            stream.news = StreamProgress()
        for sums in self._sums.values():
            sums.clear()


def _loads(parts: list[tuple[str, Plan, UpdateBatch]]) -> Iterator[list[tuple[str, PackedBatch]]]:
    """One shard's parts, in runs that each fit a record."""
    load: list[tuple[str, PackedBatch]] = []
    room_bytes = MESSAGE_BYTES
    for spec_id, plan, part in parts:
        for piece in part.pieces(MESSAGE_BYTES):
            if load and piece.most_bytes > room_bytes:
                yield load
                load, room_bytes = [], MESSAGE_BYTES
            load.append((spec_id, piece.pack(plan)))
            room_bytes -= piece.most_bytes
    yield load
