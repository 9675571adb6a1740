"""Rays through facets, which tell the inside of a closed surface from its outside."""

import numpy as np

from ...kernels.compiled import njit_cached
from ...kernels.types import FloatArray, IntArray
from ..boxes import box_tree, boxes_around
from ..vectors import Vector, cross, dot, minus, point

# No mesh has edges or faces along this direction, whose components have no simple ratios.
DIRECTION = (1.0, np.pi / 7, np.e / 11)
_SLOWNESS = 1 / np.array(DIRECTION)


def winding_numbers(points: FloatArray, walls: IntArray, origins: FloatArray) -> IntArray:
    """How many times a closed surface of outward walls winds around each origin."""
    if len(walls) == 0:
        return np.zeros(len(origins), np.int64)
    tree, order = box_tree(boxes_around(points[walls]))
    return _wind(points, walls[order], tree, origins)


@njit_cached
def crossing(points: FloatArray, walls: IntArray, wall: int, origin: Vector) -> tuple[bool, bool]:
    """Whether the ray from the origin runs with this wall's normal, and whether it meets the wall."""
    a, b = minus(point(points, walls[wall, 0]), origin), minus(point(points, walls[wall, 1]), origin)
    c = minus(point(points, walls[wall, 2]), origin) if walls.shape[1] == 3 else (0.0, 0.0, 1.0)
    # The direction is the sum of the corners, times these weights, over the determinant.
    u, v = dot(cross(b, c), DIRECTION), dot(cross(c, a), DIRECTION)
    w = dot(cross(a, b), DIRECTION) if walls.shape[1] == 3 else u
    sign = np.sign(dot(cross(a, b), c))
    return u + v + (w if walls.shape[1] == 3 else 0.0) > 0, u * sign > 0 and v * sign > 0 and w * sign > 0


@njit_cached
def _wind(points: FloatArray, walls: IntArray, tree: FloatArray, origins: FloatArray) -> IntArray:
    windings, leaves, stack = np.zeros(len(origins), np.int64), len(tree) // 2, np.empty(66, np.int64)
    for ray in range(len(origins)):
        origin, stack[0], height = point(origins, ray), 1, 1
        while height:
            height -= 1
            node, enters, exits = stack[height], 0.0, np.inf
            for k in range(points.shape[1]):
                enters = max(enters, (tree[node, 0, k] - origin[k]) * _SLOWNESS[k])
                exits = min(exits, (tree[node, 1, k] - origin[k]) * _SLOWNESS[k])
            if enters > exits * (1 + 1e-12):
                continue
            if node < leaves:
                stack[height], stack[height + 1] = 2 * node, 2 * node + 1
                height += 2
            else:
                leaving, meets = crossing(points, walls, node - leaves, origin)
                windings[ray] += meets * (2 * leaving - 1)
    return windings
