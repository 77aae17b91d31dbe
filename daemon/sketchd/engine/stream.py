"""One stream's sketches, and a batch's way into them."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from sketchd.columnar.arrays import Bytes
from sketchd.config.model import Stream
from sketchd.config.plan import Config
from sketchd.engine.extract import KeyedUpdates, Skip, extract_updates
from sketchd.engine.keyed import KeyedSketch
from sketchd.engine.lifecycle import keyed_sketch
from sketchd.engine.limits import KeyLimiter
from sketchd.engine.stream_reader import StreamReader
from sketchd.events.decoder import Decoded
from sketchd.events.records import Records


@dataclass(frozen=True, slots=True)
class Prepared:
    """A batch as far as it can be worked on without a look at the sketches."""

    stream: str
    decoded: Decoded
    routes: list[tuple[KeyedSketch, KeyedUpdates, Counter[Skip]]]


class StreamEngine(StreamReader):
    def __init__(self, config: Config, stream: Stream, wall_ms: int, *, replay: bool) -> None:
        super().__init__(config.settings, stream, replay=replay)
        self.sketches = [keyed_sketch(plan, self.clock, wall_ms, replay=replay) for plan in config.plans_of(stream)]
        for sketch in self.sketches:
            sketch.joined_late &= not replay  # which starts at the earliest event, whatever `start` says
        self._rereading: list[KeyedSketch] | None = None

    def rewind(self) -> None:
        """From now on, records count only in the sketches that read them twice."""
        self._rereading = [sketch for sketch in self.sketches if sketch.plan.method.passes > 1]
        for sketch in self._rereading:
            sketch.array.rewind()

    def prepare(self, records: Records) -> Prepared:
        decoded, routes = self.decoder.decode(records), []
        for sketch in self.sketches if self._rereading is None else self._rereading:
            skipped: Counter[Skip] = Counter()
            routes.append((sketch, extract_updates(sketch.plan, decoded.events, skipped), skipped))
        return Prepared(self.stream.name, decoded, routes)

    def apply(self, prepared: Prepared, wall_ms: int, budget: KeyLimiter) -> Bytes:
        """Returns each record's Reject, or 0. A second pass rejects none again."""
        decoded = prepared.decoded
        if self._rereading is not None:
            for sketch, keyed, _ in prepared.routes:
                sketch.count_again(keyed)
            return np.zeros_like(decoded.reject_codes)
        timing = self.observe(decoded, wall_ms)
        for sketch, keyed, skipped in prepared.routes:
            sketch.slide()
            sketch.skipped.update(skipped)
            if decoded.truncated_at is not None:
                sketch.empty()
                keyed = keyed.take(np.flatnonzero(keyed.rows >= decoded.truncated_at))
            sketch.apply(keyed, timing, budget.room(sketch))
            if self.clock.tells_idleness:
                sketch.drop_idle()
        budget.enforce()
        return decoded.reject_codes
