"""Reads the topics as they are now, from start to end."""

import contextlib
import time
from collections.abc import Callable, Iterator

from sketchd.config.model.settings import Settings
from sketchd.engine.gaps.gaps import OffsetGap
from sketchd.events.records import Records
from sketchd.kafka.client.errors import SourceError
from sketchd.kafka.client.metadata import TopicMetadata
from sketchd.kafka.fetch.fetched import records_before
from sketchd.kafka.fetch.messages import Needs
from sketchd.kafka.source.offsets import OffsetTracker
from sketchd.kafka.source.skipping import without_skipped
from sketchd.kafka.source.source import KafkaSource

_CONNECT_TIMEOUT_S = 15.0
_STALL_TIMEOUT_S = 60.0


def present_end(settings: Settings) -> TopicMetadata:
    """Return a goal for `read_backlog`, so that several passes give the same records. Raises SourceError."""
    with contextlib.closing(_from_the_start(settings)) as source:
        return _first_metadata(source)


def read_backlog(
    settings: Settings,
    report: Callable[[int, int], None],
    goal: TopicMetadata | None = None,
    on_gaps: Callable[[list[OffsetGap]], None] = lambda gaps: None,
) -> Iterator[Records]:
    """Yield all records, and commit nothing. `report` is told how many offsets are done, and of how many.

    `on_gaps` is told of the records that Kafka no longer has, and of those in `skip_records`. Raises SourceError.
    """
    with contextlib.closing(_from_the_start(settings)) as source:
        present = _first_metadata(source)
        goal = goal or present
        on_gaps(source.tracker.take_gaps())
        ends = {partition: end for partition, (_, end) in goal.watermarks.items()}
        total = sum(end - start for start, end in goal.watermarks.values())
        deadline_s = time.monotonic() + _STALL_TIMEOUT_S
        while not source.tracker.has_reached(goal):
            polled = [records_before(ends, records) for records in source.poll(0.1)]
            polled = without_skipped(polled, settings.skip_records, source.tracker)
            on_gaps(source.tracker.take_gaps())
            for records in polled:
                yield records
                deadline_s = time.monotonic() + _STALL_TIMEOUT_S
            if time.monotonic() > deadline_s:
                raise SourceError(f"Kafka has sent nothing for {_STALL_TIMEOUT_S:.0f} s, and the topics are not read")
            report(total - sum(source.tracker.lag(partition, end) for partition, end in ends.items()), total)


def _from_the_start(settings: Settings) -> KafkaSource:
    streams = [stream.model_copy(update={"start": "earliest"}) for stream in settings.streams]
    everything = Needs(messages=True, timestamps=True, headers=True)  # `init` tries other formats on the same records
    return KafkaSource(settings.kafka, streams, OffsetTracker({}), needs=everything)


def _first_metadata(source: KafkaSource) -> TopicMetadata:
    deadline_s = time.monotonic() + _CONNECT_TIMEOUT_S
    while True:
        source.connect(_CONNECT_TIMEOUT_S)
        metadata = source.metadata
        if metadata is not None and not metadata.problems:
            return metadata
        if time.monotonic() > deadline_s or (metadata is not None and metadata.absent):
            raise SourceError("; ".join(metadata.problems) if metadata else "Kafka does not answer")
        time.sleep(0.1)
