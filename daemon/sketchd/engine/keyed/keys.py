"""Holds the keys of one sketch, with their labels and when each was last seen."""

import numpy as np

from sketchd.columnar.arrays import Hashes, Ints, Mask, State, grown, nest, require, stored, unnest
from sketchd.columnar.id_table import NO_ID, IdTable
from sketchd.columnar.intrinsics import prefetch, u64
from sketchd.columnar.jit import kernel
from sketchd.columnar.string_pool import StringPool
from sketchd.columnar.strings import StringArray, pack
from sketchd.events.batch import key_hashes
from sketchd.events.records import NO_TIME
from sketchd.sketches.core.updates import TextSource

OVERFLOW = "__overflow__"
LITERAL = "literal:"
"""This goes before the labels of events that are themselves spelt as the overflow key."""
NEVER_IDLE = (1 << 63) - 1
_AHEAD = 24


class Keys:
    """Gives each key an id.

    Arrays are by key id. The overflow key is an ordinary one that does not count towards the limit.
    """

    def __init__(self, label_count: int, seed: int) -> None:
        self._table = IdTable()
        self._labels = StringPool()
        self.seen_ms = np.zeros(0, np.int64)
        self.newest_pane = np.zeros(0, np.int64)
        self.overflowed_pane = np.zeros(0, np.int64)
        """Before a key was admitted, its events of up to this pane may have gone to the overflow key."""
        self.is_known_nonempty = np.zeros(0, np.bool_)
        """This marks the idle keys that were found not to be empty, so that they are not looked at again."""
        self.changed = np.zeros(0, np.bool_)
        """This marks the keys whose published estimates are out of date, or that have left."""
        self._label_count, self._seed = label_count, seed
        self.name_overflow(OVERFLOW)

    def name_overflow(self, label: str) -> None:
        """Set the overflow key's label. Call this before any key overflows."""
        self.overflow_label, word = label, StringArray.of([label])
        self._overflow = key_hashes([word.hashes(self._seed)] * self._label_count, 1)
        self._overflow_id = int(self.find(self._overflow)[0])
        self._overflow_labels = pack([word] * self._label_count, 1)
        literal = StringArray.of([LITERAL + label])
        self.literal_hash = key_hashes([literal.hashes(self._seed)] * self._label_count, 1)[0]
        self._literal_labels = pack([literal] * self._label_count, 1)

    def apart_from_overflow(self, hashes: Hashes, labels_at: TextSource) -> tuple[Hashes, TextSource]:
        """Return the keys and labels of some events, with a key of their own for those spelt as the overflow key."""
        is_literal = hashes == self._overflow[0]
        if not self._label_count or not is_literal.any():
            return hashes, labels_at

        def own_labels_at(at: Ints) -> StringArray:
            places = np.flatnonzero(is_literal[at])
            return labels_at(at).replaced(places, self._literal_labels.take(np.zeros_like(places)))

        return np.where(is_literal, self.literal_hash, hashes), own_labels_at

    def __len__(self) -> int:
        return len(self._table)

    @property
    def nbytes(self) -> int:
        arrays = self.seen_ms, self.newest_pane, self.overflowed_pane, self.is_known_nonempty, self.changed
        return self._table.nbytes + self._labels.nbytes + sum(array.nbytes for array in arrays)

    @property
    def capacity(self) -> int:
        return self._table.capacity

    @property
    def regular(self) -> int:
        """This counts the keys other than the overflow key."""
        return len(self) - int(self.overflow_id() != NO_ID)

    def overflow_id(self) -> int:
        """Return the overflow key's id, or NO_ID."""
        return self._overflow_id

    def ids(self) -> Ints:
        return self._table.ids()

    def changed_ids(self) -> Ints:
        ids = self.ids()
        return ids[self.changed[ids]]

    def find(self, hashes: Hashes) -> Ints:
        return self._table.find(hashes)

    def hashes(self, ids: Ints) -> Hashes:
        return self._table.hashes(ids)

    def labels(self, ids: Ints) -> StringArray:
        """Return packed labels, empty for a free id. They stay valid, whatever happens to the keys afterwards."""
        return self._labels.get(self._table.hashes(ids))

    def admit(self, hashes: Hashes, labels_at: TextSource, room: int) -> tuple[Ints, Mask]:
        """Return each key's id, or the overflow key's after `room` new ones, and mark which got the latter."""
        ids = self._assign(hashes, labels_at, room)
        refused = ids == NO_ID
        if refused.any():
            ids[refused] = self.admit_overflow()
        return ids, refused

    def admit_overflow(self) -> int:
        """Return the overflow key's id. Without labels, that is the only key there is."""
        return int(self._assign(self._overflow, self._overflow_labels.take, 1)[0])

    def touch(self, ids: Ints, arrivals_ms: Ints, panes: Ints, idle_ms: int) -> Mask:
        """Note events in order. Marks each that found its key idle for longer than `idle_ms`, and starts it anew."""
        restarts = np.empty(len(ids), np.bool_)
        _touch(self.seen_ms, self.newest_pane, self.changed, ids, arrivals_ms, panes, idle_ms, restarts)
        self.is_known_nonempty[ids] = False
        return restarts

    def release(self, ids: Ints) -> None:
        self.changed[ids] = True
        self._table.release(ids)
        self._overflow_id = int(self.find(self._overflow)[0])
        if self._labels.wants_sweep or len(self._labels) > 2 * len(self):
            self._labels.sweep(self.hashes(self.ids()))

    def save(self, ids: Ints) -> State:
        return {
            "hashes": self.hashes(ids),
            "seen_ms": self.seen_ms[ids],
            "newest_pane": self.newest_pane[ids],
            "overflowed_pane": self.overflowed_pane[ids],
            **nest("labels", self.labels(ids).save()),
        }

    def load(self, state: State) -> Ints:
        """Load saved keys, and return their ids in the stored order."""
        hashes = stored(state, "hashes", np.uint64, None)
        require(hashes.all() and len(np.unique(hashes)) == len(hashes), "a key is stored twice, or has no hash")
        ids = self._assign(hashes, StringArray.load(unnest("labels", state), len(hashes)).take, len(hashes))
        self.seen_ms[ids] = stored(state, "seen_ms", np.int64, len(ids))
        self.newest_pane[ids] = stored(state, "newest_pane", np.int64, len(ids))
        self.overflowed_pane[ids] = stored(state, "overflowed_pane", np.int64, len(ids))
        return ids

    def _assign(self, hashes: Hashes, labels_at: TextSource, room: int) -> Ints:
        ids, firsts = self._table.assign(hashes, room)
        if len(firsts):
            self._labels.put(hashes[firsts], lambda at: labels_at(firsts[at]))
            self.seen_ms = grown(self.seen_ms, self._table.capacity)
            self.newest_pane = grown(self.newest_pane, self._table.capacity)
            self.overflowed_pane = grown(self.overflowed_pane, self._table.capacity)
            self.is_known_nonempty = grown(self.is_known_nonempty, self._table.capacity)
            self.changed = grown(self.changed, self._table.capacity)
            self._overflow_id, new = int(self.find(self._overflow)[0]), ids[firsts]
            self.seen_ms[new], self.newest_pane[new], self.changed[new] = NO_TIME, NO_TIME, True
            self.overflowed_pane[new] = NO_TIME
        return ids


@kernel
def _touch(
    seen_ms: Ints, newest_pane: Ints, changed: Mask,
    ids: Ints, arrivals_ms: Ints, panes: Ints, idle_ms: int, restarts: Mask,
) -> None:  # fmt: skip
    for i in range(len(ids)):
        soon = ids[u64(min(i + _AHEAD, len(ids) - 1))]
        prefetch(seen_ms, soon)
        prefetch(newest_pane, soon)
        key = u64(ids[i])
        restarts[i] = seen_ms[key] != NO_TIME and arrivals_ms[i] - seen_ms[key] > idle_ms
        newest_pane[key] = panes[i] if restarts[i] else max(newest_pane[key], panes[i])
        seen_ms[key] = max(seen_ms[key], arrivals_ms[i])
        changed[key] = True
