"""NumPy's functions other than ufuncs, on symbols. Each takes the arguments of its original, or the usual ones."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from .expression import Expression, apply, constant
from .symbols import (
    ARRAY_FUNCTIONS,
    POINTS,
    Chosen,
    Symbols,
    Untraceable,
    as_symbols,
    common_type,
    contracted,
    entrywise,
    folded,
    looked_up,
    refuse_large_table,
)
from .vocabulary import FUNCTIONS, piecewise


def _rearranged(function: Callable[..., Any], array: Any, *arguments: Any, **options: Any) -> Symbols:
    array = as_symbols(array)
    return Symbols(function(array.entries, *arguments, **options), array.dtype)


def _joined(function: Callable[..., Any], arrays: Any, *arguments: Any, **options: Any) -> Symbols:
    arrays = [as_symbols(array) for array in arrays]
    return Symbols(function([array.entries for array in arrays], *arguments, **options), common_type(*arrays))


def _array(value: Any, dtype: Any = None, *, copy: bool | None = True, order: Any = None, ndmin: int = 0) -> Symbols:
    array = as_symbols(value)
    array = array.astype(array.dtype if dtype is None else dtype, copy=bool(copy))
    return array.reshape((1,) * (ndmin - array.ndim) + array.shape)


def _full(shape: Any, fill_value: Any, dtype: Any = None) -> Symbols:
    return _array(_rearranged(np.broadcast_to, fill_value, shape), dtype)


def _full_like(array: Any, fill_value: Any, dtype: Any = None, *, shape: Any = None) -> Symbols:
    array = as_symbols(array)
    return _full(array.shape if shape is None else shape, fill_value, array.dtype if dtype is None else dtype)


def _filled_like(value: float, array: Any, dtype: Any = None, *, shape: Any = None) -> Symbols:
    return _full_like(array, value, dtype, shape=shape)


def _reduction(ufunc: np.ufunc, array: Any, axis: Any = None, dtype: Any = None, *, keepdims: bool = False) -> Any:
    array = as_symbols(array)
    if ufunc in (np.logical_or, np.logical_and) and axis is None and POINTS in array.shape:
        # A shortcut such as `if mask.any():`. The general case is that the mask holds at some points but not at all.
        return np.bool_(ufunc is np.logical_or)
    if ufunc is np.add and array.dtype == bool and array.shape == (POINTS,):
        # As in `np.ones(mask.sum())`: the length of a selection, which keeps all points.
        return POINTS
    return folded(ufunc, array, axis, dtype, keepdims=keepdims)


def _mean(array: Any, axis: Any = None, *, keepdims: bool = False) -> Symbols:
    sums = folded(np.add, array, axis, keepdims=keepdims)
    return sums / (as_symbols(array).size // sums.size)


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Symbols:
    x = as_symbols(x).astype(float)
    if ord is not None and not (isinstance(axis, int) or x.ndim == 1):
        raise Untraceable("takes the norm of a matrix")
    if ord in (np.inf, -np.inf):
        return folded(np.maximum if ord > 0 else np.minimum, abs(x), axis, keepdims=keepdims)
    if ord in (None, 2):
        return folded(np.add, x * x, axis, keepdims=keepdims) ** 0.5
    return folded(np.add, abs(x) ** ord, axis, keepdims=keepdims) ** (1 / ord)


def _place_of_extreme(beats: np.ufunc, keep: np.ufunc, array: Any, axis: int = 0) -> Symbols:
    best, *others = _rearranged(np.moveaxis, array, axis, 0)
    place = _filled_like(0, best, int)
    for index, other in enumerate(others, 1):
        place = _where(beats(other, best), index, place)
        best = keep(other, best)
    return place


def _einsum(subscripts: str, *factors: Any, optimize: Any = False) -> Symbols:
    return contracted(partial(np.einsum, subscripts), *factors)


def _product(function: Callable[..., Any], a: Any, b: Any, *arguments: Any, **options: Any) -> Symbols:
    return contracted(lambda first, second: function(first, second, *arguments, **options), a, b)


def _nonzero(mask: Any) -> tuple[Chosen]:
    if as_symbols(mask).ndim != 1:
        raise Untraceable("lists the places at which a mask of several axes holds")
    return (Chosen(as_symbols(mask).astype(bool)),)


def _where(condition: Any, *choices: Any) -> Any:
    if not choices:
        return _nonzero(condition)
    return entrywise(FUNCTIONS["where"], condition, *choices, dtype=common_type(*choices))


def _select(condlist: Sequence[Any], choicelist: Sequence[Any], default: Any = 0) -> Symbols:
    result = default
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        result = _where(condition, choice, result)
    return result


def _piecewise(x: Any, condlist: Any, funclist: Sequence[Any], *arguments: Any, **options: Any) -> Symbols:
    x = as_symbols(x)
    conditions = list(as_symbols(condlist).astype(bool).reshape(-1, *x.shape))
    values = [piece(x.copy(), *arguments, **options) if callable(piece) else piece for piece in funclist]
    default = values.pop() if len(values) == len(conditions) + 1 else 0
    # Where several conditions hold, the last one counts.
    return _select(conditions[::-1], values[::-1], default).astype(x.dtype)


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Symbols:
    a = as_symbols(a).copy()
    for limit, ufunc in ((a_min, np.maximum), (min, np.maximum), (a_max, np.minimum), (max, np.minimum)):
        if limit is not None:
            a = ufunc(a, limit)
    return a


def _isclose(a: Any, b: Any, rtol: Any = 1e-5, atol: Any = 1e-8, equal_nan: bool = False) -> Symbols:
    b = as_symbols(b).astype(float)
    return abs(a - b) <= atol + rtol * abs(b)


def _round(a: Any, decimals: int = 0) -> Symbols:
    a = as_symbols(a)
    return Symbols((np.rint(a * 10.0**decimals) / 10.0**decimals).entries, a.dtype)


def _increasing(values: Any) -> Any:
    values = np.asarray(values, float)
    refuse_large_table(values.size)
    if values.ndim != 1 or not (np.diff(values) >= 0).all():
        raise Untraceable("searches a table that is not sorted")
    return values


def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Symbols:
    knots = _increasing(xp)
    values = np.asarray(fp, float)
    slopes = np.diff(values) / np.where(np.diff(knots) > 0, np.diff(knots), np.inf)

    def interpolated(a: Expression) -> Expression:
        lines = [(a - knot) * slope + value for knot, slope, value in zip(knots, slopes, values, strict=False)]
        result = piecewise(a, knots, [constant(values[0]), *lines, constant(values[-1])])
        # This changes no value, but keeps a line's continuation past its knots out of the enclosures.
        result = apply("min", apply("max", result, values.min()), values.max())
        if left is not None:
            result = apply("where", apply("less", a, knots[0]), float(left), result)
        if right is not None:
            result = apply("where", apply("less", knots[-1], a), float(right), result)
        return result

    return entrywise(interpolated, x)


def _searchsorted(a: Any, v: Any, side: str = "left") -> Symbols:
    edges = _increasing(a)
    places = [constant(place) for place in range(len(edges) + 1)]
    test = "less_equal" if side == "left" else "less"
    return entrywise(lambda value: piecewise(value, edges, places, test), v, dtype=np.intp)


def _digitize(x: Any, bins: Any, right: bool = False) -> Symbols:
    bins = np.asarray(bins)
    side = "left" if right else "right"
    if bins[0] > bins[-1]:
        return len(bins) - _searchsorted(bins[::-1], x, side)
    return _searchsorted(bins, x, side)


def _take(a: Any, indices: Any, axis: int | None = None) -> Symbols:
    a = as_symbols(a)
    return a.ravel()[indices] if axis is None else a[(slice(None),) * (axis % a.ndim) + (indices,)]


def _choose(a: Any, choices: Sequence[Any]) -> Symbols:
    edges = np.arange(1, len(choices)) - 0.5
    return entrywise(lambda place, *rows: piecewise(place, edges, rows), a, *choices, dtype=common_type(*choices))


def _polyval(p: Any, x: Any) -> Symbols:
    result = _filled_like(0, x)
    for coefficient in p:
        result = result * x + coefficient
    return result


def _copyto(dst: Symbols, src: Any, *, where: Any = True) -> None:
    dst[...] = _where(where, src, dst)


_REARRANGING: Any = (
    *(np.transpose, np.reshape, np.ravel, np.squeeze, np.expand_dims, np.moveaxis, np.swapaxes, np.broadcast_to),
    *(np.atleast_1d, np.atleast_2d, np.tile, np.repeat, np.flip, np.roll, np.copy, np.delete),
)
_JOINING: Any = (np.stack, np.vstack, np.hstack, np.dstack, np.column_stack, np.concatenate)
_PRODUCTS: Any = (np.dot, np.inner, np.outer, np.tensordot, np.cross)
_REDUCTIONS: Any = {
    np.sum: np.add,
    np.prod: np.multiply,
    np.max: np.maximum,
    np.amax: np.maximum,
    np.min: np.minimum,
    np.amin: np.minimum,
    np.any: np.logical_or,
    np.all: np.logical_and,
}
_RULES: Any = {
    **{function: partial(_rearranged, function) for function in _REARRANGING},
    **{function: partial(_joined, function) for function in _JOINING},
    **{function: partial(_product, function) for function in _PRODUCTS},
    **{function: partial(_reduction, ufunc) for function, ufunc in _REDUCTIONS.items()},
    **dict.fromkeys((np.asarray, np.asanyarray, np.ascontiguousarray), partial(_array, copy=False)),
    np.array: _array,
    np.shape: lambda a: as_symbols(a).shape,
    np.ndim: lambda a: as_symbols(a).ndim,
    np.size: lambda a, axis=None: np.size(as_symbols(a).entries, axis),
    np.astype: lambda x, dtype: as_symbols(x).astype(dtype),
    np.full: _full,
    np.full_like: _full_like,
    np.zeros_like: partial(_filled_like, 0),
    np.empty_like: partial(_filled_like, 0),
    np.ones_like: partial(_filled_like, 1),
    np.mean: _mean,
    np.linalg.norm: _norm,
    np.argmin: partial(_place_of_extreme, np.less, np.minimum),
    np.argmax: partial(_place_of_extreme, np.greater, np.maximum),
    np.einsum: _einsum,
    np.nonzero: _nonzero,
    np.flatnonzero: lambda a: _nonzero(a)[0],
    np.where: _where,
    np.select: _select,
    np.piecewise: _piecewise,
    np.clip: _clip,
    np.isclose: _isclose,
    np.round: _round,
    np.around: _round,
    np.interp: _interp,
    np.searchsorted: _searchsorted,
    np.digitize: _digitize,
    np.take: _take,
    np.choose: _choose,
    np.polyval: _polyval,
    np.copyto: _copyto,
    np.putmask: lambda a, mask, values: _copyto(a, values, where=mask),
    np.count_nonzero: lambda a, axis=None: _reduction(np.add, as_symbols(a).astype(bool), axis),
}
ARRAY_FUNCTIONS.update(_RULES)


class Table(np.ndarray):
    """A view of an array of numbers that symbols can index."""

    def __getitem__(self, key: Any) -> Any:
        parts = key if isinstance(key, tuple) else (key,)
        if any(isinstance(part, Symbols) and part.dtype != bool for part in parts):
            return looked_up(np.asarray(self), parts)
        return super().__getitem__(key)
