"""An array of expressions that behaves as a NumPy array of numbers, and records what is done with it.

Its entries are an object array of the full shape, so that slices, views and broadcasting are NumPy's own.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import NDArray

from .expression import Expression, apply, constant
from .vocabulary import FUNCTIONS, ON_BOOLEANS, UFUNCS, piecewise, truncated, truth

# How many symbolic points a function is called on. Few functions treat this length of an axis specially.
POINTS = 7
# Every entry of a table is evaluated at every quadrature point, so larger tables are cheaper as black boxes.
LARGEST_TABLE = 256
_MOST_ENTRIES = 20_000

# NumPy's functions that are no ufuncs, and what stands for each. `numpy_functions` fills it.
ARRAY_FUNCTIONS: dict[Callable[..., Any], Callable[..., Any]] = {}

_METHODS = {"sum", "prod", "mean", "min", "max", "any", "all", "argmin", "argmax", "dot", "clip", "round", "nonzero"}
_REARRANGING_METHODS = {"reshape", "transpose", "swapaxes", "ravel", "flatten", "squeeze", "repeat", "copy"}


class Untraceable(TypeError):
    """The function does something that no expression states. The message completes "it …"."""


class _UnknownAttribute(Untraceable, AttributeError):
    """It is an `AttributeError` too, since NumPy probes its arguments for attributes."""


@dataclass(frozen=True)
class Chosen:
    """The indices at which a mask holds, as `np.nonzero` gives them. They serve only as an index."""

    mask: "Symbols"


class Symbols(NDArrayOperatorsMixin):
    """Stands in for an array of numbers.

    Selecting by a mask keeps all entries, since the mask is applied where the result is assigned: `k[m] = f(x[m])` is
    `k = where(m, f(x), k)`.

    Attributes:
        entries: An object array of expressions.
        dtype: What NumPy's array would have. It decides what `+` does to truth values, and what an assignment rounds.
    """

    def __init__(self, entries: Any, dtype: Any = float) -> None:
        self.entries: NDArray[np.object_] = np.asarray(entries, object)
        self.dtype = np.dtype(dtype)
        if self.dtype.kind not in "biuf":
            raise Untraceable(f"computes with values of the type {self.dtype}")

    @property
    def shape(self) -> tuple[int, ...]:
        return self.entries.shape

    @property
    def ndim(self) -> int:
        return self.entries.ndim

    @property
    def size(self) -> int:
        return self.entries.size

    @property
    def T(self) -> "Symbols":
        return Symbols(self.entries.T, self.dtype)

    def __len__(self) -> int:
        return len(self.entries)

    def __iter__(self) -> Iterator["Symbols"]:
        return (self[row] for row in range(len(self)))

    def __getattr__(self, name: str) -> Any:
        if name in _METHODS:
            return partial(ARRAY_FUNCTIONS[getattr(np, name)], self)
        if name in _REARRANGING_METHODS:
            return lambda *arguments, **options: Symbols(getattr(self.entries, name)(*arguments, **options), self.dtype)
        raise _UnknownAttribute(f"uses an array's {name}")

    def astype(self, dtype: Any, copy: bool = True) -> "Symbols":
        """The values as NumPy casts them."""
        kind = np.dtype(dtype).kind
        if kind == "b" and self.dtype.kind != "b":
            return entrywise(truth, self, dtype=dtype)
        if kind in "iu" and self.dtype.kind == "f":
            return entrywise(truncated, self, dtype=dtype)
        return Symbols(self.entries.copy(), dtype) if copy or dtype != self.dtype else self

    def fill(self, value: Any) -> None:
        """Set all entries."""
        self[...] = value

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        if any(entry.operation != "constant" for entry in self.entries.flat):
            raise Untraceable("hands the coordinates to code that needs their values")
        values = np.reshape([entry.leaf for entry in self.entries.flat], self.shape)
        return values.astype(self.dtype if dtype is None else dtype)

    def __bool__(self) -> bool:
        if any(entry.operation != "constant" for entry in self.entries.flat):
            raise Untraceable("branches on the coordinates with Python's if, and, or, min or max")
        return bool(self.__array__())

    def __float__(self) -> float:
        return float(self.__array__())

    def __int__(self) -> int:
        return int(self.__array__())

    def __getitem__(self, key: Any) -> "Symbols":
        parts = _index_parts(key)
        if any(isinstance(part, Symbols) and part.dtype != bool for part in parts):
            return looked_up(self, parts)
        return Symbols(self.entries[_unmasked(parts)], self.dtype)

    def __setitem__(self, key: Any, value: Any) -> None:
        parts = _index_parts(key)
        masks = [place for place, part in enumerate(parts) if isinstance(part, Symbols)]
        if len(masks) > 1 or any(parts[place].dtype != bool for place in masks):
            raise Untraceable("assigns to places that it computes from the coordinates")
        assigned = as_symbols(value).astype(self.dtype).entries
        updated = self.entries.copy()
        updated[_unmasked(parts)] = assigned if assigned.ndim else assigned.item()
        if masks:
            updated = np.frompyfunc(FUNCTIONS["where"], 3, 1)(
                _aligned(parts, masks[0], self.ndim), updated, self.entries
            )
        self.entries[...] = updated

    def __array_function__(self, function: Callable[..., Any], types: Any, arguments: Any, options: Any) -> Any:
        if function not in ARRAY_FUNCTIONS:
            raise Untraceable(f"calls NumPy's {function.__name__}")
        return ARRAY_FUNCTIONS[function](*arguments, **options)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method == "reduce":
            return folded(ufunc, *inputs, **options)
        if method == "outer":
            first, second = map(as_symbols, inputs)
            return ufunc(first.reshape(first.shape + (1,) * second.ndim), second, **options)
        (target,) = options.pop("out", (None,))
        mask = options.pop("where", True)
        if method != "__call__" or options:
            raise Untraceable(f"calls {ufunc.__name__} with {', '.join(options) or method}")
        result = contracted(ufunc, *inputs) if ufunc is np.matmul else _ufunc_result(ufunc, inputs)
        if target is None:
            return result
        if not isinstance(target, Symbols):
            raise Untraceable("changes in place an array that was made elsewhere")
        target[...] = result if mask is True else np.where(mask, result, target)
        return target


def holds_symbols(value: Any) -> bool:
    """Whether the value is symbolic, or is a nested list with a symbolic item."""
    return isinstance(value, Symbols | Chosen) or (isinstance(value, list | tuple) and any(map(holds_symbols, value)))


def as_symbols(value: Any) -> Symbols:
    """What `np.asarray` does, for numbers, arrays and nested lists that may hold symbols."""
    if isinstance(value, Symbols):
        return value
    if isinstance(value, list | tuple) and holds_symbols(value):
        rows = [as_symbols(row) for row in value]
        return Symbols(np.stack([row.entries for row in rows]), np.result_type(*(row.dtype for row in rows)))
    numbers = np.asarray(value)
    if numbers.dtype.kind not in "biuf" or isinstance(value, np.ma.MaskedArray):
        raise Untraceable(f"computes with a {type(value).__name__} that is not plain real numbers")
    _refuse_large(numbers.size)
    return Symbols(np.frompyfunc(constant, 1, 1)(numbers), numbers.dtype)


def entrywise(function: Callable[..., Expression], *operands: Any, dtype: Any = float) -> Symbols:
    """A function of expressions, applied to the entries of broadcast arrays."""
    entries = [as_symbols(operand).entries for operand in operands]
    _refuse_large(np.broadcast(*entries).size)
    return Symbols(np.frompyfunc(function, len(entries), 1)(*entries), dtype)


def common_type(*operands: Any) -> np.dtype[Any]:
    """The type to which NumPy promotes the operands."""
    return np.result_type(*map(_specimen, operands))


def contracted(product: Callable[..., Any], *factors: Any) -> Symbols:
    """A sum of products, such as `np.dot`, which NumPy itself forms of the expressions."""
    result = Symbols(product(*(as_symbols(factor).entries for factor in factors)), float)
    dtype = common_type(*factors)
    return result.astype(bool) if dtype.kind == "b" else Symbols(result.entries, dtype)


def folded(ufunc: np.ufunc, array: Any, axis: Any = 0, dtype: Any = None, *, keepdims: bool = False) -> Symbols:
    """What `ufunc.reduce` does."""
    array = as_symbols(array)
    array = array.astype(ufunc.reduce(_specimen(array), dtype=dtype).dtype)
    axes = normalize_axis_tuple(range(array.ndim) if axis is None else axis, array.ndim)
    entries = np.moveaxis(array.entries, axes, range(len(axes)))
    result = reduce(ufunc, Symbols(entries.reshape(-1, *entries.shape[len(axes) :]), array.dtype))
    return Symbols(np.expand_dims(result.entries, axes), result.dtype) if keepdims else result


def looked_up(table: Any, indices: Sequence[Any]) -> Symbols:
    """`table[indices]` for integers that depend on position, as a tree of tests. Negative ones count from the end."""
    refuse_large_table(np.size(table))
    table = as_symbols(table)
    if isinstance(indices[0], slice):
        return as_symbols([looked_up(row, indices[1:]) for row in table[indices[0]]])
    indices = [as_symbols(index) for index in indices]
    if any(index.dtype.kind not in "iu" for index in indices):
        raise Untraceable("indexes a table with something other than integers")

    def entry(values: Any, *places: Expression) -> Expression:
        if not places:
            return values
        rows = [entry(row, *places[1:]) for row in values]
        from_start = piecewise(places[0], np.arange(1, len(rows)) - 0.5, rows)
        from_end = piecewise(places[0], np.arange(1 - len(rows), 0) - 0.5, rows)
        return apply("where", apply("less", places[0], -0.5), from_end, from_start)

    rest = table.shape[len(indices) :]
    columns = [entrywise(partial(entry, table.entries[..., *place]), *indices).entries for place in np.ndindex(rest)]
    return Symbols(np.stack(columns, axis=-1).reshape(columns[0].shape + rest), table.dtype)


def refuse_large_table(size: int) -> None:
    """Give up on a table beyond `LARGEST_TABLE`."""
    if size > LARGEST_TABLE:
        raise Untraceable(f"reads a table of {size} entries, and the limit is {LARGEST_TABLE}")


def _refuse_large(size: int) -> None:
    if size > _MOST_ENTRIES:
        raise Untraceable("computes with arrays too large to follow")


def _specimen(value: Any) -> Any:
    """Something that NumPy promotes as it does the value. Python's own numbers yield to the other operand's type."""
    return value if isinstance(value, int | float) else np.ones(1, as_symbols(value).dtype)


def _ufunc_result(ufunc: np.ufunc, inputs: Sequence[Any]) -> Symbols:
    name = ufunc.__name__
    if name not in UFUNCS and name not in ON_BOOLEANS:
        raise Untraceable(f"calls {name}")
    dtype = ufunc(*map(_specimen, inputs)).dtype
    if dtype.kind == "b":
        name = ON_BOOLEANS.get(name, name)
    if name not in UFUNCS:
        raise Untraceable(f"calls {name} on integers")
    return entrywise(UFUNCS[name], *inputs, dtype=dtype)


def _index_parts(key: Any) -> list[Any]:
    parts = key if isinstance(key, tuple) else (key,)
    # `k[np.where(mask), ...]` has a tuple within the tuple.
    parts = tuple(
        part[0] if isinstance(part, tuple) and holds_symbols(part) and len(part) == 1 else part for part in parts
    )
    return [part.mask if isinstance(part, Chosen) else part for part in parts]


def _unmasked(parts: Sequence[Any]) -> tuple[Any, ...]:
    """The index with each symbolic mask true everywhere."""
    return tuple(np.ones(part.shape, bool) if isinstance(part, Symbols) else part for part in parts)


def _aligned(parts: Sequence[Any], place: int, dimensions: int) -> NDArray[np.object_]:
    """The entries of the mask `parts[place]`, shaped to broadcast along the axes that it indexes."""

    def axes(some: Sequence[Any]) -> int:
        return sum(part is not None for part in some)

    mask = parts[place].entries
    from_the_end = any(part is Ellipsis for part in parts[:place])
    following = axes(parts[place + 1 :]) if from_the_end else dimensions - axes(parts[:place]) - mask.ndim
    return mask.reshape(mask.shape + (1,) * following)
