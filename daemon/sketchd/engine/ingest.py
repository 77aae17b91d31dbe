"""Turns records into each sketch's updates, and hands them to a transport. One process and a router both do this."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from sketchd.columnar.arrays import Bytes
from sketchd.config.compile.plan import Plan
from sketchd.config.model.settings import Settings
from sketchd.config.model.stream import Stream
from sketchd.engine.gaps.charges import Charges
from sketchd.engine.gaps.gaps import GapReport, OffsetGap
from sketchd.engine.portions import PortionSize
from sketchd.engine.stream_reader import StreamReader
from sketchd.engine.time.timing import Timing
from sketchd.engine.updates.extract import Extracted, Skip, extract_updates
from sketchd.engine.updates.skip_hints import SkipCause, SkipLog
from sketchd.engine.view import StreamView
from sketchd.events.allowance import BatchTooLargeError
from sketchd.events.batch import Events
from sketchd.events.changes.changes import Action
from sketchd.events.decoder import Decoded
from sketchd.events.records import Records
from sketchd.events.registry.requests import REAL_REGISTRY, RegistryFactory

OnRejects = Callable[[Stream, Records, Bytes], None]
"""This is told of each topic's batch that has unreadable records, with every record's Reject, or 0."""


@dataclass(frozen=True, slots=True)
class StreamBatch:
    """Holds one stream's batch, worked on as far as that is possible without its clock or its sketches."""

    reader: StreamReader
    decoded: Decoded
    updates: list[Extracted]
    """If the batch truncates the stream, these are only the updates that come after that."""
    skip_causes: list[SkipCause]
    """A stream with `table` has no updates yet, and adds its causes when the batch is applied."""
    gaps_before: int
    """The source had reported so many gaps when the batch was prepared. All later ones stand behind it in line."""
    charges: dict[str, list[Charges]] = field(default_factory=dict)
    """This has the unreadable events by the name of the sketch, once the clock has moved past the batch."""
    postponed: Sequence[Plan] = ()
    """These sketches are not among `updates`. A record that outgrows a portion is applied to one sketch at a time."""
    is_continued: bool = False
    """This is true if the batch has been applied to other sketches already."""

    @property
    def truncates(self) -> bool:
        return self.decoded.truncated_at is not None

    @property
    def may_close_gaps(self) -> bool:
        changes = self.decoded.changes
        return self.truncates if changes is None else bool((changes.actions == Action.TRUNCATE).any())


@dataclass(slots=True)
class Portion:
    """Holds records that are applied together, so that no snapshot falls between their streams."""

    count: int = 0
    """It covers so many batches of records. That is none if they were too large, and must be cut anew."""
    batches: list[StreamBatch] = field(default_factory=list)
    deferred: list[tuple[StreamReader, Records]] = field(default_factory=list)
    """These found no room beside `batches`. They are decoded as they are applied, so nothing else may be meanwhile."""
    share: float = 0.0
    """It takes this share of what one portion may. One large record can take more than all of that."""

    @property
    def leaves_room(self) -> bool:
        """This is true if the next portion may be decoded while this one is applied."""
        return not self.deferred and self.share <= 1


class Transport(Protocol):
    """Takes updates to the shards that hold their keys."""

    def send(self, batch: StreamBatch, timing: Timing) -> None:
        """Take a batch's updates. The stream's clock has moved past the batch already."""

    def send_gaps(self, stream: str, report: GapReport) -> None:
        """Tell all sketches of a stream of events that they lack. A gap may be sent more than once."""


