"""From a NumPy function of position to its expression, by calling it on symbols and checking the result."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...kernels.types import FloatArray
from .black_boxes import Sampled
from .boxes import box_of, pruned
from .expression import Expression, black_box, coordinate, in_order
from .numpy_proxy import with_numpy_proxy
from .program import Program
from .symbols import POINTS, Symbols, Untraceable, as_symbols
from .trace_check import disagrees, feature_points, side_points, spread_points

type Function = Callable[[FloatArray], Any]

# Quadrature holds the values of all operations at once, some 200 kB for each.
_MOST_OPERATIONS = 5_000
# Where a function with no domain, such as a flow law, is checked.
_MAGNITUDES = np.geomspace(1e-20, 1e20, 1201)


def trace(function: Function) -> Expression:
    """The expression of a scalar function of positive coordinates of any size, or else a black box."""
    components = trace_components(function, None)
    return components[0] if len(components) == 1 else black_box(Sampled(function, "it returns several values a point"))


def trace_components(function: Function, bounds: FloatArray | None) -> list[Expression]:
    """The components of a function of points of shape (3, n), as DOLFINx interpolates them. Not collective.

    They are black boxes unless the function can be traced and the trace has its values at sample points.

    Args:
        function: Returns shape (n,), or (..., n) for a vector or a tensor.
        bounds: Shape (2, d): the box in which the expressions are to hold.
    """
    box = None if bounds is None else box_of(bounds)
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            expressions = call_on_symbols(with_numpy_proxy(function))
            if box is not None:
                expressions = [pruned(expression, box) for expression in expressions]
            check_trace(function, expressions, box)
        return expressions
    except Exception as error:
        reason = reason_for(error)
    count = 1
    # A function that fails here is left to fail where its values are needed.
    with suppress(Exception), np.errstate(all="ignore"):
        count = len(_values(function, spread_points(np.outer([0, 1], np.ones(3)) if box is None else box)))
    return black_boxes(function, count, reason)


def reason_for(error: Exception) -> str:
    """Why a function has no trace, as `Sampled.reason` says it."""
    if isinstance(error, Untraceable):
        return f"it {error}"
    return f"tracing it ended in {type(error).__name__}: {' '.join(str(error).split())[:120].rstrip('.')}"


def black_boxes(function: Function, count: int, reason: str) -> list[Expression]:
    """The function's `count` components, to be sampled for the given reason."""
    if count == 1:
        return [black_box(Sampled(function, reason))]
    return [black_box(Sampled(partial(_component, function, row), reason)) for row in range(count)]


def _component(function: Function, row: int, points: FloatArray) -> FloatArray:
    return _values(function, points)[row]


def _values(function: Function, points: FloatArray) -> FloatArray:
    return _rows(function(points.copy()), points.shape[1], lambda part: np.asarray(part, np.float64))


def _rows(result: Any, count: int, as_array: Callable[[Any], NDArray[Any]]) -> NDArray[Any]:
    """What a function returned for `count` points, in the shape (components, count)."""
    if isinstance(result, list | tuple) and len(result) != count:
        return np.concatenate([_rows(part, count, as_array) for part in result])
    array = as_array(result)
    if array.size in (1, count):
        return np.broadcast_to(array.reshape(1, -1), (1, count))
    if array.shape[-1] != count:
        raise Untraceable(f"returns the shape {array.shape} for {count} points")
    return array.reshape(-1, count)


def call_on_symbols(function: Callable[[Any], Any]) -> list[Expression]:
    """The components that the function gives for symbolic points.

    Each point has its own coordinates, which shows whether all are treated alike and apart from each other.
    """
    points = np.array([[coordinate(axis) for _ in range(POINTS)] for axis in range(3)])
    result = function(Symbols(points.copy()))
    rows = _rows(result, POINTS, lambda part: as_symbols(part).entries)
    for own, values in zip(points.T, rows.T, strict=True):
        if not {node for node in in_order(values) if node.operation == "coordinate" and node.leaf < 3} <= set(own):
            raise Untraceable("makes the value at one point depend on other points")
    if any(len(set(Program(row).outputs)) > 1 for row in rows):
        raise Untraceable("does not treat all points alike")
    return list(rows[:, 0])


def check_trace(function: Function, expressions: list[Expression], box: FloatArray | None) -> None:
    """Raise `Untraceable` if the expressions are too long, or differ from the function at sample points."""
    if len(in_order(expressions)) > _MOST_OPERATIONS:
        raise Untraceable(f"takes more than {_MOST_OPERATIONS} operations")

    def compare(points: FloatArray, values: FloatArray) -> None:
        for expression, expected in zip(expressions, values, strict=True):
            if (wrong := disagrees(expression, points, expected)).any():
                place = ", ".join(f"{value:.6g}" for value in points[:, np.argmax(wrong)])
                raise Untraceable(f"differs from its trace at ({place})")

    if box is None:
        points = np.tile(_MAGNITUDES, (3, 1))
        compare(points, _values(function, points))
        return
    points = np.concatenate([spread_points(box), feature_points(expressions, box)], axis=1)
    compare(points, _values(function, points))
    # Twice as many, lest the function count the points in a mask and happen to find `POINTS`.
    points = np.tile(points, 2)
    compare(points, _values(function, points))
    # A lookup by `int(n * x)` runs off its table on the box's far side, where no quadrature point lies.
    with suppress(IndexError):
        points = np.concatenate([spread_points(box), side_points(box)], axis=1)
        compare(points, _values(function, points))
