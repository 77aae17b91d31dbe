"""The engine's state, apart from the engine."""

from dataclasses import dataclass, field
from typing import Any

from sketchd.columnar.arrays import State


@dataclass(frozen=True, slots=True)
class SavedSketch:
    definition: dict[str, Any]
    since_ms: int
    """When it began to count."""
    arrays: State


@dataclass(frozen=True, slots=True)
class SavedState:
    event_clocks_ms: dict[str, int] = field(default_factory=dict)
    """By stream."""
    sketches: dict[str, SavedSketch] = field(default_factory=dict)
