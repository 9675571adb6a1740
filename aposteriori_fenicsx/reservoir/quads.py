"""Four numbers in one vector register, for kernels only.

Numba vectorises nothing but long simple loops. The estimators apply each cell's small matrices to up to four fields at
once, which with these types takes a quarter of the instructions. Quads add and multiply lane by lane, also with plain
numbers. An array of quads is any contiguous one of floats whose last axis has length 4.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

type Quad = Any

_VECTOR = ir.VectorType(ir.DoubleType(), 4)
_LANE = ir.IntType(32)


class _QuadType(types.Type):
    def __init__(self) -> None:
        super().__init__("quad")


_QUAD = _QuadType()
register_model(_QuadType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _packed(builder: Any, numbers: Any) -> Any:
    vector = _VECTOR(ir.Undefined)
    for k, number in enumerate(numbers):
        vector = builder.insert_element(vector, number, _LANE(k))
    return vector


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    start = context.make_array(kind)(context, builder, array).data
    return builder.gep(builder.bitcast(start, _VECTOR.as_pointer()), [index])


@intrinsic
def quad(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Of four numbers."""
    return _QUAD(*[types.float64] * 4), lambda context, builder, signature, numbers: _packed(builder, numbers)


@intrinsic
def lane(_: Any, vector: Any, k: Any) -> Any:
    """One of the four numbers."""
    return types.float64(_QUAD, types.int32), lambda context, builder, signature, given: builder.extract_element(*given)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """A quad of an array, counted over all other axes."""

    def build(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return builder.load(_address(context, builder, array, *given), align=8)

    return (_QUAD(array, types.int64), build) if array.layout == "C" and array.dtype == types.float64 else None


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """The reverse of `load`."""

    def build(context: Any, builder: Any, signature: Any, given: Any) -> None:
        builder.store(given[2], _address(context, builder, array, *given[:2]), align=8)

    fits = array.layout == "C" and array.dtype == types.float64
    return (types.void(array, types.int64, _QUAD), build) if fits else None


@intrinsic
def root(_: Any, vector: Any) -> Any:
    """The square roots of the magnitudes."""

    def build(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        for name in ("llvm.fabs.v4f64", "llvm.sqrt.v4f64"):
            function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(_VECTOR, [_VECTOR]), name)
            given = [builder.call(function, given)]
        return given[0]

    return _QUAD(_QUAD), build


def _define(operation: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        kinds = [kind if kind == _QUAD else types.float64 for kind in (left, right)]

        def build(context: Any, builder: Any, signature: Any, given: Any) -> Any:
            both = (x if kind == _QUAD else _packed(builder, [x] * 4) for x, kind in zip(given, kinds, strict=True))
            return getattr(builder, instruction)(*both, flags=("contract",))

        return _QUAD(*kinds), build

    @overload(operation, jit_options={"forceinline": True})
    def choose(left: Any, right: Any) -> Any:
        def implementation(left: Any, right: Any) -> Any:
            return apply(left, right)

        return implementation if _QUAD in (left, right) else None


for _operation, _instruction in ((operator.add, "fadd"), (operator.sub, "fsub"), (operator.mul, "fmul")):
    _define(_operation, _instruction)
