"""Compare the translation of a UFL expression with the values that UFL itself computes, in Python, at a few points."""

import warnings
from typing import Any

import numpy as np
import ufl
from numpy.typing import NDArray
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_post_traversal
from ufl.utils.stacks import StackDict

from ...kernels.types import FloatArray
from .boxes import box_of
from .program import Program
from .trace_check import spread_points

# The translation is compared with UFL's own evaluation at so many points.
_POINTS = 8
# UFL visits a shared part once for each use. Beyond so many visits for a value, the check would take seconds.
_MOST_VISITS = 20_000
# The share of a value, and of the largest term in it, by which the order of the arithmetic may move it.
_VALUE_ROUNDING = 1e-8
_CANCELLATION = 1e-11
_EVALUATED = (ufl.SpatialCoordinate, ufl.Constant, classes.ConstantValue, classes.MultiIndex, classes.Label)


def mistranslated_at(root: Any, translation: NDArray[np.object_], bounds: FloatArray) -> FloatArray | None:
    """A point within the bounds, of shape (2, d), at which the two differ; or None. Not collective.

    Only an expression of the coordinates and of constants has values without a mesh, so others are not compared.
    """
    terminals = [node for node in unique_post_traversal(root) if isinstance(node, classes.Terminal)]
    if not all(isinstance(node, _EVALUATED) for node in terminals):
        return None
    constants = {node: node.value for node in terminals if isinstance(node, ufl.Constant)}
    root = expand_derivatives(root)
    if _visits(root) > _MOST_VISITS:
        return None
    program = Program(list(translation.flat))
    points = spread_points(box_of(bounds))[: bounds.shape[1], :_POINTS]
    steps = program.run(points[:, None], np.zeros(_POINTS, np.int64))
    largest = np.abs(np.broadcast_arrays(points[:1], *steps)[1:]).max(axis=(0, 1))
    for point, found, term in zip(points.T, program.results(steps, (1, _POINTS))[:, 0].T, largest, strict=True):
        expected = _evaluated(root, point, constants)
        if (np.abs(found - expected) > _VALUE_ROUNDING * np.abs(expected) + _CANCELLATION * term).any():
            return point
    return None


def _visits(root: Any) -> int:
    counts: dict[Any, int] = {}
    for node in unique_post_traversal(root):
        repeats = node.dimension() if isinstance(node, classes.IndexSum) else 1
        counts[node] = 1 + repeats * sum(counts[operand] for operand in node.ufl_operands)
    return counts[root]


def _evaluated(root: Any, point: FloatArray, constants: dict[Any, Any]) -> FloatArray:
    """All components; NaN where UFL has no real value, or cannot evaluate an operator."""
    try:
        with warnings.catch_warnings(action="error"):
            place = tuple(point.tolist())
            values = [root.evaluate(place, constants, part, StackDict()) for part in np.ndindex(root.ufl_shape)]
            return np.array(values, np.float64)
    except Exception:
        return np.array(np.nan)
