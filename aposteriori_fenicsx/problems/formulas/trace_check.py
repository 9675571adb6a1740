"""Compare a trace with the function that it was made from, also within features that random points would miss."""

from collections.abc import Sequence

import numpy as np

from ...kernels.types import BoolArray, FloatArray
from .boxes import enclose_on_boxes
from .expression import Expression, in_order
from .program import Program

_RANDOM_POINTS = 400
_POINTS_ON_EACH_SIDE = 20
# The operations whose extremes are sought: tests, their conjunctions, and peaks.
_SOUGHT = ("less", "less_equal", "min", "max", "exp")
_MOST_TARGETS = 64
_BOXES_OF_A_TARGET = 6
# Halvings of the box, down to features of 10⁻⁹ of it.
_DEEPEST = 30
# The two may order their arithmetic differently, which moves a value by this share of itself,
_VALUE_ROUNDING = 1e-10
# or by this share of the usual values where terms cancel,
_CANCELLATION = 1e-15
# and a jump by this share of the coordinates. It exceeds the tolerance of `==` in an expression.
_PLACE_ROUNDING = 1e-12


def spread_points(box: FloatArray) -> FloatArray:
    """Shape (3, n): the same points in every run, within a box of shape (2, 3)."""
    shares = np.random.default_rng(0).random((3, _RANDOM_POINTS))
    return box[0, :, None] + shares * (box[1] - box[0])[:, None]


def side_points(box: FloatArray) -> FloatArray:
    """Shape (3, n): likewise on the sides of the box, where the tests of boundary conditions hold."""
    points = spread_points(box)[:, : 6 * _POINTS_ON_EACH_SIDE].reshape(3, 3, 2, -1)
    for axis in range(3):
        points[axis, axis] = box[:, axis, None]
    return points.reshape(3, -1)


def feature_points(expressions: Sequence[Expression], box: FloatArray) -> FloatArray:
    """Shape (3, n): points that close in on the narrow features of the expressions.

    A target is a node whose enclosure reaches far beyond its values at the spread points, such as a test that holds at
    none of them. For each, a few boxes on which the enclosure still does so are halved until a point in one gets there.
    """
    random = np.random.default_rng(1)
    nodes = in_order(expressions)
    targets = _targets(nodes, box)
    targets = [targets[index] for index in random.permutation(len(targets))[:_MOST_TARGETS]]
    size = box[1] - box[0]
    offsets = np.unique(np.indices((2, 2, 2)).reshape(3, -1) * (size > 0)[:, None], axis=1)
    corners = np.repeat(box[0, :, None], len(targets), axis=1)
    owners = np.arange(len(targets))
    found = [np.zeros((3, 0))]
    for _ in range(_DEEPEST):
        if not len(owners):
            break
        size = size / 2
        corners = (corners[:, :, None] + (offsets * size[:, None])[:, None]).reshape(3, -1)
        owners = np.repeat(owners, offsets.shape[1])
        points = corners + size[:, None] * random.random(corners.shape)
        # The boxes, and then their points as boxes of no size.
        intervals = enclose_on_boxes(
            nodes, np.stack([corners, points], 1), np.stack([corners + size[:, None], points], 1)
        )
        kept: list[int] = []
        for owner in np.unique(owners):
            node, sign, level = targets[owner]
            may_reach, reaches = (sign * intervals[node][int(sign > 0)] > level) & (owners == owner)
            if reaches.any():
                found.append(points[:, reaches])
            else:
                kept.extend(random.permutation(np.flatnonzero(may_reach))[:_BOXES_OF_A_TARGET])
        corners = corners[:, kept]
        owners = owners[kept]
        found.append(points[:, kept])
    return np.concatenate(found, axis=1)


def _targets(nodes: Sequence[Expression], box: FloatArray) -> list[tuple[Expression, int, float]]:
    """Each is a node, a sign, and a level that their product may exceed although it does so at no spread point."""
    sought = [node for node in nodes if node.operation in _SOUGHT]
    if not sought:
        return []
    points = spread_points(box)
    whole = enclose_on_boxes(nodes, *box)
    seen = enclose_on_boxes(nodes, points, points)
    targets = []
    for node in sought:
        for sign in (-1, 1):
            values = sign * seen[node][0]
            reach = sign * whole[node][int(sign > 0)]
            if np.isfinite(reach) and np.isfinite(values).all() and reach - np.max(values) > np.ptp(values):
                targets.append((node, sign, (reach + np.max(values)) / 2))
    return targets


def disagrees(expression: Expression, points: FloatArray, expected: FloatArray) -> BoolArray:
    """Whether the expression differs by more than rounding from the expected value at each point, of shape (3, n)."""
    values = Program([expression])(points[:, None], np.zeros(points.shape[1], np.int64))[0, 0]
    sizes = np.where(np.isfinite(expected), np.abs(expected), 0.0)
    slack = _VALUE_ROUNDING * sizes + _CANCELLATION * np.quantile(sizes[:_RANDOM_POINTS], 0.9)
    with np.errstate(all="ignore"):
        wrong = ~((np.abs(values - expected) <= slack) | (values == expected) | np.isnan(values) & np.isnan(expected))
        if wrong.any():
            shift = _PLACE_ROUNDING * np.abs(points)
            low, high = enclose_on_boxes(in_order([expression]), points - shift, points + shift)[expression]
            wrong &= np.isnan(values) | ~((low - slack <= expected) & (expected <= high + slack))
    return wrong
