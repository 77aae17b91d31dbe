"""Lets a sketch go on with a history that its own state does not know: after a lost snapshot, or another window.

With a write, the file stores a *handover*: the bookmark, and which events the history has. A sketch that starts empty
reads the topics again. It takes the newest handover, and records only the events that are not covered by it.
"""

import msgspec

from sketchd.config.model.retention import MINUTE_MS
from sketchd.engine.gaps.gaps import FOREVER
from sketchd.engine.recording.bookmark import Bookmark
from sketchd.engine.recording.coverage import Coverage, TopicRead
from sketchd.engine.recording.recorder import Recorder, period_of
from sketchd.snapshots.snapshot import Positions


class Handover(msgspec.Struct, frozen=True, kw_only=True):
    """This is a stored format."""

    fingerprint: str
    """This is of the sketch's whole definition, with its window."""
    reading: str
    """This is the stream's. Under another, records that were rejected may have events."""
    topics: tuple[str, ...]
    bookmark: Bookmark
    coverage: Coverage

    @classmethod
    def of(cls, recorder: Recorder, bookmark: Bookmark, before: int, reading: str, positions: Positions) -> "Handover":
        """Describe a history once its panes before one are written. Those that stay must start after all of these."""
        clock_ms, stream = recorder.clock.time_ms, recorder.plan.stream
        before_ms = max(bookmark.written_until_ms + 1, min(clock_ms - clock_ms % MINUTE_MS, period_of(before)[0]))
        holes = [  # a gap that is still open is found anew
            msgspec.structs.replace(hole, until_ms=before_ms - 1) if hole.until_ms == FOREVER else hole
            for hole in recorder.lasting_holes()
        ]
        by_name = {f"handed over {number}": hole for number, hole in enumerate(holes) if hole.from_ms <= hole.until_ms}
        topics = {topic: TopicRead(own.id, own.offsets) for topic, own in positions.items() if stream.reads(topic)}
        return cls(
            fingerprint=recorder.plan.fingerprint,
            reading=reading,
            topics=stream.topics,
            bookmark=msgspec.structs.replace(bookmark, holes=by_name),
            coverage=Coverage(before_ms, topics, whole_before_ms=min(before_ms, clock_ms)),
        )

    def suits(self, recorder: Recorder, reading: str) -> bool:
        """Return whether a recorder whose panes have the same definition is to go on from here.

        One that has a history of its own does so only if it was set aside, while another window went on with that.
        """
        own, theirs = recorder.bookmark, self.bookmark
        if reading != self.reading or not set(self.topics) <= set(recorder.plan.stream.topics):
            return False
        if not own.series:
            return not own.holes  # otherwise `retain` is new on a sketch that goes on, and reads nothing again
        is_later = theirs.runs[-1][0] not in dict(own.runs) and own.written_until_ms < self.coverage.before_ms
        return own.series == theirs.series and is_later and self.fingerprint != recorder.plan.fingerprint
