"""SIMD vectors: several numbers as one value in a kernel, so that a cell's short loops fill the vector units.

Numba vectorises nothing but long simple loops. `Lanes` hold eight numbers, and `Quad`s four. Those of one width add,
subtract and multiply lane by lane, and a number multiplies them from the left. LLVM maps them to whatever registers
the processor has. They are read from and written to `Cursor`s or contiguous arrays of either precision, and no
index is checked.

| In a kernel | In NumPy |
|---|---|
| `load(a, i)` | `a[i : i + 8]` |
| `store(a, i, v)` | `a[i : i + 8] = v` |
| `load_quad(a, i)` | `a[4 * i : 4 * i + 4]` |
| `filled(x)` | `np.full(8, x)` |
| `first(v, n)` | `np.where(np.arange(8) < n, v, 0)` |
| `gather(a, indices)` | `a[indices[:8]]` |
| `lane(v, k)` | `v[k]` |
| `lane_sum(v)` | `v.sum()` |
| `root(v)` | `np.sqrt(np.abs(v))` |

The rest of this file tells Numba which of LLVM's instructions those are.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .cursors import address_of

type Lanes = Any
type Quad = Any

LANES = 8

_INDEX = ir.IntType(32)
_WORD = ir.IntType(64)


class _VectorType(types.Type):
    """Numba's type for so many doubles. `machine` is LLVM's."""

    def __init__(self, width: int) -> None:
        self.width = width
        self.machine = ir.VectorType(ir.DoubleType(), width)
        super().__init__(name=f"Vector{width}")


_lanes = _VectorType(LANES)
_quad = _VectorType(4)
register_model(_VectorType)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.machine))


def _repeated(builder: Any, value: Any, width: int) -> Any:
    """A vector with this value in every lane."""
    empty = ir.Constant(ir.VectorType(value.type, width), None)
    return builder.shuffle_vector(
        builder.insert_element(empty, value, _INDEX(0)), empty, ir.VectorType(_INDEX, width)(None)
    )


def _arithmetic(operation: Callable[[Any, Any], Any], instruction: str, lefts: tuple[Any, ...] = ()) -> None:
    """Give vectors an operator. Its left operand may also be a scalar of one of the types `lefts`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a, b = arguments
        a = a if a.type == b.type else _repeated(builder, a, b.type.count)
        return getattr(builder, instruction)(a, b, flags=["contract"])

    type_callable(operation)(lambda _: lambda a, b: b if isinstance(b, _VectorType) and a in (b, *lefts) else None)
    for left in (_VectorType, *lefts):
        lower_builtin(operation, left, _VectorType)(generate)


for _operation, _instruction in (
    (operator.add, "fadd"),
    (operator.iadd, "fadd"),
    (operator.sub, "fsub"),
    (operator.isub, "fsub"),
):
    _arithmetic(_operation, _instruction)
_arithmetic(operator.mul, "fmul", (types.float64,))


def _place(context: Any, builder: Any, signature: Any, arguments: Any, kind: _VectorType, stride: int) -> Any:
    """The pointer to the vector that the arguments (numbers, index) name."""
    address = address_of(context, builder, signature.args[0], arguments[0], builder.mul(arguments[1], _WORD(stride)))
    return builder.bitcast(address, _stored(context, signature, kind).as_pointer())


def _stored(context: Any, signature: Any, kind: _VectorType) -> Any:
    """The vector's type in memory, which has the precision of the first argument's numbers."""
    assert isinstance(signature.args[0].dtype, types.Float)
    return ir.VectorType(context.get_value_type(signature.args[0].dtype), kind.width)


