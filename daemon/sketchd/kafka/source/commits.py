"""Commits the offsets of one process's snapshots, for the tools that watch the group's lag.

The group's commits are read before each commit. Those of an application are never overwritten, and those of an earlier
run tell a process with an empty folder what it lacks.
"""

import contextlib
import logging
import math
import socket
import uuid
import zlib
from collections.abc import Mapping
from concurrent.futures import Future
from dataclasses import dataclass, field

from confluent_kafka import Consumer, KafkaError, KafkaException

from sketchd.config.model.settings import Settings
from sketchd.engine.gaps.gaps import Cause
from sketchd.kafka.client.commit_marks import Commit, CommitMark, read_commits
from sketchd.kafka.client.errors import SILENT, FaultLog, explain
from sketchd.kafka.client.factory import ClientFactory
from sketchd.kafka.client.properties import DEFAULT_GROUP, consumer_properties
from sketchd.kafka.client.timeouts import REQUEST_S
from sketchd.kafka.client.watermarks import Partition
from sketchd.kafka.source.offsets import OffsetTracker
from sketchd.snapshots.snapshot import Positions

EVERY_S = 10.0
"""Commits are repeated this often, which shows that the process is running, and keeps them from expiring."""
SILENT_AFTER_S = 3 * EVERY_S
_RETRY_S = 2.0
_MOST_SKETCHES = 16
_MOST_FOLDER_CHARACTERS = 200

log = logging.getLogger(__name__)


@dataclass
class Run:
    """Has what one process knows of itself and of earlier runs. It outlasts the sources that reloads replace."""

    id: str = field(default_factory=lambda: uuid.uuid4().hex[:12])
    unmarked: Positions = field(default_factory=dict)
    """A release up to 0.2.0 has committed these positions, without a mark."""
    has_compared: bool = False
    """This is true once it is known whether the state lacks records that an earlier run had counted."""


