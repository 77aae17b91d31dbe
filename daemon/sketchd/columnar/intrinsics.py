"""Gives kernels the CPU instructions that Numba does not expose, such as bit counts, bit casts and prefetches.

Numba turns a mix of signed and unsigned 64-bit integers into a float. Wrap every operand of unsigned
arithmetic in `u64`, and every index in `i64`.
"""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from sketchd.columnar.arrays import Bytes
from sketchd.columnar.jit import inline

u64 = cast(Callable[[Any], int], np.uint64)
i64 = cast(Callable[[Any], int], np.int64)

_Emit = Callable[..., Any]


def _operation(result: Any, emit: _Emit, first: Any, second: Any = None) -> Any:
    """Define a function of one or two arguments for kernels. `emit` writes its body as LLVM instructions."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return emit(builder, *arguments)

    def unary(context: Any, a: Any) -> Any:
        return result(first), generate

    def binary(context: Any, a: Any, b: Any) -> Any:
        return result(first, second), generate

    return intrinsic(unary if second is None else binary)


def _high_product(builder: Any, a: Any, b: Any) -> Any:
    wide = ir.IntType(128)
    product = builder.mul(builder.zext(a, wide), builder.zext(b, wide))
    return builder.trunc(builder.lshr(product, wide(64)), a.type)


def _word_address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    parts, first = context.make_array(signature.args[0])(context, builder, arguments[0]), arguments[1]
    if context.enable_boundscheck:
        for byte in (first, builder.add(first, first.type(7))):
            cgutils.do_boundscheck(context, builder, byte, parts.nitems)
    return builder.bitcast(builder.gep(parts.data, [first]), ir.IntType(64).as_pointer())


def _load(context: Any, array: Any, at: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_word_address(context, builder, signature, arguments), align=1)

    return types.uint64(array, types.int64), generate


def _store(context: Any, array: Any, at: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _word_address(context, builder, signature, arguments), align=1)

    return types.void(array, types.int64, types.uint64), generate


def _prefetch(context: Any, array: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        parts = context.make_array(signature.args[0])(context, builder, arguments[0])
        offset = builder.mul(arguments[1], builder.extract_value(parts.strides, 0))
        address = builder.gep(builder.bitcast(parts.data, ir.IntType(8).as_pointer()), [offset])
        flag = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, flag, flag, flag])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, flag(0), flag(3), flag(1)])  # to read, into every cache, as data

    return types.void(array, types.int64), generate


high_product: Callable[[int, int], int] = _operation(types.uint64, _high_product, types.uint64, types.uint64)
"""Return the upper 64 bits of a × b."""

leading_zeros: Callable[[int], int] = _operation(
    types.int64, lambda builder, a: builder.ctlz(a, ir.IntType(1)(0)), types.uint64
)
trailing_zeros: Callable[[int], int] = _operation(
    types.int64, lambda builder, a: builder.cttz(a, ir.IntType(1)(0)), types.uint64
)
as_float: Callable[[int], float] = _operation(
    types.float64, lambda builder, a: builder.bitcast(a, ir.DoubleType()), types.uint64
)
as_bits: Callable[[float], int] = _operation(
    types.uint64, lambda builder, a: builder.bitcast(a, ir.IntType(64)), types.float64
)

load_word: Callable[[Bytes, int], int] = intrinsic(_load)
"""Load eight bytes, little-endian, from any offset of a byte array. All eight must be inside the array."""

store_word: Callable[[Bytes, int, int], None] = intrinsic(_store)
"""Store eight bytes as `load_word` loads them."""

prefetch: Callable[[Any, int], None] = intrinsic(_prefetch)
"""Start loading array[index] into the CPU's cache. The index may be out of range."""


@inline
def load_bytes(data: Bytes, at: int, count: int) -> int:
    """Load up to eight bytes as a little-endian word, with zeros above them."""
    word = u64(0)
    if at + 8 <= len(data):
        return load_word(data, at) & ~((~word << u64(4 * count)) << u64(4 * count))
    for i in range(count):
        word |= u64(data[at + i]) << u64(8 * i)
    return word


@inline
def choose(condition: bool, this: int, otherwise: int) -> int:
    """Select one of two unsigned words without a branch."""
    return otherwise ^ ((this ^ otherwise) & (u64(0) - u64(condition)))
