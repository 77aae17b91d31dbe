"""Maps hashes back to their text, for the items that a sketch may have to name."""

from collections.abc import Callable

import numpy as np

from sketchd.columnar.arrays import Hashes, Ints, State, grown, require, stored
from sketchd.columnar.id_table import NO_ID, IdTable
from sketchd.columnar.strings import StringArray

_SLACK_BYTES = 1 << 16


class StringPool:
    """Holds each text once, however many keys and panes refer to it. Bytes once written never move or change."""

    def __init__(self) -> None:
        self._clear()

    def _clear(self) -> None:
        self._ids = IdTable()
        self._data = np.zeros(0, np.uint8)
        self._starts = np.zeros(1, np.int64)  # the last entry is the empty text, where NO_ID points
        self._ends = np.zeros(1, np.int64)
        self._used = 0
        self._bytes_after_sweep = 0

    @property
    def nbytes(self) -> int:
        return self._ids.nbytes + self._data.nbytes + self._starts.nbytes + self._ends.nbytes

    def __len__(self) -> int:
        return len(self._ids)

    @property
    def wants_sweep(self) -> bool:
        return self.nbytes > 2 * self._bytes_after_sweep + _SLACK_BYTES

    def put(self, hashes: Hashes, text_at: Callable[[Ints], StringArray]) -> None:
        """Remember the texts of `hashes`. `text_at` is called only with the indices of those that are new."""
        ids, firsts = self._ids.assign(hashes)
        if not len(firsts):
            return
        new = text_at(firsts).compact()
        end = self._used + len(new.data)
        self._data = grown(self._data, end)
        self._data[self._used : end] = new.data
        self._starts = grown(self._starts, self._ids.capacity + 1)
        self._ends = grown(self._ends, self._ids.capacity + 1)
        self._starts[ids[firsts]] = new.starts + self._used
        self._ends[ids[firsts]] = new.ends + self._used
        self._used = end

    def get(self, hashes: Hashes) -> StringArray:
        """Return the text of each hash, or an empty text where the hash is unknown."""
        return StringArray(self._data, self._starts, self._ends).take(self._ids.find(hashes))

    def sweep(self, live: Hashes) -> None:
        """Forget all texts but those of `live`."""
        hashes = self._known(live)
        texts = self.get(hashes)
        self._clear()
        self.put(hashes, texts.take)
        self._bytes_after_sweep = self.nbytes

    def save(self, live: Hashes) -> State:
        hashes = self._known(live)
        return {"hashes": hashes, **self.get(hashes).save()}

    def load(self, state: State) -> None:
        hashes = stored(state, "hashes", np.uint64, None)
        require(hashes.all(), "a text has the hash 0")
        self.put(hashes, StringArray.load(state, len(hashes)).take)

    def _known(self, hashes: Hashes) -> Hashes:
        wanted = np.zeros(self._ids.capacity + 1, np.bool_)
        wanted[self._ids.find(hashes)] = True
        wanted[NO_ID] = False
        return self._ids.hashes(np.flatnonzero(wanted))
