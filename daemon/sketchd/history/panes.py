"""Turns the cells of one pane into bytes and back. This is a stored format.

A pane has a summary and some chunks. Each chunk has the keys of one range of hashes, so that one key is found without
reading the others. Both are stored by `checked`. Numbers in bytes are little-endian.

A chunk's columns are plain bytes, so that those of many chunks are joined and then read in one go.

Where it saves much, a pane also has a *merged* chunk, for questions about all keys. That lists the keys without their
labels, and gives one of them the sum of all their cells.
"""

import functools
import io
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import msgspec
import numpy as np
from numpy.typing import DTypeLike, NDArray

import sketchd.columnar.archive as archive
import sketchd.history.checked as checked
from sketchd.columnar.arrays import Floats, Hashes, Ints, State, offsets_of, require, runs
from sketchd.columnar.strings import StringArray
from sketchd.config.compile.plan import Plan
from sketchd.engine.gaps.charges import AMOUNTS
from sketchd.engine.keyed.store import CellStore
from sketchd.engine.keyed.tallies import EVENTS, are_amounts
from sketchd.engine.updates.sample_rates import new_array
from sketchd.history.extremes import EXTREMES
from sketchd.history.rows import KEY, Rows, charges_of, forms_of, keys_of, labels_of, whole_cells
from sketchd.sketches.core.fixed_point import ONE
from sketchd.sketches.core.sketch_array import SketchArray
from sketchd.sketches.core.sparse import Entries
from sketchd.sketches.core.updates import Updates, no_text

ALL_PLACES = range(1 << 63)
KEY_BYTES = KEY.itemsize
_CHUNK_BYTES = 64 << 10
_LEAST_SAVING = 4  # a merged chunk is so many times smaller than the others together
_BATCH_BYTES = 4 << 20
_ARCHIVE_VERSION = 2


def places_of(hashes: Hashes) -> Ints:
    """Return the number by which each key is filed. SQLite's integers are signed."""
    return (hashes >> np.uint64(1)).astype(np.int64)


class Period(NamedTuple):
    start_ms: int
    length_ms: int

    @property
    def end_ms(self) -> int:
        """This is the first moment after the period."""
        return self.start_ms + self.length_ms


class Summary(msgspec.Struct, frozen=True, array_like=True):
    """Has what concerns all keys of a pane."""

    period: Period
    events: float = 0
    overflows: int = 0
    """In so many of the written panes that this one adds up, some events went to the overflow key."""
    shared: tuple[float, ...] = (0.0,) * AMOUNTS
    """These are the amounts of the unreadable events that could belong to any key."""
    extremes: tuple[float, ...] = (0.0,) * EXTREMES

    def __add__(self, other: "Summary") -> "Summary":
        return Summary(
            period=self.period,
            events=self.events + other.events,
            overflows=self.overflows + other.overflows,
            shared=tuple(map(sum, zip(self.shared, other.shared, strict=True))),
            extremes=tuple(map(max, self.extremes, other.extremes)),
        )

    def to_bytes(self) -> bytes:
        return checked.encode(self)

    @classmethod
    def from_bytes(cls, content: bytes, period: Period) -> "Summary":
        """Raises StateError."""
        summary = _unpacked(content, period, cls)
        require((len(summary.shared), len(summary.extremes)) == (AMOUNTS, EXTREMES), "a summary has the wrong shape")
        return summary


