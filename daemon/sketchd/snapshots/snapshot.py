"""Reads and writes a snapshot, which has the sketches and the offsets of the first records that are not in them."""

from dataclasses import dataclass, field
from typing import Annotated, Any, BinaryIO

import msgspec

import sketchd.columnar.archive as archive
from sketchd import __version__
from sketchd.columnar.arrays import State, StateError, nest, unnest
from sketchd.engine.state import SavedSketch, SavedState

_Whole = Annotated[int, msgspec.Meta(ge=-(1 << 62), le=1 << 62)]


class TopicPosition(msgspec.Struct):
    offsets: dict[Annotated[int, msgspec.Meta(ge=0, lt=1 << 31)], Annotated[int, msgspec.Meta(ge=0, le=1 << 62)]]
    """This has the offset of the next record to read in each partition."""
    id: str | None = None
    """This is Kafka's id of the topic, where the broker tells it."""
    epoch: Annotated[int, msgspec.Meta(ge=0, lt=1 << 31)] = 0
    """This counts how often offsets have begun to repeat, because the topic was made again or its log cut back."""


Positions = dict[str, TopicPosition]


@dataclass(frozen=True, slots=True)
class Snapshot:
    taken_ms: int
    positions: Positions = field(default_factory=dict)
    state: SavedState = field(default_factory=SavedState)
    written_by: str = __version__


class _SketchMeta(msgspec.Struct):
    definition: dict[str, Any]
    since_ms: _Whole


class _Meta(msgspec.Struct):
    written_by: str
    taken_ms: _Whole
    topics: dict[str, TopicPosition]
    event_clocks_ms: dict[str, _Whole]
    sketches: dict[str, _SketchMeta]
    unsettled_ms: dict[str, list[_Whole]] = {}
    read_topics: list[str] | None = None


def write_snapshot(file: BinaryIO, snapshot: Snapshot) -> None:
    arrays: State = {}
    sketches = {}
    for name, sketch in snapshot.state.sketches.items():
        arrays |= nest(name, sketch.arrays)
        sketches[name] = _SketchMeta(sketch.definition, sketch.since_ms)
    state = snapshot.state
    of_state = state.event_clocks_ms, sketches, state.unsettled_ms, state.read_topics
    meta = _Meta(snapshot.written_by, snapshot.taken_ms, snapshot.positions, *of_state)
    archive.write(file, msgspec.to_builtins(meta, str_keys=True), arrays)


def read_snapshot(file: BinaryIO) -> Snapshot:
    """Read a snapshot file. Raises StateError if it is damaged, or of a later format."""
    header, arrays = archive.read(file)
    try:
        meta = msgspec.convert(header, _Meta, str_keys=True)
    except msgspec.ValidationError as error:
        raise StateError(f"it is no snapshot: {error}") from None
    sketches = {name: SavedSketch(s.definition, s.since_ms, unnest(name, arrays)) for name, s in meta.sketches.items()}
    state = SavedState(meta.event_clocks_ms, sketches, meta.unsettled_ms, meta.read_topics)
    return Snapshot(meta.taken_ms, meta.topics, state, meta.written_by)
