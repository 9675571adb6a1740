"""The active cells as polyhedra that match face to face, also across faults."""

import numpy as np

from ...kernels.ragged import Ragged, offsets_of, sum_by
from ...kernels.types import FloatArray, IntArray
from ..loops import next_in_loop
from ..polytopes import OUTSIDE, Polytopes
from .nodes import Nodes
from .panels import PanelFaces, runs

# A loop that leaves its plane by less than this share of its width is planar but for rounding.
_FLAT = 1e-11


def columnwise(nodes: Nodes) -> IntArray:
    """Shape (pairs, 2): each active cell that has another below it in its column, and the nearest such."""
    columns = nodes.cells % (nodes.grid.shape[1] * nodes.grid.shape[2])
    order = np.argsort(columns, kind="stable")
    return np.stack([order[:-1], order[1:]], axis=1)[np.diff(columns[order]) == 0]


def polyhedra(nodes: Nodes, panels: PanelFaces) -> Polytopes:
    """The faces on the panels, and the tops and bottoms of the cells with the crossings on their edges."""
    cells = np.arange(len(nodes.cells))
    pairs = columnwise(nodes)
    upper, lower = pairs[(nodes.corners[pairs[:, 0], 1] == nodes.corners[pairs[:, 1], 0]).all(axis=(1, 2))].T
    above = np.full_like(cells, OUTSIDE)
    bare = np.delete(cells, upper)
    above[lower] = upper
    face_cells = np.vstack([np.stack([above, cells], axis=1), np.stack([bare, np.full_like(bare, OUTSIDE)], axis=1)])
    quads = np.concatenate([nodes.corners[:, 0], nodes.corners[bare, 1]]).reshape(-1, 4)[:, [0, 1, 3, 2]]
    loops = _with_crossings(quads, panels, len(nodes.points))

    # The average of all a loop's points would differ between the top and the bottom of a cell, and the fans about them
    # would cut each other in a thin, bent cell. The average of the four corners also keeps the trilinear volume.
    crossed = np.flatnonzero(loops.sizes > 4)
    fanned = crossed[_warp(panels.points, loops.take(crossed)) > _FLAT]
    rims = loops.take(fanned)
    whole = np.delete(np.arange(len(loops)), fanned)
    fans = np.stack([rims.values, rims.values[next_in_loop(rims)], len(panels.points) + rims.rows], axis=1)
    return Polytopes(
        points=np.concatenate([panels.points, nodes.points[quads[fanned]].mean(axis=1)]),
        faces=Ragged.joined([panels.loops, loops.take(whole), Ragged.of_table(fans)]),
        face_cells=np.concatenate([panels.cells, face_cells[whole], face_cells[fanned][rims.rows]]),
    )


def _with_crossings(quads: IntArray, panels: PanelFaces, node_count: int) -> Ragged:
    """The quadrilaterals as loops that also list the crossings on their edges.

    The first two edges of each run from A to B on their panels, and the last two from B to A.
    """
    keys = panels.crossing_lines.reshape(-1, 2) @ [node_count, 1]
    order = np.lexsort((np.repeat(panels.crossing_places, 2), keys))
    edges = quads[:, [0, 1, 3, 0]] * node_count + quads[:, [1, 2, 2, 3]]
    first = np.searchsorted(keys[order], edges)
    beyond = np.searchsorted(keys[order], edges, "right")
    starts, sizes = np.ones((2, len(quads), 8), np.int64)
    starts[:, ::2] = quads
    sizes[:, 1::2] = beyond - first
    starts[:, 1::2] = node_count + np.hstack([first[:, :2], beyond[:, 2:] - 1])
    points = np.concatenate([np.arange(node_count), node_count + order // 2])
    return Ragged(points[runs(starts, sizes, np.repeat([1, -1], 4))], offsets_of(sizes.sum(axis=1)))


def _warp(points: FloatArray, loops: Ragged) -> FloatArray:
    """How far each loop leaves a plane, as a share of its width."""
    arms = points[loops.values] - points[loops.values[loops.offsets[:-1]]][loops.rows]
    normals = sum_by(loops.rows, np.cross(arms, arms[next_in_loop(loops)]), len(loops))
    heights = np.abs(np.einsum("nd,nd->n", arms, normals[loops.rows]))
    return sum_by(loops.rows, heights, len(loops)) / np.linalg.norm(normals, axis=1) ** 1.5