class Chunk(msgspec.Struct, frozen=True, array_like=True):
    """Has some keys of a pane. The columns that are marked as optional are empty if they would be all zeros."""

    period: Period
    keys: memoryview
    """This has a KEY for each."""
    labels: memoryview
    charged: memoryview
    """This optional column has each key's amounts of unreadable events."""
    items: memoryview
    integer: memoryview
    fraction_e18: memoryview
    text_bytes: memoryview
    texts: memoryview
    """These five have the entries of the sparse cells, key by key. The last three are optional."""
    whole: memoryview
    """This is an archive of the other cells as their SketchArray saves them, if there are any."""

    @classmethod
    def from_bytes(cls, content: bytes, period: Period) -> "Chunk":
        """Raises StateError."""
        return _unpacked(content, period, cls)

    @property
    def times_ms(self) -> Ints:
        """These are the times of the oldest and the newest event of each key that has any."""
        times_ms: Ints = np.frombuffer(self.keys, KEY, len(self.keys) // KEY_BYTES)["times_ms"]
        return times_ms[times_ms[:, 0] <= times_ms[:, 1]]

    @property
    def nbytes(self) -> int:
        return len(self.keys) + len(self.labels) + 4 * len(self.items) + len(self.texts) + len(self.whole)


class StoredChunk(NamedTuple):
    first_place: int
    last_place: int
    is_merged: bool
    content: bytes


def encoded(
    plan: Plan, store: CellStore, cells: Ints, spared: Ints, period: Period, places: range = ALL_PLACES
) -> Iterator[StoredChunk]:
    """Encode one cell of each key, in chunks whose ranges together cover these places, without a gap."""
    keys, labels, charged = keys_of(store, cells, spared), labels_of(store, cells), charges_of(store, cells)
    own, dense_bytes = places_of(keys["hash"]), store.array.usual_dense_bytes
    order, sizes = np.argsort(own), store.array.cell_bytes(cells) + labels.lengths + KEY_BYTES
    cuts = np.flatnonzero(np.diff(np.cumsum(sizes[order]) // _CHUNK_BYTES) * np.diff(own[order])) + 1
    firsts = [places.start, *own[order[cuts]].tolist(), places.stop]
    for number, at in enumerate(np.split(order, cuts)):
        content = _packed(period, keys[at], labels.take(at), charged[at], store.array, cells[at])
        yield StoredChunk(firsts[number], firsts[number + 1] - 1, is_merged=False, content=content)
    if sizes.sum() > _LEAST_SAVING * (len(cells) * KEY_BYTES + dense_bytes):
        merged, holder = new_array(plan), np.argmax(keys["counted"][:, EVENTS], keepdims=True)
        merged.reserve(len(cells))
        merged.merge(holder.repeat(len(cells)), store.array, cells)
        keys["label_bytes"] = keys["entries"] = keys["is_whole"] = 0
        keys["is_whole"][holder], keys["entries"][holder] = forms_of(merged, holder)
        content = _packed(period, keys, StringArray.blank(0), charged, merged, np.arange(len(cells)))
        yield StoredChunk(places.start, places.stop - 1, is_merged=True, content=content)


def batches(chunks: Iterable[Chunk], memory_bytes: int) -> Iterator[list[Chunk]]:
    """Collect chunks until they are worth reading together, or take a good part of some memory."""
    batch, size = [], 0
    for chunk in chunks:
        batch.append(chunk)
        if (size := size + chunk.nbytes) >= min(_BATCH_BYTES, memory_bytes // 8):
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def rows_of(chunks: Sequence[Chunk], plan: Plan) -> Rows:
    """Join chunks, which may be of many panes. Raises StateError."""

    def joined(name: str, dtype: DTypeLike, count: int, optional_lengths: Ints | None = None) -> NDArray[Any]:
        parts, size = [getattr(chunk, name) for chunk in chunks], np.dtype(dtype).itemsize
        if optional_lengths is not None:
            if not any(parts):
                return np.zeros(count, dtype)
            parts = [part or bytes(size * length) for part, length in zip(parts, optional_lengths, strict=True)]
        content = bytearray().join(parts)
        require(len(content) == count * size, f"the {name} of a pane do not fit its keys")
        return np.frombuffer(content, dtype)

    def strings(name: str, lengths: NDArray[np.uint32]) -> StringArray:
        return StringArray.laid_out(joined(name, np.uint8, int(lengths.sum())), lengths.astype(np.int64))

    key_counts, entry_counts = np.array([(len(one.keys) // KEY_BYTES, len(one.items) // 8) for one in chunks]).T
    keys, chunk_of_key = joined("keys", KEY, key_counts.sum()), runs(key_counts)
    lengths = keys["entries"].astype(np.int64)
    entries = int(lengths.sum())
    updates = Updates(
        items=joined("items", np.uint64, entries),
        integer=joined("integer", np.float64, entries),
        fraction_e18=joined("fraction_e18", np.int64, entries, entry_counts),
        text_at=strings("texts", joined("text_bytes", np.uint32, entries, entry_counts)).take
        if plan.method.needs_text
        else no_text,
    )
    charged = joined("charged", np.float64, AMOUNTS * len(keys), AMOUNTS * key_counts).reshape(-1, AMOUNTS)
    require(keys["hash"].all() and updates.items.all(), "a hash is 0")
    require(np.isfinite(updates.integer).all() and (abs(updates.fraction_e18) < ONE).all(), "a weight is out of range")
    require(not charged.any() or are_amounts(charged), "a count of events is out of range")
    return Rows(
        plan=plan,
        keys=keys,
        labels=strings("labels", keys["label_bytes"]),
        periods_ms=np.array([(one.period.start_ms, one.period.end_ms - 1) for one in chunks])[chunk_of_key],
        charged=charged,
        entries=Entries(lengths, updates),
        saved=[functools.partial(_saved_in, chunk) for chunk in chunks],
        first_rows=offsets_of(key_counts),
    )


def _packed(
    period: Period, keys: NDArray[np.void], labels: StringArray, charged: Floats, array: SketchArray, cells: Ints
) -> bytes:
    is_whole, whole = whole_cells(keys), io.BytesIO()
    updates = array.entries(cells[~is_whole]).updates
    texts = (updates.texts() if array.method.needs_text else StringArray.blank(0)).save()
    if is_whole.any():
        archive.write(whole, {}, array.save(cells[is_whole]), version=_ARCHIVE_VERSION)
    chunk = Chunk(
        period=period,
        keys=_column(keys),
        labels=_column(labels.compact().data),
        charged=_optional_column(charged),
        items=_column(updates.items),
        integer=_column(updates.integer),
        fraction_e18=_optional_column(updates.fraction_e18),
        text_bytes=_optional_column(texts["lengths"]),
        texts=_column(texts["data"]),
        whole=whole.getbuffer(),
    )
    return checked.encode(chunk)


def _column(array: NDArray[Any]) -> memoryview:
    return array.reshape(-1).view(np.uint8).data


def _optional_column(array: Floats | Ints) -> memoryview:
    return _column(array if array.any() else array[:0])


def _saved_in(chunk: Chunk) -> State:
    return archive.read(io.BytesIO(chunk.whole))[1]


_Stored = TypeVar("_Stored", Summary, Chunk)


def _unpacked(content: bytes, period: Period, kind: type[_Stored]) -> _Stored:
    part = checked.decode(content, kind)
    require(part.period == period, "a pane is filed under another time than its own")
    return part
