"""Rays through facets, which tell the inside of a closed surface from its outside."""

import numpy as np

from ...kernels.compiled import njit_cached
from ...kernels.types import FloatArray, IntArray
from ..boxes import box_tree, boxes_around
from ..vectors import Vector, cross, dot, minus, point

# No mesh has edges or faces along this direction, whose components have no simple ratios.
DIRECTION = (1.0, np.pi / 7, np.e / 11)
_INVERSE_DIRECTION = 1 / np.array(DIRECTION)
# A ray that misses a box by less than this share of its way there may do so by rounding, and so enters it.
_GRAZING = 1e-12
# A walk down a binary tree stacks at most one node a level, and no tree has more than 64 levels.
_STACK_SIZE = 66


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
    u = dot(cross(b, c), DIRECTION)
    v = dot(cross(c, a), DIRECTION)
    w = dot(cross(a, b), DIRECTION) if walls.shape[1] == 3 else u
    sign = np.sign(dot(cross(a, b), c))
    return u + v + (w if walls.shape[1] == 3 else 0.0) > 0, u * sign > 0 and v * sign > 0 and w * sign > 0


@njit_cached
def _wind(points: FloatArray, walls: IntArray, tree: FloatArray, origins: FloatArray) -> IntArray:
    """Count each ray's crossings of the walls, +1 outwards and -1 inwards. The walls are the leaves of `tree`."""
    windings = np.zeros(len(origins), np.int64)
    leaves = len(tree) // 2
    stack = np.empty(_STACK_SIZE, np.int64)
    for ray in range(len(origins)):
        origin = point(origins, ray)
        stack[0] = 1
        height = 1
        while height:
            height -= 1
            node = stack[height]
            enters = 0.0
            exits = np.inf
            for k in range(points.shape[1]):
                enters = max(enters, (tree[node, 0, k] - origin[k]) * _INVERSE_DIRECTION[k])
                exits = min(exits, (tree[node, 1, k] - origin[k]) * _INVERSE_DIRECTION[k])
            if enters > exits * (1 + _GRAZING):
                continue
            if node < leaves:
                stack[height] = 2 * node
                stack[height + 1] = 2 * node + 1
                height += 2
            else:
                leaving, meets = crossing(points, walls, node - leaves, origin)
                windings[ray] += meets * (2 * leaving - 1)
    return windings
