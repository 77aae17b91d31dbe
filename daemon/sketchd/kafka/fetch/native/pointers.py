"""Lets kernels call C functions and read C memory.

An address is an integer that the kernel is given as an argument. Its machine code thus holds none, and can be cached.
Nothing here is checked, except that with NUMBA_BOUNDSCHECK=1 a copy must fit its target.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from sketchd.columnar.arrays import Bytes

VOID, INT, LONG, POINTER = ir.VoidType(), ir.IntType(32), ir.IntType(64), ir.IntType(8).as_pointer()


def c_function(result: Any, *parameters: Any) -> Callable[[int, tuple[int, ...]], int]:
    """Define `call(address, arguments)` for C functions of one signature. A kernel sees only 64-bit integers."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        function = builder.inttoptr(arguments[0], ir.FunctionType(result, parameters).as_pointer())
        given = zip(cgutils.unpack_tuple(builder, arguments[1]), parameters, strict=True)
        values = [builder.inttoptr(v, kind) if kind is POINTER else builder.trunc(v, kind) for v, kind in given]
        returned = builder.call(function, values)
        return LONG(0) if result is VOID else builder.sext(returned, LONG)

    def call(context: Any, address: Any, arguments: Any) -> Any:
        return types.int64(types.int64, types.UniTuple(types.int64, len(parameters))), generate

    return intrinsic(call)  # type: ignore[no-any-return]


def _reader(kind: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.sext(builder.load(builder.inttoptr(arguments[0], kind.as_pointer())), LONG)

    def read(context: Any, address: Any) -> Any:
        return types.int64(types.int64), generate

    return intrinsic(read)


def _copy(context: Any, address: Any, count: Any, target: Any, at: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address, count, target, at = arguments
        parts = context.make_array(signature.args[2])(context, builder, target)
        if context.enable_boundscheck:
            cgutils.do_boundscheck(context, builder, builder.add(at, count), builder.add(parts.nitems, LONG(1)))
        cgutils.raw_memcpy(builder, builder.gep(parts.data, [at]), builder.inttoptr(address, POINTER), count, 1)

    return types.void(types.int64, types.int64, target, types.int64), generate


read_char: Callable[[int], int] = _reader(ir.IntType(8))
read_int: Callable[[int], int] = _reader(INT)
read_long: Callable[[int], int] = _reader(LONG)

copy_from: Callable[[int, int, Bytes, int], None] = intrinsic(_copy)
"""Copy so many bytes from an address to target[at:]."""
