"""Generates an item's column of a random matrix, so that no matrix is stored. All this is part of the stored format.

Each source gives an item two words, a start and a stride. Word j of its column is a fixed bijection of
start + j × stride, so it is as independent between items as the starts and strides are.

- `hash`: the item's hash, taken to be fully random.
- `kwise`: two polynomials of degree 31, so any 32 items have independent columns. Kane, Nelson and Woodruff, "On the
  exact space complexity of sketching and streaming small norms" (2010).
- `nisan`: block number `item` of Nisan's generator, with blocks of 122 bits. Nisan, "Pseudorandom generators for
  space-bounded computation" (1992).
"""

import functools
from typing import Literal, get_args

import numpy as np

from sketchd.columnar.arrays import Hashes, Words
from sketchd.columnar.hashing import GOLDEN, PRIME, mix, multiply_mod, random_words, reduce_mod
from sketchd.columnar.intrinsics import trailing_zeros, u64
from sketchd.columnar.jit import inline, kernel

Randomness = Literal["hash", "kwise", "nisan"]

_INDEPENDENCE = 32


def check_randomness(randomness: str) -> None:
    if randomness not in get_args(Randomness):
        raise ValueError(f'randomness must be "hash", "kwise" or "nisan", not "{randomness}"')


def columns_of(items: Hashes, randomness: Randomness, seed: int) -> Words:
    """Return the start and the stride of each item's column."""
    columns = np.empty((len(items), 2), np.uint64)
    if randomness == "hash":
        columns[:, 0], columns[:, 1] = items ^ _keys(seed, "hash", 1)[0, 0], GOLDEN
    elif randomness == "kwise":
        _polynomials(_keys(seed, "kwise", _INDEPENDENCE), items, columns)
    else:
        _nisan(_keys(seed, "nisan", 2 * 64 + 1), items, columns)
    return columns


@inline
def word_at(start: int, stride: int, index: int) -> int:
    return mix(start + u64(index) * stride)


@functools.lru_cache(maxsize=16)
def _keys(seed: int, randomness: str, pairs: int) -> Words:
    return (random_words(seed, f"columns/{randomness}", 2 * pairs) % np.uint64(PRIME)).reshape(pairs, 2)


@kernel
def _polynomials(coefficients: Words, items: Hashes, columns: Words) -> None:
    for i in range(len(items)):
        x, start, stride = reduce_mod(items[i]), u64(0), u64(0)
        for c in range(len(coefficients)):
            start = reduce_mod(multiply_mod(start, x) + coefficients[c, 0])
            stride = reduce_mod(multiply_mod(stride, x) + coefficients[c, 1])
        columns[i, 0], columns[i, 1] = start, stride


@kernel
def _nisan(keys: Words, items: Hashes, columns: Words) -> None:
    """Compute the block of Nisan's generator that each item numbers.

    Starting from the seed block, each set bit of the item applies that level's pairwise independent hash, z → az + b.

    Blocks are complex numbers modulo PRIME, which form a field because PRIME is 3 modulo 4.
    """
    for i in range(len(items)):
        real, imaginary, levels = keys[-1, 0], keys[-1, 1], items[i]
        while levels:
            level = trailing_zeros(levels)
            a, b = keys[2 * level], keys[2 * level + 1]
            real, imaginary = (
                reduce_mod(multiply_mod(a[0], real) + (PRIME - multiply_mod(a[1], imaginary)) + b[0]),
                reduce_mod(multiply_mod(a[0], imaginary) + multiply_mod(a[1], real) + b[1]),
            )
            levels &= levels - u64(1)
        columns[i, 0], columns[i, 1] = real, imaginary
