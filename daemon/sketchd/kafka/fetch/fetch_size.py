"""Chooses how many bytes to ask the brokers for, by what their answers are decompressed to.

librdkafka decompresses a whole answer at once, whatever room its queue has, and zstd can shrink a record 30,000-fold.
It cannot change the size of its fetches, so each change takes a new consumer.
"""

import re
from collections.abc import Callable, Mapping

from sketchd.kafka.client.properties import FETCH_BYTES, has_fetch_size
from sketchd.kafka.fetch.size_note import SizeNote

LEAST_BYTES = 4 << 10
"""The first fetches have this size. A broker sends one batch of records even if that is larger."""
_UNPACKED_BYTES = 96 << 20  # an answer should take about this much memory
_MESSAGE_BYTES = 300  # librdkafka keeps this much beside each record
_LEAST_EVIDENCE_BYTES = 1 << 20
_COUNTERS = re.compile(r'"rx_bytes":\s*(\d+).*"rxmsgs":\s*(\d+),\s*"rxmsg_bytes":\s*(\d+)', re.DOTALL)
_TOTALS_LENGTH = 1000  # the statistics end with the totals


class FetchSize:
    """Follows the statistics of one consumer after the other. A size that the user has configured stays."""

    def __init__(self, configured: Mapping[str, str], note: SizeNote) -> None:
        self.size_bytes = LEAST_BYTES
        self._note = note
        self._most_bytes = note.most_bytes
        self._is_adaptive = not has_fetch_size(configured)
        self._fitting_bytes: int | None = None
        self._totals = 0, 0

    def for_new_consumer(self) -> dict[str, str]:
        """Return the properties that set the size, and count from 0 again."""
        self._totals = 0, 0
        if not self._is_adaptive:
            return {}
        self._note.note(self.size_bytes)
        return {
            "fetch.max.bytes": str(self.size_bytes),
            "message.max.bytes": str(min(self.size_bytes, 1_000_000)),  # librdkafka wants it no larger than a fetch
            "statistics.interval.ms": "250" if self.size_bytes == LEAST_BYTES else "1000",
        }

    def note_statistics(self, text: str) -> None:
        """Take in the JSON that librdkafka has reported."""
        if not (self._is_adaptive and (found := _COUNTERS.search(text[-_TOTALS_LENGTH:]))):
            return
        received_bytes, messages, message_bytes = map(int, found.groups())
        totals = received_bytes, message_bytes + _MESSAGE_BYTES * messages
        packed_bytes, unpacked_bytes = (now - before for now, before in zip(totals, self._totals, strict=True))
        if unpacked_bytes >= _LEAST_EVIDENCE_BYTES and packed_bytes > 0:
            self._fitting_bytes = min(
                max(_UNPACKED_BYTES * packed_bytes // unpacked_bytes, LEAST_BYTES), self._most_bytes
            )
        if unpacked_bytes >= _LEAST_EVIDENCE_BYTES or not unpacked_bytes:  # empty answers say nothing of the records
            self._totals = totals

    @property
    def can_shrink(self) -> bool:
        return self.size_bytes > LEAST_BYTES

    def start_over(self) -> None:
        """Go back to the least size, because an answer has outgrown the process's memory."""
        self.size_bytes, self._fitting_bytes = LEAST_BYTES, None

    def note_caught_up(self) -> None:
        self._most_bytes = FETCH_BYTES

    def adapt(self, *, has_backlog: Callable[[], bool]) -> bool:
        """Change the size if it is far from fitting, and return whether a new consumer is needed for that.

        It grows only for a backlog, because small fetches do no harm otherwise.
        """
        fitting_bytes, self._fitting_bytes = self._fitting_bytes, None
        if fitting_bytes is None:
            return False
        if 2 * fitting_bytes < self.size_bytes or (fitting_bytes >= 4 * self.size_bytes and has_backlog()):
            self.size_bytes = fitting_bytes
            return True
        return False