class GroupCommits:
    """Talks to the group in the background, on a client of its own. No failure holds reading up."""

    def __init__(
        self, settings: Settings, tracker: OffsetTracker, run: Run, factory: ClientFactory, faults: FaultLog
    ) -> None:
        self._properties = {**consumer_properties(settings.kafka), "logger": SILENT, "error_cb": lambda error: None}
        self._group = str(self._properties["group.id"])
        self._tracker = tracker
        self._run = run
        self._factory = factory
        self._clock = factory.clock
        self._faults = faults
        self._folder = f"{socket.gethostname()}:{settings.snapshots.path.absolute()}"[:_MOST_FOLDER_CHARACTERS]
        names = (sketch.name for stream in settings.streams for sketch in stream.sketches)
        self._sketches = frozenset(sorted(f"{zlib.crc32(name.encode()):08x}" for name in names)[:_MOST_SKETCHES])
        self._client: Consumer | None = None
        self._offsets: Mapping[Partition, int] = {}
        self._exchange: Future[dict[Partition, Commit]] | None = None
        self._due_s = math.inf
        self._has_failed = False
        self._watched: tuple[float, dict[Partition, CommitMark]] | None = None
        """This says when the marks of other runs with more history were first seen, and what they were then."""

    def commit(self, offsets: Mapping[Partition, int]) -> None:
        """Begin to commit the offsets of a snapshot that has been stored."""
        if offsets:
            self._offsets, self._due_s = offsets, -math.inf
            self.step()

    def step(self) -> None:
        """Take in the group's answer, and begin the next exchange if that is due. This may note gaps in the tracker."""
        if self._exchange is not None and self._exchange.done():
            exchange, self._exchange = self._exchange, None
            self._take(exchange)
        if self._exchange is None and self._clock.monotonic_s() >= self._due_s:
            self._due_s = self._clock.monotonic_s() + EVERY_S
            self._exchange = self._factory.threads.start("commit", self._read_and_commit)

    def close(self) -> None:
        """Commit once more, and close the client. With a broker down, that takes long."""
        if self._exchange is not None:
            self._factory.threads.wait([self._exchange], 2 * REQUEST_S)
            if not self._exchange.done():
                return
        with contextlib.suppress(KafkaException):
            if self._offsets:
                self._read_and_commit(has_stopped=True)
        if self._client is not None:
            self._client.close()

    def _read_and_commit(self, *, has_stopped: bool = False) -> dict[Partition, Commit]:
        """Commit unless that would overwrite what must stay, and return what was there. Raises KafkaException."""
        offsets = self._offsets
        self._client = self._client or self._factory.consumer(self._properties)
        self._client.poll(0)
        found = read_commits(self._client, offsets)
        if self._are_foreign(found) or self._with_more_history(found):
            return found
        marked = [self._mark(p, offset, found.get(p), has_stopped=has_stopped).on(p) for p, offset in offsets.items()]
        for committed in self._client.commit(offsets=marked, asynchronous=False):
            if committed.error is not None:
                raise KafkaException(committed.error)
        return found

    def _mark(self, partition: Partition, offset: int, before: Commit | None, *, has_stopped: bool) -> CommitMark:
        earlier = before.mark if before and before.mark and before.mark.sketches & self._sketches else None
        return CommitMark(
            by="sketchd",
            offset=offset,
            run=self._run.id,
            folder=self._folder,
            sketches=self._sketches,
            first_offset=self._tracker.first_offsets.get(partition, earlier.first_offset if earlier else 0),
            at_ms=self._clock.wall_ms(),
            has_stopped=has_stopped,
        )

    def _are_foreign(self, found: Mapping[Partition, Commit]) -> bool:
        if self._group == DEFAULT_GROUP:  # no application has this name, and older releases left no mark
            return False
        ours = OffsetTracker(self._run.unmarked)
        return any(commit.mark is None and commit.offset != ours.offset(p) for p, commit in found.items())

    def _of_other_runs(self, found: Mapping[Partition, Commit]) -> dict[Partition, CommitMark]:
        """Return the marks that other runs of this config have left, if this one has begun empty."""
        if self._run.has_compared or not self._tracker.began_empty:
            return {}
        marks = {partition: commit.mark for partition, commit in found.items() if commit.mark}
        return {p: mark for p, mark in marks.items() if mark.run != self._run.id and mark.sketches & self._sketches}

    def _with_more_history(self, found: Mapping[Partition, Commit]) -> dict[Partition, CommitMark]:
        """Return the marks of other runs that have counted records from before this one began."""
        return {
            partition: mark
            for partition, mark in self._of_other_runs(found).items()
            if mark.first_offset < min(mark.offset, self._tracker.first_offsets.get(partition, 0))
        }

    def _take(self, exchange: Future[dict[Partition, Commit]]) -> None:
        try:
            found = exchange.result()
        except KafkaException as error:
            self._note_failure(error.args[0])
            return
        self._has_failed = False
        if self._are_foreign(found):
            self._faults.warning(
                "group %s has offsets that sketchd did not commit. It leaves them alone, so lag tools do not see "
                'sketchd. Give it a "group.id" of its own',
                self._group,
            )
        else:
            self._run.unmarked = {}
        self._compare(found)

    def _note_failure(self, error: KafkaError) -> None:
        if error.code() == KafkaError.GROUP_AUTHORIZATION_FAILED:
            self._faults.warning("%s", explain(error))
        elif self._has_failed:
            self._faults.warning("could not commit offsets to the group, which affects only lag tools: %s", error.str())
        else:  # a group's coordinator may take a moment to load
            self._due_s = min(self._due_s, self._clock.monotonic_s() + _RETRY_S)
        self._has_failed = True

    def _compare(self, found: Mapping[Partition, Commit]) -> None:
        """Report another run of this config. If it has ended, this one stands in its place, and lacks its history."""
        now_s, longer = self._clock.monotonic_s(), self._with_more_history(found)
        if self._watched is None and (others := self._of_other_runs(found)):
            log.warning(
                "this start is from an empty folder, but group %s has commits of these sketches from %s. Unless that "
                'is a replica or its state was given up, stop, and set "snapshots.path" to that folder',
                self._group,
                next(iter(others.values())).folder,
            )
        since_s, first_seen = self._watched = self._watched or (now_s, longer)
        has_ended = all(mark.has_stopped for mark in longer.values())
        if longer and not has_ended and longer == first_seen and now_s < since_s + SILENT_AFTER_S:
            return
        if has_ended or longer == first_seen:  # a replica would have committed again
            self._note_lost(longer)
        if longer:
            self._due_s = -math.inf
        self._run.has_compared = True

    def _note_lost(self, longer: Mapping[Partition, CommitMark]) -> None:
        for partition, mark in longer.items():
            first = self._tracker.first_offsets[partition]
            self._tracker.note_gap(Cause.LOST, partition, first, first - mark.first_offset)
            self._tracker.jumps += 1
        for topic in sorted({partition.topic for partition in longer}):
            log.error("the earlier run had counted records of topic %s that this one lacks; answers are marked", topic)
