"""Turn the facets around each cell outwards.

The *walls* of a cell are its facets as rows of vertices. A wall points outwards if the cell lies to the left of the
edge (2D), or if the triangle is counter-clockwise from outside (3D). A *ridge* is a wall less one vertex.
"""

import numpy as np
from numpy.typing import NDArray

from ...kernels.compiled import njit_cached
from ...kernels.ragged import Ragged, offsets_of, ranges
from ...kernels.types import BoolArray, FloatArray, IntArray
from ..submesh import vertex_averages
from ..vectors import point
from .apexes import cell_moments
from .checks import refuse
from .rays import crossing


def orient(points: FloatArray, walls: Ragged) -> tuple[BoolArray, FloatArray]:
    """Turn all walls outwards, in place. Refuses cells that are open or have no volume.

    Returns:
        Whether each wall was turned, and each cell's centroid.
    """
    turned, patches, patch_counts, is_open, one_sided = _match_ridges(walls.values, walls.offsets, len(points))
    refuse(np.flatnonzero(is_open), "is not closed: one of its faces is missing, or does not meet the next")
    refuse(np.flatnonzero(one_sided), "crosses itself")
    _turn(walls.values, turned)
    patched = np.flatnonzero(patch_counts > 1)
    if len(patched):
        sizes = walls.sizes[patched]
        rows = Ragged(ranges(walls.offsets[patched], sizes), offsets_of(sizes))
        inward = np.zeros_like(turned)
        firsts = rows.offsets[rows.rows] + patches[rows.values]
        inward[rows.values] = _in_inward_patch(points, walls.take(patched), firsts)
        _turn(walls.values, inward)
        turned ^= inward

    volumes, centroids, noise = cell_moments(points, walls.values, walls.offsets)
    refuse(np.flatnonzero(np.abs(volumes) <= noise), "has no volume, or crosses itself")
    inward = np.repeat(volumes < 0, walls.sizes)
    _turn(walls.values, inward)
    return turned ^ inward, centroids


def _in_inward_patch(points: FloatArray, walls: Ragged, patches: IntArray) -> BoolArray:
    """For cells with holes or pinches: a ray that leaves a cell through a wall meets the others evenly often."""
    corners = points[walls.values]
    arms = corners[:, 1:] - corners[:, :1]
    sizes = np.linalg.norm(arms[:, 0] if points.shape[1] == 2 else np.cross(arms[:, 0], arms[:, 1]), axis=1)
    largest_first = np.argsort(-sizes, kind="stable")
    names, first = np.unique(patches[largest_first], return_index=True)
    probes = largest_first[first]
    origins = vertex_averages(points, walls.values[probes])
    cells = walls.rows[probes]
    inward = _points_inward(points, walls.values, walls.offsets, probes, cells, origins)
    return inward[np.searchsorted(names, patches)]


@njit_cached
def _points_inward(
    points: FloatArray, walls: IntArray, offsets: IntArray, probes: IntArray, cells: IntArray, origins: FloatArray
) -> BoolArray:
    """Whether the normal of each wall in `probes` points into its cell, by the parity of a ray's crossings."""
    inward = np.zeros(len(probes), np.bool_)
    for p in range(len(probes)):
        for w in range(offsets[cells[p]], offsets[cells[p] + 1]):
            leaves, meets = crossing(points, walls, w, point(origins, p))
            inward[p] ^= not leaves if w == probes[p] else meets
    return inward


@njit_cached
def _turn(walls: IntArray, chosen: BoolArray) -> None:
    """Reverse the orientation of the chosen walls, in place."""
    for w in range(len(walls)):
        if chosen[w]:
            walls[w, 0], walls[w, 1] = walls[w, 1], walls[w, 0]


@njit_cached
def _match_ridges(
    walls: IntArray, offsets: IntArray, point_count: int
) -> tuple[BoolArray, NDArray[np.int32], IntArray, BoolArray, BoolArray]:
    """Make walls agree across every ridge that just two of a cell's walls share. Walls joined so form a patch.

    Returns:
        For each wall, whether to turn it, and the first of its cell's walls in its patch. For each cell, the number of
        its patches, whether it is open, and whether its walls cannot agree.
    """
    d = walls.shape[1]
    count = len(offsets) - 1
    most_walls = 0
    for cell in range(count):
        most_walls = max(most_walls, offsets[cell + 1] - offsets[cell])
    turned = np.zeros(len(walls), np.bool_)
    patches = np.full(len(walls), -1, np.int32)
    patch_counts = np.zeros(count, np.int64)
    is_open = np.zeros(count, np.bool_)
    one_sided = np.zeros(count, np.bool_)
    # Ridge j of the cell's wall w has the place 4 w + j. Distinct ridges are chained from their higher vertex.
    latest = np.full(point_count, -1)
    chain = np.empty(4 * most_walls, np.int64)
    lower = np.empty(4 * most_walls, np.int64)
    mate = np.empty(4 * most_walls, np.int64)
    uses = np.empty(4 * most_walls, np.int64)
    first = np.empty(4 * most_walls, np.int64)
    stack = np.empty(most_walls, np.int64)
    rising = np.empty(4 * most_walls, np.bool_)
    for cell in range(count):
        start = offsets[cell]
        size = offsets[cell + 1] - start
        for w in range(size):
            for j in range(d):
                a = walls[start + w, j]
                b = a if d == 2 else walls[start + w, j + 1 if j < 2 else 0]
                ridge = 4 * w + j
                other = latest[max(a, b)]
                rising[ridge] = j == 0 if d == 2 else a < b
                while other >= 0 and lower[other] != min(a, b):
                    other = chain[other]
                if other < 0:
                    lower[ridge] = min(a, b)
                    chain[ridge] = latest[max(a, b)]
                    uses[ridge] = 1
                    first[ridge] = ridge
                    latest[max(a, b)] = ridge
                else:
                    mate[ridge] = other
                    mate[other] = ridge
                    first[ridge] = other
                    uses[other] += 1
        for seed in range(size):
            if patches[start + seed] >= 0:
                continue
            patch_counts[cell] += 1
            patches[start + seed] = seed
            stack[0] = seed
            height = 1
            while height:
                height -= 1
                w = stack[height]
                for j in range(d):
                    latest[walls[start + w, j]] = -1
                    ridge = 4 * w + j
                    is_open[cell] |= uses[first[ridge]] % 2 == 1
                    if uses[first[ridge]] == 2:
                        beyond = mate[ridge] // 4
                        turn = turned[start + w] ^ (rising[ridge] == rising[mate[ridge]])
                        if patches[start + beyond] < 0:
                            patches[start + beyond] = seed
                            turned[start + beyond] = turn
                            stack[height] = beyond
                            height += 1
                        one_sided[cell] |= turned[start + beyond] != turn
    return turned, patches, patch_counts, is_open, one_sided
