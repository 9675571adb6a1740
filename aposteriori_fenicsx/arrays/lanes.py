"""Eight numbers as one value in a kernel, so that the short loops of a cell fill the vector units.

`Lanes` add to and subtract from each other, and multiply with each other or, from the left, with a number. LLVM maps
them to whatever registers the processor has. No index is checked.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 8

_VECTOR, _INDEX = ir.VectorType(ir.DoubleType(), LANES), ir.IntType(32)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = _LanesType()
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _repeated(builder: Any, value: Any) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, LANES), None)
    return builder.shuffle_vector(
        builder.insert_element(empty, value, _INDEX(0)), empty, ir.VectorType(_INDEX, LANES)(None)
    )


def _arithmetic(operation: Callable[[Any, Any], Any], instruction: str, lefts: tuple[Any, ...]) -> None:
    type_callable(operation)(lambda _: lambda a, b: _lanes if a in lefts and b == _lanes else None)
    for left in lefts:

        @lower_builtin(operation, left, _lanes)
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            a, b = arguments
            return getattr(builder, instruction)(
                a if a.type == _VECTOR else _repeated(builder, a), b, flags=["contract"]
            )


for _operation, _instruction in (
    (operator.add, "fadd"),
    (operator.iadd, "fadd"),
    (operator.sub, "fsub"),
    (operator.isub, "fsub"),
):
    _arithmetic(_operation, _instruction, (_lanes,))
_arithmetic(operator.mul, "fmul", (_lanes, types.float64))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Of the entry of the first argument, a contiguous array, at the second, an index or a tuple of them."""
    (kind, index_kind), (array, index) = signature.args[:2], arguments[:2]
    several = isinstance(index_kind, types.BaseTuple)
    parts = zip(cgutils.unpack_tuple(builder, index), index_kind, strict=True) if several else [(index, index_kind)]
    indices = [context.cast(builder, part, part_kind, types.intp) for part, part_kind in parts]
    assert kind.layout == "C" and kind.dtype == types.float64 and kind.ndim == len(indices)
    entry = cgutils.get_item_pointer(context, builder, kind, context.make_array(kind)(context, builder, array), indices)
    return builder.bitcast(entry, _VECTOR.as_pointer())


@intrinsic
def filled(_: Any, number: Any) -> Any:
    """The number in every lane."""
    return _lanes(types.float64), lambda context, builder, signature, arguments: _repeated(builder, arguments[0])


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """The entries from this index on."""
    return _lanes(array, index), lambda *given: given[1].load(_address(*given), align=8)


@intrinsic
def load_first(_: Any, vector: Any, index: Any, count: Any) -> Any:
    """As `load`, but the lanes from `count` on, which is not negative, are zero, and may lie past the vector's end."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, (_, index, count), word = _address(context, builder, signature, arguments), arguments, ir.IntType(64)
        words, size = ir.VectorType(word, LANES), context.make_array(vector)(context, builder, arguments[0]).nitems
        table = cgutils.global_constant(
            builder, "lane_masks", ir.ArrayType(word, 2 * LANES)([-1] * LANES + [0] * LANES)
        )
        dropped = builder.select(builder.icmp_signed("<", count, word(LANES)), builder.sub(word(LANES), count), word(0))
        mask = builder.load(builder.bitcast(builder.gep(table, [word(0), dropped]), words.as_pointer()), align=8)
        result = cgutils.alloca_once(builder, _VECTOR)
        # A masked load is ten times slower on some processors, so it serves only where the other would read too far.
        with builder.if_else(builder.icmp_signed("<=", builder.add(index, word(LANES)), size), True) as (inside, end):
            with inside:
                kept = builder.and_(builder.bitcast(builder.load(address, align=8), words), mask)
                builder.store(builder.bitcast(kept, _VECTOR), result)
            with end:
                wanted = builder.icmp_signed("!=", mask, words(None))
                kind = ir.FunctionType(_VECTOR, [address.type, _INDEX, wanted.type, _VECTOR])
                masked = cgutils.get_or_insert_function(builder.module, kind, f"llvm.masked.load.v{LANES}f64.p0")
                builder.store(builder.call(masked, [address, _INDEX(8), wanted, _VECTOR(None)]), result)
        return builder.load(result)

    return _lanes(vector, types.int64, types.int64), generate


@intrinsic
def store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Overwrite the entries from this index on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)

    return types.void(array, index, _lanes), generate


@intrinsic
def lane_sum(_: Any, lanes: Any) -> Any:
    """The sum of the lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value, half = arguments[0], LANES
        while half := half // 2:
            parts = (ir.VectorType(_INDEX, half)(list(range(first, first + half))) for first in (0, half))
            value = builder.fadd(*(builder.shuffle_vector(value, value, part) for part in parts))
        return builder.extract_element(value, _INDEX(0))

    return types.float64(_lanes), generate
