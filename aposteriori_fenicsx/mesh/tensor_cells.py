"""DOLFINx's quadrilaterals and hexahedra: their simplices, and their multilinear maps.

Corner c of such a cell has the reference coordinate 0 or 1 on axis k, as bit k of c is. `corners` have the shape
(cells, 2^d, d). Nothing here is collective.
"""

from typing import NamedTuple

import numpy as np

from ..kernels.types import BoolArray, FloatArray, IntArray
from .submesh import SIDE_VERTICES, signed_volumes

# By dimension, axis and end of that axis: the facet's number in Basix.
_FACETS = {2: np.array([[1, 2], [0, 3]]), 3: np.array([[2, 3], [1, 4], [0, 5]])}
# A corner within this share of a cell's size from where a parallelogram has it is there but for a generator's rounding.
_AFFINE = 1e-9
# The rounding of a few operations on coordinates, as a share of their size.
_ROUNDING = 2e-15
# Newton's method inverts the map of a valid cell in far fewer steps. The last must be below this, on the unit cube.
_NEWTON_STEPS = 20
_NEWTON_TOLERANCE = 1e-8


class CutCells(NamedTuple):
    """The 2 triangles, or 6 tetrahedra, of each cell.

    Attributes:
        corners: Shape (cells, simplices, d + 1): each simplex's corners of the cell.
        facets: The same shape: the cell's facet that each side lies on, or -1.
        halves: The same shape: on a warped facet, 0 or 1 for its two triangles, alike from both its cells. Else 0.
        is_valid: For each cell, whether its simplices have volume and do not overlap.
    """

    corners: IntArray
    facets: IntArray
    halves: IntArray
    is_valid: BoolArray


def cut_cells(corners: FloatArray, priorities: IntArray) -> CutCells:
    """Join each cell's first corner to its far facets, each of which is cut from its own first corner.

    First means the least of the `priorities`, of shape (cells, 2^d). Neighbours agree on those, and so on the diagonal.
    """
    count, _, d = corners.shape
    cells = np.arange(count)[:, None, None]
    apex = priorities.argmin(axis=1)
    simplices = []
    for axis in range(d):
        bit = 1 << axis
        others = [1 << k for k in range(d) if k != axis]
        is_far = (np.arange(2**d) ^ apex[:, None]) & bit > 0
        first = np.where(is_far, priorities, np.iinfo(np.int64).max).argmin(axis=1)
        opposite = first ^ sum(others)
        simplices += [[apex, first, opposite]] if d == 2 else [[apex, first, opposite, first ^ turn] for turn in others]
    local = np.array(simplices).transpose(2, 0, 1)

    flat = local.reshape(-1, d + 1)
    volumes = signed_volumes(corners.reshape(-1, d), (2**d * cells + local).reshape(flat.shape))
    volumes = (volumes * signed_volumes(_reference_corners(d), flat)).reshape(local.shape[:2])
    is_valid = (volumes > 0).all(axis=1) | (volumes < 0).all(axis=1)

    sides = local[:, :, SIDE_VERTICES[d]]
    # The bit of the axis on which all corners of a side agree; 0 for a side inside the cell.
    shared = (2**d - 1) & ~np.bitwise_or.reduce(sides ^ sides[..., :1], axis=3)
    facets = np.where(shared > 0, _FACETS[d][shared >> 1, 1 * (sides[..., 0] & shared > 0)], -1)
    halves = np.zeros_like(facets)
    if d == 3:
        missing = np.bitwise_xor.reduce(sides, axis=3)
        is_second = priorities[cells, missing] < priorities[cells, missing ^ 7 ^ shared]
        halves = 1 * (is_second & (facets >= 0) & _warped_facets(corners, priorities)[cells, facets])
    return CutCells(local, facets, halves, is_valid)


def _reference_corners(d: int) -> FloatArray:
    return 1.0 * (np.arange(2**d)[:, None] >> np.arange(d) & 1)


def _warped_facets(corners: FloatArray, priorities: IntArray) -> BoolArray:
    """Shape (cells, 6). The corners are taken in order of priority, so that both cells of a facet round alike."""
    warped = np.empty((len(corners), 6), bool)
    for (axis, end), facet in np.ndenumerate(_FACETS[3]):
        on_facet = np.flatnonzero(_reference_corners(3)[:, axis] == end)
        order = on_facet[np.argsort(priorities[:, on_facet], axis=1)]
        points = np.take_along_axis(corners, order[:, :, None], axis=1)
        arms = points[:, 1:] - points[:, :1]
        normals = np.cross(arms[:, 0], arms[:, 1])
        noise = _ROUNDING * np.abs(points).max(axis=(1, 2)) * np.linalg.norm(normals, axis=1)
        warped[:, facet] = np.abs((normals * arms[:, 2]).sum(axis=1)) > noise
    return warped


def spanning_edges(corners: FloatArray) -> FloatArray:
    """Shape (cells, d, d): the edges from corner 0 along the reference axes. `corners` may be of simplices too."""
    d = corners.shape[2]
    ends = np.arange(1, d + 1) if corners.shape[1] == d + 1 else 1 << np.arange(d)
    return corners[:, ends] - corners[:, :1]


def is_affine(corners: FloatArray) -> BoolArray:
    """Whether each cell is a simplex, a parallelogram or a parallelepiped."""
    count, corner_count, d = corners.shape
    if corner_count == d + 1:
        return np.ones(count, bool)
    edges = spanning_edges(corners)
    misses = np.abs(corners - corners[:, :1] - _reference_corners(d) @ edges).max(axis=(1, 2))
    shortest = np.linalg.norm(edges, axis=2).min(axis=1)
    return misses <= _AFFINE * shortest + _ROUNDING * np.abs(corners).max(axis=(1, 2))


def pulled_back(corners: FloatArray, points: FloatArray) -> FloatArray:
    """The reference coordinates of points of shape (cells, n, d), by Newton's method; NaN where that fails."""
    d = corners.shape[2]
    targets = points - corners[:, :1]
    arms = corners - corners[:, :1]
    is_high = _reference_corners(d) > 0
    reference = np.full(points.shape, 0.5)
    for _ in range(_NEWTON_STEPS):
        factors = np.where(is_high, reference[:, :, None], 1 - reference[:, :, None])
        slopes = [np.delete(factors, k, axis=3).prod(axis=3) * (2 * is_high[:, k] - 1) @ arms for k in range(d)]
        misses = factors.prod(axis=3) @ arms - targets
        try:
            steps = np.linalg.solve(np.stack(slopes, axis=3), misses[..., None])[..., 0]
        except np.linalg.LinAlgError:
            return np.full(points.shape, np.nan)
        reference -= steps
        if (np.abs(steps) < _NEWTON_TOLERANCE).all():
            break
    return np.where(np.abs(steps) < _NEWTON_TOLERANCE, reference, np.nan)
