"""Names the array types in use, and provides a few array operations that NumPy lacks."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Bytes: TypeAlias = NDArray[np.uint8]
Floats: TypeAlias = NDArray[np.float64]
Hashes: TypeAlias = NDArray[np.uint64]
Ints: TypeAlias = NDArray[np.int64]
Mask: TypeAlias = NDArray[np.bool_]
Words: TypeAlias = NDArray[np.uint64]
State: TypeAlias = dict[str, NDArray[Any]]
"""Everything is saved in this form: arrays by name."""


class StateError(ValueError):
    """Saved state is damaged, or belongs to another sketch."""


def require(condition: bool | np.bool_, what: str) -> None:
    if not condition:
        raise StateError(what)


def stored(state: State, name: str, dtype: type[np.generic], *shape: int | None) -> NDArray[Any]:
    """Return the saved array `name`, or raise StateError unless it has this type and shape.

    None in `shape` allows any length. The check is needed because kernels check neither.
    """
    array = state.get(name)
    if array is None:
        raise StateError(f"array {name} is missing")
    fits = array.ndim == len(shape) and all(n in (None, m) for n, m in zip(shape, array.shape, strict=True))
    require(fits and array.dtype == dtype, f"array {name} has the wrong type or shape")
    return array


def nest(prefix: str, state: State) -> State:
    return {f"{prefix}/{name}": array for name, array in state.items()}


def unnest(prefix: str, state: Mapping[str, NDArray[Any]]) -> State:
    start = prefix + "/"
    return {name.removeprefix(start): array for name, array in state.items() if name.startswith(start)}


def grown(array: NDArray[Any], length: int, fill: float = 0) -> NDArray[Any]:
    """Return `array` if it has at least `length` entries, or else a longer copy with `fill` in the new ones."""
    if length <= len(array):
        return array
    longer = np.full((max(length, len(array) * 5 // 4), *array.shape[1:]), fill, array.dtype)
    longer[: len(array)] = array
    return longer


def offsets_of(lengths: Ints) -> Ints:
    """Return where each of consecutive runs starts, followed by where the last one ends."""
    offsets = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=offsets[1:])
    return offsets


def runs(lengths: Ints) -> Ints:
    """Return the index of its run for each element of consecutive runs."""
    return np.repeat(np.arange(len(lengths)), lengths)


def sum_by(group: Ints, values: NDArray[Any], groups: int) -> Floats:
    return np.bincount(group, values, groups).astype(np.float64, copy=False)


def lowest_of_each(group: Ints, keys: NDArray[Any], count: int) -> Ints:
    """Return the indices of each group's `count` lowest keys, ordered by group and then by key."""
    order = np.lexsort((keys, group))
    in_order = group[order]
    return order[np.arange(len(order)) - np.searchsorted(in_order, in_order) < count]
