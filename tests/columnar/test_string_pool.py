"""The string pool forgets only the texts that are no longer live."""

from sketchd.columnar.string_pool import StringPool
from sketchd.columnar.strings import StringArray


def test_a_pool_keeps_live_texts_through_a_sweep_and_texts_it_gave_out_stay_valid():
    texts, pool = StringArray.of(f"text {n}" for n in range(1000)), StringPool()
    hashes = texts.hashes(1)
    pool.put(hashes, texts.take)
    given = pool.get(hashes[:2])
    pool.sweep(hashes[1::2])
    assert pool.get(hashes[:4]).to_strings() == ["", "text 1", "", "text 3"]
    assert given.to_strings() == ["text 0", "text 1"]
