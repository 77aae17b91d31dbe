"""Hashes bytes and words, and computes modulo a prime.

The hashes are part of the stored format and must never change. They use only integer arithmetic, so they are the same
on every CPU.
"""

import hashlib

import numpy as np

from sketchd.columnar.arrays import Bytes, Hashes, Words
from sketchd.columnar.intrinsics import choose, high_product, i64, load_bytes, load_word, u64
from sketchd.columnar.jit import inline, kernel

PRIME = u64(2**61 - 1)
GOLDEN = u64(0x9E3779B97F4A7C15)

_P1 = u64(0x9E3779B185EBCA87)
_P2 = u64(0xC2B2AE3D27D4EB4F)
_P3 = u64(0x165667B19E3779F9)
_P4 = u64(0x85EBCA77C2B2AE63)
_P5 = u64(0x27D4EB2F165667C5)


def random_words(seed: int, purpose: str, count: int) -> Words:
    """Derive independent random words from a seed.

    Each `purpose` gives other words, so stored state depends on its spelling.
    """
    stream = hashlib.shake_128(f"{seed}/{purpose}".encode()).digest(8 * count)
    return np.frombuffer(stream, "<u8").copy()


@inline
def _rotate(x: int, bits: int) -> int:
    return (x << u64(bits)) | (x >> u64(64 - bits))


@inline
def _round(state: int, word: int) -> int:
    return _rotate(state + word * _P2, 31) * _P1


@kernel
def _stripes(data: Bytes, at: int, count: int, seed: int) -> int:
    a, b, c, d = seed + _P1 + _P2, seed + _P2, seed, seed - _P1
    for _ in range(count):
        a = _round(a, load_word(data, at))
        b = _round(b, load_word(data, at + 8))
        c = _round(c, load_word(data, at + 16))
        d = _round(d, load_word(data, at + 24))
        at += 32
    state = _rotate(a, 1) + _rotate(b, 7) + _rotate(c, 12) + _rotate(d, 18)
    for lane in (a, b, c, d):
        state = (state ^ _round(u64(0), lane)) * _P1 + _P4
    return state


@inline
def hash_bytes(data: Bytes, at: int, end: int, seed: int) -> int:
    """Return the XXH64 of data[at:end]. A hash of 0 becomes 1, because 0 marks a free slot in tables."""
    length = end - at
    state = (_stripes(data, at, length >> 5, seed) if length >= 32 else seed + _P5) + u64(length)
    at += length & ~31
    while at + 8 <= end:
        state = _rotate(state ^ _round(u64(0), load_word(data, at)), 27) * _P1 + _P4
        at += 8
    rest, count = load_bytes(data, at, end - at), end - at
    # Every step is worked out, and kept or not: lengths vary, and a branch on them would be mispredicted.
    stepped = _rotate(state ^ ((rest & u64(0xFFFFFFFF)) * _P1), 23) * _P2 + _P3
    state, rest = choose(count >= 4, stepped, state), rest >> u64(8 * (count & 4))
    for byte in range(3):
        stepped = _rotate(state ^ (((rest >> u64(8 * byte)) & u64(0xFF)) * _P5), 11) * _P1
        state = choose(byte < count & 3, stepped, state)
    state = (state ^ (state >> u64(33))) * _P2
    state = (state ^ (state >> u64(29))) * _P3
    return max(state ^ (state >> u64(32)), u64(1))


@inline
def mix(x: int) -> int:
    """Scramble a word with SplitMix64's finaliser, a bijection in which each bit depends on all input bits."""
    x = (x ^ (x >> u64(30))) * u64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> u64(27))) * u64(0x94D049BB133111EB)
    return x ^ (x >> u64(31))


def combine(first: Hashes, second: Hashes) -> Hashes:
    """Hash each ordered pair of hashes into one, which is never 0."""
    pairs = np.empty(len(first), np.uint64)
    _combine(first, second, pairs)
    return pairs


@kernel
def _combine(first: Hashes, second: Hashes, pairs: Hashes) -> None:
    for i in range(len(pairs)):
        pairs[i] = max(mix(mix(first[i]) + second[i] * GOLDEN), u64(1))


@inline
def bucket_of(word: int, buckets: int) -> int:
    """Map a random word to 0 ≤ bucket < buckets, by its upper bits."""
    return i64(high_product(word, u64(buckets)))


@inline
def unit_interval(word: int) -> float:
    """Map a random word to a uniform number strictly between 0 and 1."""
    return (i64(word >> u64(12)) + 0.5) * 2.0**-52


@inline
def reduce_mod(x: int) -> int:
    """Return x modulo PRIME, for any 64-bit x."""
    x = (x & PRIME) + (x >> u64(61))
    return min(x, x - PRIME)


@inline
def folded_product(a: int, b: int) -> int:
    """Return a number below 2⁶² that equals a × b modulo PRIME. Three such can be added before they are reduced."""
    low = a * b
    return (low & PRIME) + ((low >> u64(61)) | (high_product(a, b) << u64(3)))


@inline
def multiply_mod(a: int, b: int) -> int:
    """Return a × b modulo PRIME, for a and b below PRIME."""
    x = folded_product(a, b)
    return min(x, x - PRIME)


@kernel
def invert_mod(a: int) -> int:
    """Return 1 / a modulo PRIME, by Fermat's little theorem."""
    result, exponent = u64(1), PRIME - u64(2)
    while exponent:
        if exponent & u64(1):
            result = multiply_mod(result, a)
        a = multiply_mod(a, a)
        exponent >>= u64(1)
    return result
