"""Gathers updates and packs them into shuffle messages, as a cluster's transport. It does no I/O."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from sketchd.cluster.shuffle.combiner import Combiner, idles_by_events
from sketchd.cluster.shuffle.message import ShuffleMessage, StreamProgress, write_message
from sketchd.cluster.shuffle.packed_charges import pack_by_shard
from sketchd.cluster.shuffle.spec_format import spec_id_of, write_spec
from sketchd.cluster.shuffle.update_batch import PackedBatch, UpdateBatch
from sketchd.config.compile.plan import Config, Plan
from sketchd.engine.gaps.gaps import GapReport
from sketchd.engine.ingest import Ingest, OnRejects, StreamBatch
from sketchd.engine.time.delays import joined_delays, no_delays, no_times, sampled_times
from sketchd.engine.time.read_progress import ReadProgress
from sketchd.engine.time.stream_clock import ClockFace
from sketchd.engine.time.timing import Timing
from sketchd.engine.updates.extract import Skip
from sketchd.engine.view import StreamView
from sketchd.events.records import NO_TIME
from sketchd.events.registry.requests import REAL_REGISTRY, RegistryFactory

MESSAGE_BYTES = 800_000
_CHARGE_BYTES = 64_000  # of a message, beside its batches
_MOST_DELAYS = 512
_FULL_BYTES = 32 << 20


@dataclass(frozen=True, slots=True)
class IngestCounts:
    """Holds a router's counters: each stream's, and the skipped events of each sketch."""

    streams: tuple[StreamView, ...]
    skipped: dict[str, Counter[Skip]]


class Outbox:
    """Gathers the updates of all sketches.

    Sketches with equal specs share one combiner, and their updates travel once.
    """

    def __init__(self, config: Config, shards: int) -> None:
        self.make_room: Callable[[], None] = lambda: None
        """This is called if the outbox is full in the middle of a record, and should `take` its messages."""
        self._shards = shards
        self._spec_ids = {plan.name: spec_id_of(plan) for plan in config.plans}
        plans = sorted(config.plans, key=idles_by_events)  # of two with one spec id, the last serves both
        self._combiners = {self._spec_ids[plan.name]: Combiner(plan, shards) for plan in plans}
        self._specs = {spec_id: write_spec(combiner.plan) for spec_id, combiner in self._combiners.items()}
        self._streams_with_idle = {plan.stream.name for plan in plans if idles_by_events(plan)}
        self._progress = {stream.name: StreamProgress() for stream in config.settings.streams}
        self._delays = dict.fromkeys(self._progress, no_delays())
        self._times = dict.fromkeys(self._progress, no_times())
        self._topics: set[str] = set()

    @property
    def plans(self) -> list[Plan]:
        """The outbox needs the updates of these sketches."""
        return [combiner.plan for combiner in self._combiners.values()]

    @property
    def is_full(self) -> bool:
        return sum(combiner.nbytes for combiner in self._combiners.values()) >= _FULL_BYTES

    def send(self, batch: StreamBatch, timing: Timing) -> None:
        if batch.is_continued and self.is_full:
            self.make_room()
        stream = batch.reader.stream
        self._topics.update(records.topic for records, _ in batch.decoded.events.records.by_topic())
        progress = self._progress[stream.name]
        present = batch.reader.clock.present
        if timing.delays is not None and not batch.postponed:
            self._delays[stream.name] = joined_delays(np.concatenate([self._delays[stream.name], timing.delays]))
        if timing.sampled_times is not None and not batch.postponed:
            self._times[stream.name] = sampled_times(
                *np.concatenate([self._times[stream.name], timing.sampled_times]).T
            )
        if batch.truncates:
            progress.truncates, progress.gaps = True, GapReport()
        if stream.needs_time and len(dated := timing.times_ms[~timing.ahead & (timing.times_ms != NO_TIME)]):
            earliest_ms, newest_ms = (
                int(dated.min()),
                present.confirmed_ms if present.follows_events else int(dated.max()),
            )
            progress.earliest_ms = min(earliest_ms, progress.earliest_ms or earliest_ms)
            if not batch.postponed:
                progress.provisional_ms = list(present.provisional_ms)
            if newest_ms != NO_TIME and not (batch.postponed and stream.name in self._streams_with_idle):
                progress.newest_ms = max(newest_ms, progress.newest_ms or newest_ms)
        for plan, keyed, skipped, _ in batch.updates:
            combiner = self._combiners[self._spec_ids[plan.name]]
            combiner.skipped.update(skipped)
            if batch.truncates:
                combiner.clear()
            combiner.add(keyed, timing, batch.reader.clock.kept_by_shards_ms)
            combiner.charge(batch.charges.get(plan.name, ()))

    def send_gaps(self, stream: str, report: GapReport) -> None:
        gaps = self._progress[stream].gaps
        gaps.opened += report.opened
        gaps.dated |= report.dated
        gaps.is_in_utc |= report.is_in_utc
        gaps.has_batches |= report.has_batches
        gaps.largest_record = max(gaps.largest_record, report.largest_record)
        for presence in report.fields:  # the same is reported again and again, and only its last place matters
            gaps.fields = [*(other for other in gaps.fields if other != presence), presence]
        self._topics.update(gap.topic for gap in report.opened)

    def take(self, wall_ms: int) -> list[tuple[int, bytes]]:
        """Empty the outbox into pairs of a shard and a message. If anything was sent, each shard gets at least one."""
        batches = {spec_id: combiner.by_shard() for spec_id, combiner in self._combiners.items()}
        charges = {
            spec_id: pack_by_shard(combiner.plan, combiner.charges, self._shards, _CHARGE_BYTES // len(self._combiners))
            for spec_id, combiner in self._combiners.items()
            if combiner.charges
        }
        ranges = {spec_id: one.weight_range for spec_id, one in self._combiners.items() if any(one.weight_range)}
        messages = []
        for shard in range(self._shards if self._topics else 0):
            own = [(id_, self._combiners[id_].plan, of[shard]) for id_, of in batches.items() if shard in of]
            payloads = list(_split_into_messages(own))
            for payload in payloads:
                progress = self._progress_for(first=payload is payloads[0], last=payload is payloads[-1])
                message = ShuffleMessage(wall_ms, sorted(self._topics), self._specs, progress, payload)
                message.weight_ranges = ranges
                if payload is payloads[-1]:
                    message.charges = {spec_id: by_shard[shard] for spec_id, by_shard in charges.items()}
                messages.append((shard, write_message(message)))
        self.clear()
        return messages

    def clear(self) -> None:
        self._topics.clear()
        self._progress = {name: StreamProgress() for name in self._progress}
        self._delays = dict.fromkeys(self._progress, no_delays())
        self._times = dict.fromkeys(self._progress, no_times())
        for combiner in self._combiners.values():
            combiner.clear()

    def skipped(self) -> dict[str, Counter[Skip]]:
        return {name: self._combiners[spec_id].skipped.copy() for name, spec_id in self._spec_ids.items()}

    def _progress_for(self, *, first: bool, last: bool) -> dict[str, StreamProgress]:
        """Return the streams' progress for one of a shard's messages.

        Where keys idle by events, the shard's clock must not run ahead of their updates, so only the last one moves it.
        """
        return {
            name: StreamProgress(
                earliest_ms=progress.earliest_ms,
                newest_ms=progress.newest_ms if last or name not in self._streams_with_idle else None,
                truncates=progress.truncates and first,
                provisional_ms=progress.provisional_ms if last else [],
                gaps=progress.gaps if first else GapReport(),
                delays=self._delays[name][-_MOST_DELAYS:].tolist() if first else [],
                times=self._times[name].tolist() if first else [],
            )
            for name, progress in self._progress.items()
        }


class ShuffleIngest(Ingest):
    """Sends its updates to an outbox, as an Engine sends them to its shard."""

    def __init__(
        self, config: Config, shards: int, on_rejects: OnRejects, registries: RegistryFactory = REAL_REGISTRY
    ) -> None:
        self.outbox = Outbox(config, shards)
        super().__init__(config.settings, self.outbox.plans, self.outbox, on_rejects, registries=registries)
        for reader in self.streams.values():
            reader.clock.is_of_router = True
            own = (plan for plan in self.plans if plan.stream.name == reader.stream.name)
            reader.decoder.allowance.copies = sum(plan.method.needs_text or bool(plan.sketch.by) for plan in own)

    def rewind(self) -> None:
        """Forget what is in the outbox, and what it did to the clocks, because it will be read again."""
        self.outbox.clear()
        for reader in self.streams.values():
            reader.clock.rewind()

    def note_progress(self, read: Mapping[str, ReadProgress]) -> None:
        """Note how far the router's share of each stream has been read."""
        for name, reader in self.streams.items():
            reader.clock.read = read.get(name, ReadProgress())

    def follow_shards(self, clocks: Mapping[str, ClockFace]) -> None:
        """Note what each stream's clock shows on a shard of this instance."""
        for name, reader in self.streams.items():
            reader.clock.follow_shard(clocks.get(name))

    def set_backlog(self, has_backlog: bool) -> None:
        """Say whether a backlog remains. While it does, an old event is no sign of a wrong date."""
        for reader in self.streams.values():
            reader.clock.present.has_backlog = has_backlog

    def counts(self) -> IngestCounts:
        self.report_fields()
        return IngestCounts(self.stream_views(), self.outbox.skipped())


def _split_into_messages(batches: list[tuple[str, Plan, UpdateBatch]]) -> Iterator[list[tuple[str, PackedBatch]]]:
    """Pack one shard's batches into runs that each fit a record."""
    payload: list[tuple[str, PackedBatch]] = []
    room_bytes = MESSAGE_BYTES
    for spec_id, plan, batch in batches:
        for piece in batch.pieces(MESSAGE_BYTES):
            if payload and piece.most_bytes > room_bytes:
                yield payload
                payload, room_bytes = [], MESSAGE_BYTES
            payload.append((spec_id, piece.pack(plan)))
            room_bytes -= piece.most_bytes
    yield payload
