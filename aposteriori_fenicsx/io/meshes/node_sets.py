"""Sets of nodes as groups of faces."""

import numpy as np

from ...kernels.types import IntArray
from ...mesh.polytopes import OUTSIDE, Polytopes


def faces_on_nodes(polytopes: Polytopes, node_sets: dict[str, IntArray]) -> dict[str, IntArray]:
    """For each set of nodes, the boundary faces that have no other vertices."""
    boundary = np.flatnonzero(polytopes.face_cells.min(axis=1) == OUTSIDE)
    loops = polytopes.faces.take(boundary)
    groups = {}
    for name, nodes in node_sets.items():
        inside = np.logical_and.reduceat(np.isin(loops.values, nodes), loops.offsets[:-1])
        if inside.any():
            groups[name] = boundary[inside]
    return groups
