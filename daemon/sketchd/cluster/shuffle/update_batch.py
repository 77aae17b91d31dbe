"""Holds one sketch's updates on their way to a shard, and packs them for the wire."""

from dataclasses import dataclass
from typing import Annotated, Literal

import msgspec
import numpy as np

from sketchd.cluster.partitioner import label_hashes
from sketchd.cluster.shuffle.sampled_batch import BatchSampling
from sketchd.columnar.arrays import Floats, Hashes, Ints, offsets_of, require, runs
from sketchd.columnar.strings import StringArray
from sketchd.config.compile.sketch_spec import SketchSpec
from sketchd.engine.updates.extract import KeyedUpdates
from sketchd.events.batch import key_hashes
from sketchd.sketches.core.fixed_point import ONE
from sketchd.sketches.core.updates import Updates, no_text
from sketchd.sketches.sample_rate import rate_stats

EXACT_BELOW = 2.0**53
_ROW_BYTES, _GROUP_BYTES = 28, 40  # at most, on the wire, text aside

_Count = Annotated[int, msgspec.Meta(ge=0, le=1 << 24)]


class _PackedInts(msgspec.Struct, array_like=True):
    """Packs integers as their distance from `base`, little-endian, in as few bytes as hold them all."""

    base: Annotated[int, msgspec.Meta(ge=-(1 << 63), le=(1 << 63) - 1)]
    width: Literal[0, 1, 2, 4, 8]
    data: bytes

    @classmethod
    def of(cls, values: Ints) -> "_PackedInts":
        base = int(values.min())
        span = int(values.max()) - base
        if span >> 32:
            return cls(0, 8, values.tobytes())
        width: Literal[0, 1, 2, 4] = 4 if span >> 16 else 2 if span >> 8 else 1 if span else 0
        return cls(base, width, (values - base).astype(f"<u{width}").tobytes() if width else b"")

    def read(self, count: int) -> Ints:
        require(len(self.data) == count * self.width, "a column has the wrong length")
        if not self.width:
            return np.full(count, self.base, np.int64)
        return np.frombuffer(self.data, f"<u{self.width}").astype(np.int64) + self.base


class _PackedStrings(msgspec.Struct, array_like=True):
    lengths: _PackedInts
    data: bytes

    @classmethod
    def of(cls, texts: StringArray) -> "_PackedStrings":
        return cls(_PackedInts.of(texts.lengths), texts.compact().data.tobytes())

    def read(self, count: int) -> StringArray:
        lengths = self.lengths.read(count)
        fit = ((lengths >= 0) & (lengths <= len(self.data))).all() and lengths.sum() == len(self.data)
        require(fit, "texts do not fill their buffer")
        return StringArray.laid_out(np.frombuffer(bytearray(self.data), np.uint8), lengths)


class _PackedSampling(msgspec.Struct, array_like=True):
    """Packs columns of floats by their bits, so that one whose values are all equal takes no room."""

    stats: list[_PackedInts]
    variances: _PackedInts
    largest: tuple[float, float] = (0, 0)

    @classmethod
    def of(cls, sampling: BatchSampling) -> "_PackedSampling":
        columns = sampling.stats.T.copy().view(np.int64)
        variances = _PackedInts.of(sampling.variances.view(np.int64))
        return cls(list(map(_PackedInts.of, columns)), variances, tuple(sampling.largest.tolist()))

    def read(self, groups: int, rows: int) -> BatchSampling:
        require(len(self.stats) == rate_stats.COLUMNS, "its sample rates are damaged")
        stats = np.column_stack([column.read(groups) for column in self.stats]).view(np.float64)
        variances = self.variances.read(rows).view(np.float64)
        sizes = np.append(variances, self.largest)
        is_sound = rate_stats.are_sound(stats) and (np.isfinite(sizes) & (sizes >= 0)).all()
        require(is_sound, "its sample rates are damaged")
        return BatchSampling(stats, variances, np.array(self.largest, np.float64))