def _access(kind: _VectorType, stride: int) -> tuple[Any, Any]:
    """`load(numbers, index)` and `store(numbers, index, vector)`, with an index that counts so many numbers."""

    def load(_: Any, numbers: Any, index: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            place = _place(context, builder, signature, arguments, kind, stride)
            return builder.fpext(builder.load(place, align=4), kind.machine)

        return kind(numbers, types.int64), generate

    def store(_: Any, numbers: Any, index: Any, vector: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            value = builder.fptrunc(arguments[2], _stored(context, signature, kind))
            builder.store(value, _place(context, builder, signature, arguments, kind, stride), align=4)

        return types.void(numbers, types.int64, kind), generate

    return intrinsic(load), intrinsic(store)


# The index counts numbers, over all axes of an array; but that of a quad counts quads.
load, store = _access(_lanes, 1)
load_quad, store_quad = _access(_quad, 4)


@intrinsic
def filled(_: Any, number: Any) -> Any:
    """`Lanes` that all hold the number."""
    return _lanes(types.float64), lambda context, builder, signature, arguments: _repeated(builder, arguments[0], LANES)


@intrinsic
def quad(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """The `Quad` of four numbers."""

    def generate(context: Any, builder: Any, signature: Any, numbers: Any) -> Any:
        vector = _quad.machine(ir.Undefined)
        for k, number in enumerate(numbers):
            vector = builder.insert_element(vector, number, _INDEX(k))
        return vector

    return _quad(*[types.float64] * 4), generate


def _below(builder: Any, count: Any) -> Any:
    """The mask of the first so many lanes."""
    return builder.icmp_signed("<", ir.VectorType(_WORD, LANES)(list(range(LANES))), _repeated(builder, count, LANES))


@intrinsic
def first(_: Any, lanes: Any, count: Any) -> Any:
    """So many of the lanes, and zeros in place of the others, even where those are not finite."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(_below(builder, arguments[1]), arguments[0], _lanes.machine(None))

    return _lanes(_lanes, types.int64), generate


@intrinsic
def load_first(_: Any, vector: Any, index: Any, count: Any) -> Any:
    """`first` of `load`, from an array that may end before the lanes from `count` on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array, index, count = arguments
        address = _place(context, builder, signature, arguments, _lanes, 1)
        size = context.make_array(vector)(context, builder, array).nitems
        wanted = _below(builder, count)
        result = cgutils.alloca_once(builder, _lanes.machine)
        zeros = _lanes.machine(None)
        # A masked load is ten times slower on some processors, so it serves only where the other would read too far.
        with builder.if_else(builder.icmp_signed("<=", builder.add(index, _WORD(LANES)), size), True) as (inside, end):
            with inside:
                builder.store(builder.select(wanted, builder.load(address, align=8), zeros), result)
            with end:
                kind = ir.FunctionType(_lanes.machine, [address.type, _INDEX, wanted.type, _lanes.machine])
                masked = cgutils.get_or_insert_function(builder.module, kind, f"llvm.masked.load.v{LANES}f64.p0")
                builder.store(builder.call(masked, [address, _INDEX(8), wanted, zeros]), result)
        return builder.load(result)

    return _lanes(vector, types.int64, types.int64), generate


@intrinsic
def gather(_: Any, numbers: Any, indices: Any) -> Any:
    """`Lanes` of the numbers at the indices that a cursor points to, which are not negative."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = _lanes.machine(ir.Undefined)
        for k in range(LANES):
            index = builder.zext(builder.load(builder.gep(arguments[1], [_WORD(k)])), _WORD)
            number = builder.load(address_of(context, builder, numbers, arguments[0], index))
            vector = builder.insert_element(vector, number, _INDEX(k))
        return vector

    return (_lanes(numbers, indices), generate) if numbers.dtype == types.float64 else None


@intrinsic
def lane(_: Any, vector: Any, k: Any) -> Any:
    """The number in lane k."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.extract_element(*arguments)

    return types.float64(vector, types.int32), generate


@intrinsic
def lane_sum(_: Any, vector: Any) -> Any:
    """The sum of the numbers."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value = arguments[0]
        half = vector.width
        while half := half // 2:
            parts = (ir.VectorType(_INDEX, half)(list(range(start, start + half))) for start in (0, half))
            value = builder.fadd(*(builder.shuffle_vector(value, value, part) for part in parts))
        return builder.extract_element(value, _INDEX(0))

    return types.float64(vector), generate


@intrinsic
def root(_: Any, vector: Any) -> Any:
    """The square roots of the magnitudes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(vector.machine, [vector.machine])
        for name in ("fabs", "sqrt"):
            function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{vector.width}f64")
            arguments = [builder.call(function, arguments)]
        return arguments[0]

    return vector(vector), generate