class Ingest:
    """Decodes the records of all streams. One thread owns it, but another may `prepare` a batch beside `apply`."""

    def __init__(
        self,
        settings: Settings,
        plans: Iterable[Plan],
        transport: Transport,
        on_rejects: OnRejects,
        *,
        replay: bool = False,
        is_backfill: bool = False,
        registries: RegistryFactory = REAL_REGISTRY,
    ) -> None:
        """It extracts updates for `plans`, and in a replay puts every stream on the event clock."""
        self.streams = {
            stream.name: StreamReader(settings, stream, replay=replay, is_backfill=is_backfill, registries=registries)
            for stream in settings.streams
        }
        self.plans = list(plans)
        self.skipped_records = settings.skip_records
        self.portion_size = PortionSize()
        self._transport = transport
        self._on_rejects = on_rejects
        self._log_skips = SkipLog()

    def is_ready(self, records: Records, wait_s: float) -> bool:
        """Return whether every stream has the schemas for these records. If not, they are being fetched."""
        readers = (reader for reader in self.streams.values() if reader.stream.reads(records.topic))
        return all(reader.decoder.is_ready(records, wait_s) for reader in readers)

    def prepare(self, *polled: Records, into: str | None = None) -> list[StreamBatch]:
        """Decode records for every stream that reads their topics, or else for the stream named, all at once."""
        return [self._prepare(reader, records) for reader, records in self._batches_to_decode(polled, into)]

    def prepare_portion(self, polled: Sequence[Records], size: PortionSize, into: str | None = None) -> Portion:
        """Decode records that `size` has cut, as far as they fit into memory, and tell it what they have grown to."""
        portion = Portion(len(polled), deferred=self._batches_to_decode(polled, into))
        while portion.deferred and portion.share < 1:
            reader, records = portion.deferred[0]
            try:
                portion.batches.append(self._prepare(reader, records, may_refuse=True))
            except BatchTooLargeError:
                portion.share += max(reader.decoder.allowance.share, 2)
            else:
                portion.share += reader.decoder.allowance.share
                del portion.deferred[0]
        size.learn(polled, portion.share)
        return Portion() if portion.deferred and not portion.batches else portion

    def batches_of(self, portion: Portion) -> Iterator[list[StreamBatch]]:
        """Yield all batches of a portion. Each list must be applied at once, because it is then emptied."""
        yield portion.batches
        portion.batches.clear()
        for reader, joined in portion.deferred:
            for records, _ in joined.by_topic():
                yield from self.in_portions(records, PortionSize(), reader.stream.name)

    def in_portions(self, records: Records, size: PortionSize, into: str | None) -> Iterator[list[StreamBatch]]:
        """Decode any number of records within a bounded amount of memory, and yield them as `batches_of` does."""
        waiting = [records]
        while waiting:
            taken, rest = size.cut(waiting)
            portion = self.prepare_portion(taken, size, into)
            if portion.count:
                waiting = rest
                yield from self.batches_of(portion)

    def apply(self, batches: list[StreamBatch], wall_ms: int) -> None:
        """Count the prepared batches, move their streams' clocks, and send their updates."""
        for batch in batches:
            reader = batch.reader
            timing = reader.observe(batch.decoded, wall_ms)
            for part in parts_of(batch):
                timing = replace(timing, shared={}) if part.is_continued else timing
                part.charges.update(
                    reader.accountant.charges(part.decoded, timing, part.updates, is_continued=part.is_continued)
                )
                self._transport.send(part, timing)
                reader.unknown_rates.observe(extracted.keyed.updates for extracted in part.updates)
            if batch.may_close_gaps:
                self._send_gaps(reader, reader.gaps.following(batch.decoded.events.records, batch.gaps_before))
            self._send_gaps(reader, reader.find_gaps(batch.decoded, timing, wall_ms))
            self._log_skips(batch.skip_causes)
            if (reject_codes := batch.decoded.reject_codes).any():
                for records, at in batch.decoded.events.records.by_topic():
                    if reject_codes[at].any():
                        self._on_rejects(reader.stream, records, reject_codes[at])

    def note_gaps(self, gaps: Sequence[OffsetGap], wall_ms: int) -> None:
        """Tell the sketches of the records that the source has passed over.

        They learn of those at once, so that no snapshot can have the later offsets without the gap. But a gap keeps its
        place in line with the batches: after a truncate that stands before it, it is sent again.
        """
        for reader in self.streams.values():
            self._send_gaps(reader, reader.gaps.open(gaps, wall_ms))

    def report_fields(self) -> None:
        """Tell the sketches which fields the events have, and log what looks like a mistake. Do so at each refresh."""
        for reader in self.streams.values():
            self._send_gaps(reader, GapReport(fields=reader.advise()))

    def stream_views(self) -> tuple[StreamView, ...]:
        return tuple(reader.view() for reader in self.streams.values())

    def _send_gaps(self, reader: StreamReader, report: GapReport) -> None:
        if report:
            self._transport.send_gaps(reader.stream.name, report)

    def _batches_to_decode(self, polled: Sequence[Records], into: str | None) -> list[tuple[StreamReader, Records]]:
        if into:
            return [(self.streams[into], records) for records in polled]
        return [
            (reader, batch)
            for reader in self.streams.values()
            for batch in reader.decoder.batches([records for records in polled if reader.stream.reads(records.topic)])
        ]

    def _prepare(self, reader: StreamReader, records: Records, *, may_refuse: bool = False) -> StreamBatch:
        decoded = reader.decoder.decode(records, may_refuse=may_refuse)
        plans = [plan for plan in self.plans if plan.stream.name == reader.stream.name and not plan.stream.table]
        is_too_large = may_refuse and reader.decoder.allowance.share > 1 and decoded.truncated_at is None
        at_once = 1 if is_too_large else len(plans)
        causes: list[SkipCause] = []
        updates = [_extract(plan, reader, decoded, causes) for plan in plans[:at_once]]
        return StreamBatch(reader, decoded, updates, causes, reader.gaps.reported, postponed=plans[at_once:])


def parts_of(batch: StreamBatch) -> Iterator[StreamBatch]:
    """Yield a batch, and then one more for each sketch that it has postponed."""
    yield batch
    while batch.postponed:
        batch.decoded.events.forget_keys()
        updates = [_extract(batch.postponed[0], batch.reader, batch.decoded, batch.skip_causes)]
        batch = replace(batch, updates=updates, charges={}, postponed=batch.postponed[1:], is_continued=True)
        yield batch


def extract(plan: Plan, events: Events, causes: list[SkipCause]) -> Extracted:
    """Extract a sketch's updates, and add to `causes` why it skips any events."""
    by_field: Counter[tuple[Skip, str | None]] = Counter()
    keyed, unusable = extract_updates(plan, events, by_field)
    skipped: Counter[Skip] = Counter()
    for (reason, name), count in by_field.items():
        skipped[reason] += count
        causes.append(SkipCause(plan, reason, name))
    return Extracted(plan, keyed, skipped, unusable)


def _extract(plan: Plan, reader: StreamReader, decoded: Decoded, causes: list[SkipCause]) -> Extracted:
    extracted = extract(plan, decoded.events, causes)
    if decoded.truncated_at is not None:
        extracted = extracted.of_events(np.arange(len(decoded.events)) >= decoded.truncated_at)
    return reader.traces.allow_for(extracted, decoded.events)
