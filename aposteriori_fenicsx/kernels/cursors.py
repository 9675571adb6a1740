"""Pointers into contiguous arrays, for the innermost loops of kernels.

`at(a, i)` is a `Cursor`, which is read and written as `a.ravel()[i:]` would be. It takes one register, and has no
length, no test for a negative index and no reference that keeps its array alive. So it is made and used within kernels
only.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .types import FloatArray

type Cursor = Any

_CACHE_LINE_BYTES = 64
_DOUBLE_BYTES = 8


def aligned_zeros(*shape: int) -> FloatArray:
    """An array that starts on a cache line. Vectors that straddle two lines take twice as long."""
    return _aligned(np.zeros, shape)


def aligned_empty(*shape: int) -> FloatArray:
    """As `aligned_zeros`, but not filled."""
    return _aligned(np.empty, shape)


def _aligned(allocate: Callable[[int], FloatArray], shape: tuple[int, ...]) -> FloatArray:
    size = math.prod(shape)
    buffer = allocate(size + _CACHE_LINE_BYTES // _DOUBLE_BYTES)
    start = -buffer.ctypes.data % _CACHE_LINE_BYTES // _DOUBLE_BYTES
    return buffer[start : start + size].reshape(shape)


def address_of(context: Any, builder: Any, kind: Any, numbers: Any, index: Any) -> Any:
    """For intrinsics: the address of an entry of a cursor, or of a flattened array. `kind` is its Numba type."""
    if isinstance(kind, types.Array):
        assert kind.layout == "C"
        numbers = context.make_array(kind)(context, builder, numbers).data
    return builder.gep(numbers, [index])


@intrinsic
def at(_: Any, numbers: Any, index: Any) -> Any:
    """The cursor so many entries into an array, or on from another cursor."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return address_of(context, builder, numbers, *arguments)

    return types.CPointer(numbers.dtype)(numbers, types.int64), generate


@intrinsic
def prefetch(_: Any, numbers: Any, index: Any) -> Any:
    """Ask for the cache line of an entry that will be read soon. It may lie past the array's end."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = builder.bitcast(address_of(context, builder, numbers, *arguments), cgutils.voidptr_t)
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        # LLVM's codes for: a read, into the nearest cache, of data.
        builder.call(function, [address, word(0), word(3), word(1)])

    return types.void(numbers, types.int64), generate
