"""Finds the records that a sketch has missed because its stream's `topics` were edited."""

from collections.abc import Sequence

import msgspec

from sketchd.config.model.stream import Stream
from sketchd.engine.gaps.gaps import Gap, Unread


class TopicsRead(msgspec.Struct):
    """Says which topics a sketch has been reading. Another stream may have read the others meanwhile."""

    topics: tuple[str, ...]
    """This is the stream's option as it was."""
    left_at: dict[str, Unread] = {}
    """The `ends` of these are where the sketch stopped in topics that were taken out of the option."""

    def follow_edit(self, stream: Stream, read: Sequence[Gap]) -> list[Gap]:
        """Go over to the stream's present topics, and return what the sketch lacks of those that are new to it.

        `read` describes all that has been read of each topic, by any stream.
        """
        before, missed = stream.model_copy(update={"topics": self.topics}), []
        for gap in read:
            assert gap.history is not None
            if before.reads(gap.topic) and not stream.reads(gap.topic):
                self.left_at[gap.topic] = gap.history
            elif stream.reads(gap.topic) and not before.reads(gap.topic):
                left = self.left_at.pop(gap.topic, None)
                counted = left.ends if left and left.epoch == gap.history.epoch else {}
                if counted != gap.history.ends:
                    # Where the offsets have begun to repeat, a backfill could count a record twice.
                    history = None if left and not counted else Unread(gap.history.epoch, gap.history.ends, counted)
                    missed.append(msgspec.structs.replace(gap, history=history, is_foreign=True))
        self.topics = stream.topics
        return missed
