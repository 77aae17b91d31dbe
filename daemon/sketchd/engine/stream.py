"""One stream's sketches, and a batch's way into them."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from sketchd.config.model import Stream
from sketchd.config.plan import Config
from sketchd.engine.budget import Budget
from sketchd.engine.keyed import KeyedSketch
from sketchd.engine.lifecycle import keyed_sketch
from sketchd.engine.reader import StreamReader
from sketchd.engine.routing import Routed, Skip, route
from sketchd.events.decoder import Decoded
from sketchd.events.records import Records
from sketchd.sketches.arrays import Bytes


@dataclass(frozen=True, slots=True)
class Prepared:
    """A batch as far as it can be worked on without a look at the sketches."""

    stream: str
    decoded: Decoded
    routes: list[tuple[KeyedSketch, Routed, Counter[Skip]]]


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
            sketch.bank.rewind()

    def prepare(self, records: Records) -> Prepared:
        decoded, routes = self.decoder.decode(records), []
        for sketch in self.sketches if self._rereading is None else self._rereading:
            skipped: Counter[Skip] = Counter()
            routes.append((sketch, route(sketch.plan, decoded.events, skipped), skipped))
        return Prepared(self.stream.name, decoded, routes)

    def apply(self, prepared: Prepared, wall_ms: int, budget: Budget) -> Bytes:
        """Returns each record's Reject, or 0. A second pass rejects none again."""
        decoded = prepared.decoded
        if self._rereading is not None:
            for sketch, routed, _ in prepared.routes:
                sketch.count_again(routed)
            return np.zeros_like(decoded.verdicts)
        timing = self.observe(decoded, wall_ms)
        for sketch, routed, skipped in prepared.routes:
            sketch.slide()
            sketch.skipped.update(skipped)
            if decoded.voided is not None:
                sketch.empty()
                routed = routed.take(np.flatnonzero(routed.rows >= decoded.voided))
            sketch.apply(routed, timing, budget.room(sketch))
            if self.clock.tells_idleness:
                sketch.drop_idle()
        budget.enforce()
        return decoded.verdicts
