"""Keeps the sketches within `limits`."""

import logging
from collections.abc import Iterable, Sequence

from sketchd.config.model.settings import Limits
from sketchd.engine.keyed.sketch import KeyedSketch

# These are shares of limits.memory.
_RESERVED = 0.05
"""This share is divided among the sketches, so that one whose keys explode does not shut the others out."""
_SHED_ABOVE, _SHED_TO = 0.5, 0.45

log = logging.getLogger(__name__)


class KeyLimiter:
    """Shares out the limits among a shard's sketches, for the length of one batch."""

    def __init__(self, limits: Limits, sketches: Sequence[KeyedSketch], held_bytes: int = 0) -> None:
        self._held_bytes = held_bytes
        self._sketches = sketches
        self._limits = limits
        self._costs: dict[KeyedSketch, tuple[int, int]] = {}  # bytes and series
        self._last_served: KeyedSketch | None = None

    def room(self, sketch: KeyedSketch) -> dict[str, int]:
        """Return how many more keys each limit allows this sketch. Ask for each in its turn, then call `enforce`."""
        for outdated in [self._last_served] if self._last_served else self._sketches:
            self._costs[outdated] = outdated.cost_bytes, outdated.series
        self._last_served = sketch
        used_bytes, series = map(sum, zip(*self._costs.values(), strict=True))
        reserved = self._reserved_bytes - self._costs[sketch][0]
        free = max(self._limits.sketch_bytes - used_bytes - self._held_bytes, reserved)
        spec = sketch.spec
        room = {"max_keys": spec.sketch.max_keys - sketch.keys.regular, "memory": int(free // spec.new_key_bytes)}
        lacking_series = spec.series_of(spec.sketch.max_keys) - self._costs[sketch][1]
        if lacking_series > max(self._limits.series - series, 0):
            room["series"] = (self._limits.series - series) // spec.series_per_key
        return room

    def enforce(self) -> None:
        """Merge keys of the largest sketch into its overflow key, for as long as the shard takes too much memory.

        Otherwise the process would be killed for lack of memory, and again after every restart. Small sketches keep
        their keys.
        """
        while (used := self._used_bytes) > _SHED_ABOVE * self._limits.memory_bytes:
            able = (s for s in self._sketches if _can_shed(s) and s.cost_bytes > 2 * self._reserved_bytes)
            largest = max(able, key=lambda sketch: sketch.cost_bytes, default=None)
            if largest is None:
                return
            largest.shed((used - _SHED_TO * self._limits.memory_bytes) / largest.cost_bytes)

    @property
    def _reserved_bytes(self) -> float:
        return _RESERVED * self._limits.memory_bytes / len(self._sketches)

    @property
    def _used_bytes(self) -> int:
        return self._held_bytes + sum(sketch.cost_bytes for sketch in self._sketches)


def cap_exports(limits: Limits, sketches: Iterable[KeyedSketch]) -> None:
    """Let a sketch export only its largest keys, if an edit has left it with too many for `limits.series`.

    It still holds them all, so that undoing the edit loses nothing. The sketches with fewer series are served first.
    """
    left = limits.series
    for sketch in sorted(sketches, key=lambda one: one.spec.series_of(one.keys.regular)):
        spec, held, cap = sketch.spec, sketch.keys.regular, None
        if spec.series_of(held) > left:
            fitting = max(min(left // spec.series_per_key - 1, spec.sketch.max_keys), 1)
            cap = fitting if spec.series_of(fitting) < spec.series_of(held) else None
        if cap and not sketch.exported.cap:
            fault = f"its {held:,} keys would pass limits.series, so Prometheus gets only the largest {cap:,}"
            log.warning('sketch %s: %s. Choose keys with "export", or raise the limit.', spec.name, fault)
        sketch.exported.cap = cap
        left -= sketch.series


def _can_shed(sketch: KeyedSketch) -> bool:
    return sketch.spec.method.merges and sketch.keys.regular > 0