class PackedBatch(msgspec.Struct, array_like=True):
    """This is an UpdateBatch on the wire. The order of its fields is part of the stored format."""

    groups: _Count
    rows: _Count
    labels: _PackedStrings
    times_ms: _PackedInts
    arrivals_ms: _PackedInts
    events: _PackedInts
    sizes: _PackedInts
    items: _PackedInts | None
    texts: _PackedStrings | None
    is_huge: bool
    """If this is true, `integer` has the bits of floats, because some are too large for integers."""
    integer: _PackedInts
    fraction_e18: _PackedInts
    sampling: _PackedSampling | None = None
    spreads_ms: _PackedInts | None = None
    """Each group's newest event is this much later than its time. Releases up to 0.2.0 sent the time of any event."""


@dataclass(frozen=True, slots=True)
class UpdateBatch:
    """Holds updates in groups of one key and pane. The first six columns are by group, and the others by update."""

    labels: StringArray
    times_ms: Ints
    newest_ms: Ints
    """In a window, the group's events are dated from the first of these times to the second."""
    arrivals_ms: Ints
    """This is the stream's clock, as the router knew it."""
    events: Ints
    """So many events were summed into the group."""
    sizes: Ints
    items: Hashes
    texts: StringArray | None
    integer: Floats
    fraction_e18: Ints
    sampling: BatchSampling | None = None

    def __len__(self) -> int:
        return len(self.items)

    @property
    def most_bytes(self) -> int:
        text_bytes = self.labels.lengths.sum() + (0 if self.texts is None else self.texts.lengths.sum())
        rate_bytes = self.sampling.stats.nbytes + self.sampling.variances.nbytes if self.sampling else 0
        return int(text_bytes) + rate_bytes + _ROW_BYTES * len(self) + _GROUP_BYTES * len(self.sizes)

    def cut(self, start: int, end: int) -> "UpdateBatch":
        """Return a range of the updates. A group that is cut in two has its events in the first half."""
        offsets = offsets_of(self.sizes)
        at = np.arange(np.searchsorted(offsets, start, "right") - 1, np.searchsorted(offsets, end))
        sizes = np.minimum(offsets[at + 1], end) - np.maximum(offsets[at], start)
        texts = self.texts and StringArray(self.texts.data, self.texts.starts[start:end], self.texts.ends[start:end])
        begins_here = offsets[at] >= start
        sampling = self.sampling
        if sampling:
            stats = np.where(begins_here[:, None], sampling.stats[at], 0)
            sampling = BatchSampling(stats, sampling.variances[start:end], sampling.largest)
        return UpdateBatch(
            labels=self.labels.take(at),
            times_ms=self.times_ms[at],
            newest_ms=self.newest_ms[at],
            arrivals_ms=self.arrivals_ms[at],
            events=np.where(begins_here, self.events[at], 0),
            sizes=sizes,
            items=self.items[start:end],
            texts=texts,
            integer=self.integer[start:end],
            fraction_e18=self.fraction_e18[start:end],
            sampling=sampling,
        )

    def pieces(self, limit_bytes: int) -> list["UpdateBatch"]:
        if len(self) == 1 or self.most_bytes <= limit_bytes:
            return [self]
        middle = len(self) // 2
        return self.cut(0, middle).pieces(limit_bytes) + self.cut(middle, len(self)).pieces(limit_bytes)

    def keyed(self, spec: SketchSpec) -> KeyedUpdates:
        """Return the updates with their keys. Their `rows` are positions of groups."""
        group, events = runs(self.sizes), np.zeros(len(self), np.int64)
        events[offsets_of(self.sizes)[:-1]] = self.events
        keys = key_hashes(label_hashes(spec, self.labels), len(self.sizes))
        updates = Updates(
            self.items, self.integer, self.fraction_e18, no_text if self.texts is None else self.texts.take
        )
        if spec.stream.is_sampled:
            # Only `none` has no sampling.
            sampling = self.sampling or BatchSampling(rate_stats.no_stats(0), np.zeros(0), np.zeros(2))
            updates = sampling.attached_to(updates, self.sizes)
        return KeyedUpdates(group, keys[group], lambda at: self.labels.take(group[at]), updates, events)

    def pack(self, spec: SketchSpec) -> PackedBatch:
        """Pack a batch that is not empty. An item that travels as text is hashed again on arrival."""
        is_huge = bool(np.abs(self.integer).max() > EXACT_BELOW)
        is_text = self.texts is not None and spec.method.reads == "items"
        return PackedBatch(
            groups=len(self.sizes),
            rows=len(self),
            labels=_PackedStrings.of(self.labels),
            times_ms=_PackedInts.of(self.times_ms),
            arrivals_ms=_PackedInts.of(self.arrivals_ms),
            events=_PackedInts.of(self.events),
            sizes=_PackedInts.of(self.sizes),
            items=None if is_text else _PackedInts.of(self.items.view(np.int64)),
            texts=None if self.texts is None else _PackedStrings.of(self.texts),
            is_huge=is_huge,
            integer=_PackedInts.of(self.integer.view(np.int64) if is_huge else self.integer.astype(np.int64)),
            fraction_e18=_PackedInts.of(self.fraction_e18),
            sampling=None if self.sampling is None else _PackedSampling.of(self.sampling),
            spreads_ms=_PackedInts.of(self.newest_ms - self.times_ms),
        )

    @classmethod
    def unpack(cls, packed: PackedBatch, spec: SketchSpec) -> "UpdateBatch":
        """Unpack a batch and check it, because kernels check no bounds. Raises StateError."""
        groups, rows = packed.groups, packed.rows
        sizes = packed.sizes.read(groups)
        require(((sizes > 0) & (sizes <= rows)).all() and sizes.sum() == rows, "groups do not match their updates")
        texts = None if packed.texts is None else packed.texts.read(rows)
        if packed.items is not None:
            items = packed.items.read(rows).view(np.uint64)
        else:
            items = np.zeros(rows, np.uint64) if texts is None else texts.hashes(spec.method.seed)
        require(items.all() and (texts is not None) == spec.method.needs_text, "items or their texts are missing")
        numbers, fraction_e18 = packed.integer.read(rows), packed.fraction_e18.read(rows)
        integer = numbers.view(np.float64) if packed.is_huge else numbers.astype(np.float64)
        require(
            np.isfinite(integer).all() and ((fraction_e18 > -ONE) & (fraction_e18 < ONE)).all(),
            "a weight is out of range",
        )
        by_group = (column.read(groups) for column in (packed.times_ms, packed.arrivals_ms, packed.events))
        times_ms, arrivals_ms, events = by_group
        rates = packed.sampling
        require((rates is not None) == spec.stream.is_sampled, "its sample rates do not match its sketch")
        labels, sampling = packed.labels.read(groups), rates.read(groups, rows) if rates else None
        spreads_ms = np.zeros(groups, np.int64) if packed.spreads_ms is None else packed.spreads_ms.read(groups)
        require(((spreads_ms >= 0) & (spreads_ms < 1 << 50)).all(), "a time is out of range")
        return cls(
            labels=labels,
            times_ms=times_ms,
            newest_ms=times_ms + spreads_ms,
            arrivals_ms=arrivals_ms,
            events=events,
            sizes=sizes,
            items=items,
            texts=texts,
            integer=integer,
            fraction_e18=fraction_e18,
            sampling=sampling,
        )

    @classmethod
    def none(cls) -> "UpdateBatch":
        no = np.zeros(0, np.int64)
        return cls(StringArray.blank(0), no, no, no, no, no, no.view(np.uint64), None, np.zeros(0), no)
